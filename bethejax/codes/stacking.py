"""Join codes of one shape into a batch."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from bethejax.codes.code import Code, refuse_symbols
from bethejax.codes.layout import degrees_of, lay_out
from bethejax.errors import InputError
from bethejax.pytree import replace


def stack_codes(codes: Iterable[Code]) -> Code:
    """One `Code` with a leading batch axis, for `vmap` or for a driver.

    The codes need the same numbers of bits, checks, edges and punctured bits. Their degrees may
    differ, which costs some speed.

    >>> codes = bj.stack_codes(bj.peg(jax.random.key(seed), 60, 30, 3) for seed in range(3))
    >>> jax.vmap(lambda code: bj.decode(bj.BP(), code, jnp.ones(60)).is_codeword)(codes).tolist()
    [True, True, True]
    """
    codes = list(codes)
    if not codes or not all(isinstance(code, Code) and not code.batch_shape for code in codes):
        raise InputError("stack_codes takes one or more single codes")
    for code in codes:
        refuse_symbols(code, "stack_codes")
    shapes = {(x.num_bits, x.num_checks, x.num_edges, len(x.punctured)) for x in codes}
    if len(shapes) > 1:
        raise InputError(
            "codes in a stack need the same numbers of bits, checks, edges and punctured bits, "
            f"but these have {' and '.join(map(str, sorted(shapes)))}"
        )

    layouts = [replace(code.layout, layer_runs=None) for code in codes]
    if len(set(map(jax.tree.structure, layouts))) > 1 or layouts[0].padding is not None:
        matrices = [code.to_matrix().sorted_indices() for code in codes]
        bits, checks = (np.sort(side) for side in zip(*map(degrees_of, matrices), strict=True))
        sides = {"bit_degrees": bits, "check_degrees": checks}
        occurring = {name: tuple(np.unique(x).tolist()) for name, x in sides.items()}
        pairs = zip(matrices, layouts, strict=True)
        layouts = [lay_out(x, (bits.max(0), checks.max(0)), y.rows_of_layers()) for x, y in pairs]
        layouts = [replace(x, padding=replace(x.padding, **occurring)) for x in layouts]

    tables = [np.asarray(layout.layers) for layout in layouts]
    size = np.max([table.shape for table in tables], 0)
    filled = []
    for code, layout, table in zip(codes, layouts, tables, strict=True):
        table = np.pad(
            table, [(0, gap) for gap in size - table.shape], constant_values=code.num_checks
        )
        layout = replace(layout, layers=table)
        filled.append(Code(layout, code.unsent, codes[0].has_couplings, code.sending))
    if len({(jax.tree.structure(x.sending), x.num_sent) for x in codes}) > 1:
        raise InputError("codes in a stack need the same kind of rate matching")
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *filled)

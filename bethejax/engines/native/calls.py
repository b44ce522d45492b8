"""Decode a flat batch with a kernel: trace the decoder, write the module, and call it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from bethejax.codes import Layout
from bethejax.engines.native import frames, linking
from bethejax.engines.native.expressions import BIT, CHECK, EDGE
from bethejax.engines.native.program import trace
from bethejax.engines.native.visits import Kernel, Table
from bethejax.engines.native.wiring import Wiring
from bethejax.errors import warn
from bethejax.machinery import Batch, tiles
from bethejax.pytree import replace
from bethejax.sharding import vary_like


def decode(
    run: Any, batch: Batch, threads: int, portable: Callable[..., list[Array]]
) -> list[Array]:
    """Each frame's bits, LLRs, `is_codeword` and steps, and whether it met a NaN.

    `portable(run, batch)` gives the same without a kernel, should the program be exported.
    """
    plan, layout, count = run.native, batch.code.layout, len(batch.llr)
    program = trace(run.decoder, batch, run.use_odds, run.max_steps)
    wiring = plan.wiring_for(batch.code, count)
    kernel = Kernel(
        wiring, {BIT: layout.num_bits, CHECK: layout.num_checks, EDGE: layout.num_edges}
    )
    frames.write_all(kernel, program, linking.api_version())
    named: dict[Any, Any] = dict(enumerate(program.inputs)) | {
        "wiring": wiring.table,
        "ticket": jnp.asarray(plan.ticket, np.int32),
        "is_wanted": jnp.ones(count, bool) if batch.is_wanted is None else batch.is_wanted,
    }
    names: list[Any] = list(kernel.operands)[len(frames.HEADER) :]
    operands = [named[x] if x in named else _laid_out(x, wiring, layout) for x in names]
    rows = [(batch.llr.shape if x.is_on_nodes else (count,), x.dtype) for x in program.leaving]
    kinds = tuple(jax.ShapeDtypeStruct(*x) for x in [*rows, ((count,), bool)])
    threads = min(threads, -(-count // wiring.frames))
    memory = jax.ShapeDtypeStruct((threads, kernel.tile_bytes), np.uint8)
    leaves, structure = jax.tree.flatten((replace(run, native=None), batch))
    text, processor, cut = str(kernel.module), plan.processor, len(operands)

    def here(*arrays: Array) -> Sequence[Array]:
        try:
            target = linking.target_for(text, processor)
        except RuntimeError as error:
            warn(f"the XLA engine runs, because LLVM failed: {error}")
            return elsewhere(*arrays)
        return jax.ffi.ffi_call(target, (*kinds, memory))(*arrays[:cut])[:-1]

    def elsewhere(*arrays: Array) -> Sequence[Array]:
        return portable(*jax.tree.unflatten(structure, arrays[cut:]))

    results = _KERNEL.bind(*operands, *leaves, here=here, elsewhere=elsewhere, kinds=kinds)
    return vary_like(results, leaves)


def _laid_out(table: Table, wiring: Wiring, layout: Layout) -> Array:
    """A table's rows, from the graph's order to the user's, and from there to a tile's."""
    rows, place = jnp.asarray(table.rows(), table.dtype), table.place
    if place is None:
        return rows
    orders = {BIT: layout.bit_order, CHECK: layout.check_order, EDGE: layout.edge_numbers()}
    rows = tiles.unsort(rows, orders[place])
    if not table.is_tiled:
        return rows
    room = jnp.zeros((len(rows), wiring.size(place) // wiring.frames), rows.dtype)
    if not wiring.block:
        return room.at[:, : rows.shape[1]].set(rows)
    return room.at[:, wiring.table[wiring.part(place).start : wiring.part(place).stop]].set(rows)


def _lower(context: Any, *arrays: Any, here: Any, elsewhere: Any, kinds: Any) -> Any:
    """Only now does JAX say where the program will run. A kernel lives in this process alone."""
    module = context.module_context
    stays = tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export
    return mlir.lower_fun(here if stays else elsewhere)(context, *arrays)


_KERNEL = Primitive("native_decode")
_KERNEL.multiple_results = True
_KERNEL.def_impl(lambda *arrays, here, **_: here(*arrays))
_KERNEL.def_abstract_eval(
    lambda *_, kinds, **__: [jax.core.ShapedArray(x.shape, x.dtype) for x in kinds]
)
mlir.register_lowering(_KERNEL, _lower)

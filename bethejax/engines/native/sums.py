"""What a backward pass adds up over its frames and steps: the cotangents of shared numbers.

A kernel fills one array for each `Sum`. All that follows such a sum is linear in it and has no
frames, so XLA works it out after the call.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive

from bethejax.engines.native.expressions import (
    FRAME,
    Expression,
    UntranslatableError,
    added,
    beneath,
    constant,
    elementwise,
    placed,
)
from bethejax.engines.native.shapes import Cells, Sizes

# The transpose of a look-up: a table of `rows` rows, of which the second argument names one.
INTO_ROW = Primitive("sum_into_row")
INTO_ROW.def_abstract_eval(lambda x, _, rows: jax.core.ShapedArray((rows, x.shape[0]), x.dtype))
_RULES, _IN_RULES = ("by_degree", "sweep"), ("slot", "own", "has_slot", "carried")


class Sum:
    """The `term` of each step goes into one of `rows` rows. `total` is set after the call."""

    def __init__(self, term: Expression, rows: int = 1, row: Expression | None = None) -> None:
        if any(x.operation in _IN_RULES for x in beneath([term], lambda x: x.operation in _RULES)):
            raise UntranslatableError("a node's rule sums a cotangent before it hands it out")
        self.term, self.rows, self.row = placed(term, term.place or FRAME), rows, row
        self.total: Array | None = None

    def result(self, count: int) -> Array:
        """The rows, with an entry for each of so many nodes in the graph's order."""
        if self.total is None:
            raise UntranslatableError("the backward pass needs a sum over all frames")
        return jnp.broadcast_to(self.total, (self.rows, count))


def into_row(sizes: Sizes, kind: Any, term: Cells, row: Cells) -> Callable[[], Array]:
    assert sizes.sums is not None
    sizes.sums.append(own := Sum(term.item(), kind.shape[0], row.item()))
    return lambda: own.result(kind.shape[1])


def in_each_row(rows: int, term: Cells, row: Cells) -> Cells:
    """`into_row` for a rule, which hands out a share for each row."""
    zero = constant(0, term.item().dtype)
    tests = (elementwise("eq", bool, row.item(), constant(at, np.int32)) for at in range(rows))
    return np.array([[elementwise("select_n", zero.dtype, x, zero, term.item())] for x in tests])


def is_within_rule(sizes: Sizes, shape: Sequence[int], cells: Cells) -> bool:
    """There a sum over nodes or frames stays undone, until the rule hands out its results."""
    has_nodes = sizes.node_axis(tuple(shape)) is not None
    return sizes.nodes in shape or (not has_nodes and any(x.is_on_nodes for x in cells.flat))


def within_cells(cells: Cells, axes: Sequence[int]) -> Cells:
    """The sum along these axes, which stay, as far as it is a sum of cells."""
    for axis in axes:
        cells = np.asarray(np.frompyfunc(added, 2, 1).reduce(cells, axis, keepdims=True), object)
    return cells


def over_frames(
    sizes: Sizes, shape: tuple[int, ...], cells: Cells, axes: Sequence[int]
) -> Callable[[], Array]:
    """The sum along these axes, of which one is the frames'."""
    assert sizes.sums is not None
    cells, axis = within_cells(cells, axes), sizes.node_axis(shape)
    sizes.sums.extend(own := list(map(Sum, cells.flat)))

    def total() -> Array:
        count = 1 if axis is None else shape[axis]
        rows = jnp.stack([x.result(count) for x in own]).reshape(*cells.shape, count)
        return rows.swapaxes(-1 if axis is None else axis, -1)[..., 0].sum(tuple(axes))

    return total

"""A `Graph` that moves nothing, but notes in the traced program what the decoder asks of it.

A node's rule is traced once for each degree, on fields of shape (slots, nodes, frames).
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import PyTree, Shape, Tree
from bethejax.engines.native.expressions import (
    BIT,
    CHECK,
    EDGE,
    FRAME,
    MOVES,
    Expression,
    UntranslatableError,
    beneath,
    elementwise,
    placed,
)
from bethejax.engines.native.translation import MARKER, Value
from bethejax.kernels import CERTAIN, Graph, Layer, box_sum, nodes
from bethejax.kernels.check_rules import CheckRule, apply_rule, sum_product
from bethejax.kernels.odds import AnyField, Field, Mean, Odds, as_field, for_bits
from bethejax.kernels.reencoding import discrepancy
from bethejax.pytree import static

# Arithmetic on stored bits is repeated on each edge if it is this short, which saves a pass.
_CHEAP = 4


class Sweep(NamedTuple):
    """A sweep's arguments are the arrays that it updates in place, and then all new values."""

    carried: int
    repeats: int


class Probe(Graph):
    """`nodes` is the length of a rule's second axis. `layer_slots` has the shapes of the layers."""

    nodes: int = static(default=0)
    layer_slots: tuple[int, ...] = static(default=())

    def to_edges(self, bit: AnyField) -> AnyField:
        return self._each(lambda x: _to_edges(placed(x, BIT)), bit, BIT, (self.num_edges,))

    def checks_to_edges(self, check: Array) -> Array:
        def spread(x: Expression) -> Expression:
            return Expression("spread", x.dtype, EDGE, placed(x, CHECK))

        return self._each(spread, check, CHECK, (self.num_edges,))

    def sum_at_bits(self, edge: Field) -> Array:
        return self._add_at_bits(None, edge)

    def posterior(self, u: Field) -> Field:
        return self._add_at_bits(self.prior, u)

    def check_fields(self, edge: Field, rule: CheckRule = sum_product) -> Field:
        if isinstance(edge, Odds) and not isinstance(edge, Mean):
            return super().check_fields(edge, rule)  # It raises.
        parity = self._own(self.parity, CHECK)
        degrees = [degree for degree in self.check_degrees if degree]
        results = {x: apply_rule(rule, self._slots(edge, x), parity) for x in degrees}
        return self._joined(results, EDGE)

    def odd_checks(self, bits: Array) -> Array:
        def is_odd(flags: Array) -> Array:
            return functools.reduce(jnp.bitwise_xor, flags, jnp.zeros(flags.shape[1:], bool))

        if bits.dtype != bool:
            raise UntranslatableError("the decoder takes parities of numbers, and not of flags")
        return self._at_checks(is_odd, self.to_edges(bits))

    def check_beliefs(self, edge: Field) -> Array:
        prior = CERTAIN if self.parity is None else self.parity
        return prior + self._at_checks(box_sum, as_field(edge))

    def cost(self, bits: Array) -> Array:
        """An array cannot hold both bits and checks here, so soft checks have their own sum."""
        cost = discrepancy(self.theta, bits)
        if self.parity is None or not self.is_soft:
            return cost
        return cost + discrepancy(self.parity, self.odd_checks(bits))

    def sweep_layers(
        self,
        update: Callable[[Layer, Field, Field], tuple[Field, Field]],
        bit: Field,
        edge: Field,
        repeats: int = 1,
        extras: PyTree = None,
    ) -> tuple[Field, Field]:
        if self.layers is None or repeats < 1:
            raise UntranslatableError("the decoder sweeps layers without asking for them")
        carried = (bit,) if repeats == 1 else (bit, edge)  # One sweep reads each edge only once.
        arrays, structure = jax.tree.flatten(carried)
        shape = self.num_edges, self.theta.shape[-1]
        views = [_leaf("carried", EDGE, shape, x.dtype, at) for at, x in enumerate(arrays)]
        present = (*jax.tree.unflatten(structure, views), edge)[:2]

        def visit(slots: int) -> tuple[Field, Field]:
            def spread(values: Array) -> Array:
                return values[None] if len(values) == 1 else self._slots(values, slots)

            is_edge = [_leaf("has_slot", CHECK, (self.nodes, 1), bool, k) for k in range(slots)]
            own = self._own(self.parity, CHECK), jnp.stack(is_edge), jax.tree.map(spread, extras)
            new_bit, new_edge = update(Layer(*own), *self._slots(present, slots))
            return for_bits(new_bit), new_edge

        new = self._joined({x: visit(x) for x in self.layer_slots}, EDGE, "update")
        old, structure = jax.tree.flatten((bit, edge))
        places = [BIT] * len(jax.tree.leaves(bit)) + [EDGE] * len(jax.tree.leaves(edge))
        kinds = [jax.tree.flatten(jax.tree.map(jax.typeof, x)) for x in ((bit, edge), new)]
        kinds = [([(x.shape[-1], x.dtype) for x in own], form) for own, form in kinds]
        if kinds[0] != kinds[1]:
            raise UntranslatableError("a layer's update changes the type of its fields")

        wanted, details = places[: len(arrays)] + [EDGE] * len(old), Sweep(len(arrays), repeats)

        def sweep(*values: Value) -> Expression:
            given = map(placed, map(_lone, values), wanted)
            return Expression("sweep", bool, None, *given, detail=details)

        def result(at: int, dtype: Any, whole: Value) -> Expression:
            return Expression("swept", dtype, places[at], _lone(whole), detail=at)

        whole = _mark(sweep, (), bool, *arrays, *jax.tree.leaves(new))
        makers = (functools.partial(result, at, x.dtype) for at, x in enumerate(old))
        results = [
            _mark(make, x.shape, x.dtype, whole) for make, x in zip(makers, old, strict=True)
        ]
        return jax.tree.unflatten(structure, results)

    def at_step(self, value: Array | float, index: Array) -> Array:
        if np.ndim(value) == 0:
            return super().at_step(value, index)
        table, index = jnp.asarray(value), jnp.atleast_1d(index)
        table = table.reshape(len(table), -1)
        if table.shape[1] not in (1, self.num_edges):
            return super().at_step(value, index)  # It raises.
        table = table if table.shape[1] == 1 else self.sort_edges(table.T).T

        def look_up(rows: Value, row: Value) -> Expression:
            if rows.shared is None or _lone(row).is_on_nodes:
                raise UntranslatableError("the decoder computes a schedule from its frames")
            place = FRAME if rows.kind.shape[1] == 1 else EDGE
            return Expression("table", rows.kind.dtype, place, _lone(row), detail=rows.shared)

        row = jnp.clip(index.astype(np.int32), 0, len(table) - 1)
        return _mark(look_up, (table.shape[1], len(index)), table.dtype, table, row)

    def _count(self, place: str) -> int:
        return {BIT: len(self.theta), CHECK: self.layout.num_checks, EDGE: self.num_edges}[place]

    def _each(self, make: Callable[..., Any], tree: Tree, place: str, rows: Shape) -> Tree:
        """Mark each array of `tree`, which has a row for each node of `place`."""

        def mark(x: Array) -> Array:
            if x.ndim != 2 or len(x) != self._count(place):
                raise UntranslatableError(f"the decoder moves an array of shape {x.shape}")
            return _mark(lambda value: make(_lone(value)), (*rows, x.shape[1]), x.dtype, x)

        return jax.tree.map(mark, tree)

    def _own(self, tree: Tree, place: str) -> Tree:
        def own(x: Expression) -> Expression:
            return Expression("own", x.dtype, place, placed(x, place))

        return self._each(own, tree, place, (self.nodes,))

    def _slots(self, edge: Tree, slots: int, place: str = CHECK) -> Tree:
        """The values on the edges of each check, or of each bit."""

        def cut(x: Expression) -> list[Expression]:
            x, name = placed(x, EDGE), "slot" if place == CHECK else "from_edge"
            return [Expression(name, x.dtype, place, x, detail=k) for k in range(slots)]

        return self._each(cut, edge, EDGE, (slots, self.nodes))

    def _joined(self, results: dict[int, Tree], place: str, name: str = "by_degree") -> Tree:
        """One array for `place`, from a rule's results for each number of slots."""
        counts = [slots if place == EDGE else 1 for slots in results]
        firsts = dict(zip(results, itertools.accumulate(counts, initial=0), strict=False))

        def join(*parts: Array) -> Array:
            def make(*values: Value) -> Expression:
                cells = [cell for value in values for cell in value.cells.flat]
                allowed = None, FRAME, BIT if place == BIT else CHECK
                if len(cells) != sum(counts) or any(x.place not in allowed for x in cells):
                    raise UntranslatableError("a node's rule reads what belongs to other nodes")
                return Expression(name, cells[0].dtype, place, *cells, detail=firsts)

            if len({x.dtype for x in parts}) > 1:
                raise UntranslatableError("a node's rule has a type that depends on the degree")
            return _mark(make, (self._count(place), parts[0].shape[-1]), parts[0].dtype, *parts)

        return jax.tree.map(join, *results.values())

    def _at_checks(self, rule: Callable[[Array], Array], edge: Array) -> Array:
        return self._joined({x: rule(self._slots(edge, x)) for x in self.check_degrees}, CHECK)

    def _add_at_bits(self, start: Field | None, edge: Field) -> Any:
        def take(block: Tree, slots: int | Sequence[int]) -> Tree:
            return jax.tree.map(lambda x: x[slots], block) if isinstance(slots, int) else block

        start, edge = nodes.in_one_form(start, self.theta, edge)
        start, theta = self._own((start, self.theta), BIT)
        like = nodes.like_sums(edge)

        def add(slots: int) -> Field:
            block = self._slots(edge, slots, BIT)
            if not slots and not isinstance(start, Odds):
                zeros = jnp.zeros((self.nodes, like.shape[-1]), like.dtype)
                return zeros if start is None else start + zeros
            return nodes.add_slots(take, range(slots), start, theta, block)

        return self._joined({slots: add(slots) for slots, _ in self.layout.bit_groups}, BIT)


def _mark(make: Callable[..., Any], shape: Shape, dtype: Any, *arrays: Array) -> Array:
    """`make` outlives the trace, so it must not hold any of its arrays."""
    return MARKER.bind(*arrays, make=make, shape=shape, dtype=np.dtype(dtype))


def _leaf(name: str, place: str, shape: Shape, dtype: Any, detail: int) -> Array:
    return _mark(lambda: Expression(name, dtype, place, detail=detail), shape, dtype)


def _lone(value: Value) -> Expression:
    if value.cells.size != 1:
        raise UntranslatableError(f"the decoder moves an array of shape {value.kind.shape}")
    return value.cells.item()


def _to_edges(bit: Expression) -> Expression:
    parts = [x for x in beneath([bit], lambda x: not x.is_on_nodes) if x.is_on_nodes]
    names = [x.operation for x in parts]
    is_cheap = len(parts) <= _CHEAP and names.count("stored") == 1
    if not is_cheap or {*MOVES, "input", "table", "div", "sqrt"} & set(names):
        return Expression("to_edges", bit.dtype, EDGE, bit)
    moved: dict[Expression, Expression] = {}
    for x in parts:
        if x.operation == "stored":
            moved[x] = Expression("to_edges", x.dtype, EDGE, x)
        else:
            moved[x] = elementwise(x.operation, x.dtype, *(moved.get(y, y) for y in x.arguments))
    return moved[bit]

"""A `Probe` through which `jax.vjp` can go back.

The transpose of a move is another move: what was copied to the edges is summed at the nodes, and
a sweep runs through its layers in the opposite order. All arithmetic is transposed by JAX.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from bethejax.aliases import PyTree, Tree
from bethejax.engines.native.expressions import CHECK, EDGE, Sweep
from bethejax.engines.native.probe import Probe, mark
from bethejax.engines.native.sums import INTO_ROW
from bethejax.kernels.odds import AnyField, Field, Mean, as_field, sum_as_field
from bethejax.networks import Constant
from bethejax.pytree import is_real, is_traced


class Reversible(Probe):
    def to_edges(self, bit: AnyField) -> AnyField:
        add_up = functools.partial(Probe.add_at_bits, self, None)
        return jax.tree.map(_linear(super().to_edges, add_up), bit)

    def checks_to_edges(self, check: Array) -> Array:
        return _linear(super().checks_to_edges, self._add_at_checks)(check)

    def _add_at_checks(self, edge: Array) -> Array:
        return Probe.by_checks(self, lambda x, _: sum(x, self._nothing(x)), edge, None, CHECK)

    def add_at_bits(self, start: Field | None, edge: Field) -> Any:
        def pull(given: PyTree, _: None, __: Any, slope: Array) -> PyTree:
            def terms(edge: Field) -> Array:
                return sum_as_field(edge.value[None]) if isinstance(edge, Mean) else edge  # type: ignore[return-value]

            return jax.vjp(terms, *given)[1](Probe.to_edges(self, slope))

        add_up = functools.partial(Probe.add_at_bits, self, None)
        total = _with_pull(add_up, pull)(edge if isinstance(edge, Mean) else as_field(edge))
        return total if start is None else as_field(start) + total

    def look_up(self, table: Array, row: Array) -> Array:
        def pull(given: PyTree, _: None, __: Any, slope: Array) -> PyTree:
            return INTO_ROW.bind(slope, given[1], rows=len(given[0])), None

        return _with_pull(super().look_up, pull)(
            table, jnp.broadcast_to(row, self.theta.shape[-1:])
        )

    def by_checks(self, rule: Callable[..., Any], edge: PyTree, check: PyTree, place: str) -> Any:
        edge, check = self._for_each_frame((edge, check))
        degrees = [x for x in self.check_degrees if x or place == CHECK]
        traced, closed = _Rule.of(rule, {x: self._example(x, (edge,), check) for x in degrees})

        def run(edge: Tree, check: Tree, closed: list[Array]) -> Tree:
            return Probe.by_checks(self, functools.partial(traced, closed), edge, check, place)

        def pull(given: PyTree, _: None, moving: Sequence[bool], slope: Tree) -> PyTree:
            edge, check, closed = given
            found = {}
            for degree in self.check_degrees:
                point = self.in_slots(edge, degree), self.at_node(check, CHECK), closed
                if degree not in degrees:
                    found[degree] = jax.tree.map(jnp.zeros_like, _only(moving, point))
                    continue
                own = self.in_slots(slope, degree) if place == EDGE else self.at_node(slope, CHECK)
                found[degree] = traced.pull(point, moving, own)
            at_nodes = {x: (y[1], self._as_rows(y[2])) for x, y in found.items()}
            of_check, of_closed = self.joined(at_nodes, CHECK)
            of_edge = self.joined({x: y[0] for x, y in found.items() if x}, EDGE)
            return of_edge, of_check, list(map(self._added_up, of_closed, closed))

        return _with_pull(run, pull)(edge, check, closed)

    def sweep(
        self, rule: Callable[..., Any], fields: Any, extras: Tree, check: Tree, how: Sweep
    ) -> Any:
        fields, extras, check = self._for_each_frame((fields, extras, check))
        examples = {x: self._example(x, (fields, extras), check) for x in self.layer_slots}
        traced, closed = _Rule.of(rule, examples)
        sweep = functools.partial(Probe.sweep, self)

        def run(fields: Any, extras: Tree, check: Tree, closed: list[Array]) -> Any:
            return sweep(functools.partial(traced, closed), fields, extras, check, how)

        def keep(fields: Any, extras: Tree, check: Tree, closed: list[Array]) -> Any:
            """Each edge notes the fields that it met. A single sweep meets the edges as given."""

            def noting(fields: Any, *rest: Tree) -> Any:
                met = fields[0], fields[1] if how.repeats > 1 else None
                return *traced(closed, fields, *rest), met

            *results, (bit, edge) = sweep(noting, fields, extras, check, how)
            return tuple(results), (bit, fields[1] if edge is None else edge)

        def pull(given: PyTree, met: Any, moving: Sequence[bool], slopes: Any) -> PyTree:
            fields, extras, check, closed = given
            own = jax.tree.leaves(fields)  # A later layer may move what the first finds at rest.
            moving = [*map(is_real, own), *moving[len(own) :]]
            _, *still = _only(moving, given)

            def back(carried: Any, inputs: Tree, check: Tree) -> Any:
                """The sums for the other arguments travel on the edges, a check's on its first."""
                is_edge = self.real_slots(len(jax.tree.leaves(inputs)[0]))
                bit, (edge, sums) = jax.tree.map(lambda x: jnp.where(is_edge, x, 0), carried)
                met, extras = jax.tree.map(lambda x: jnp.where(is_edge, x, _harmless(x)), inputs)
                found = traced.pull((met, extras, check, closed), moving, (bit, edge))
                first = jnp.arange(len(is_edge))[:, None, None] == 0
                own = found[2], self._as_rows(found[3])
                terms = found[1], *jax.tree.map(lambda x: jnp.where(first, x[None], 0), own)
                return found[0][0], (found[0][1], jax.tree.map(jnp.add, sums, terms))

            shape = self.num_edges, self.theta.shape[-1]
            rows = jax.eval_shape(self._as_rows, still[2])
            zeros = jax.tree.map(lambda x: jnp.zeros(shape, x.dtype), (*still[:2], rows))
            start, backwards = (slopes[0], (slopes[1], zeros)), how._replace(is_backward=True)
            bit, (edge, sums) = sweep(back, start, (met, extras), check, backwards)
            of_check = jax.tree.map(self._add_at_checks, sums[1])
            return (bit, edge), sums[0], of_check, list(map(self._added_up, sums[2], closed))

        return _with_pull(run, pull, keep)(fields, extras, check, closed)

    def _example(self, slots: int, on_edges: tuple[PyTree, ...], check: PyTree) -> PyTree:
        """The types of a rule's arguments."""

        def kinds(tree: PyTree, *rows: int) -> PyTree:
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*rows, x.shape[1]), x.dtype), tree)

        return *kinds(on_edges, slots, self.nodes), kinds(check, self.nodes)

    def _nothing(self, like: Array) -> Array:
        return jnp.zeros((self.nodes, self.theta.shape[-1]), like.dtype)

    def _for_each_frame(self, tree: Tree) -> Tree:
        """Then a cotangent is summed over the frames outside a rule."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), self.theta.shape[-1])), tree)

    def _as_rows(self, slopes: list[Array | None]) -> list[list[Array] | None]:
        """Each node's share in each entry of these cotangents, which a rule has not yet summed."""
        frames = self.theta.shape[-1]

        def rows(slope: Array) -> list[Array]:
            shape = math.prod(n for n in slope.shape if n != frames), self.nodes, frames
            return list(mark(lambda value: list(value.cells.flat), shape, slope.dtype, slope))

        return jax.tree.map(rows, slopes)

    def _added_up(self, rows: list[Array] | None, like: Array) -> Array | None:
        if rows is None:
            return None
        if self.theta.shape[-1] in like.shape:
            return jnp.stack([x.sum(0) for x in rows]).reshape(like.shape)
        return jnp.stack([x.sum() for x in rows]).reshape(like.shape)


class _Rule:
    """A node's rule for each number of slots. The arrays that it closed over become arguments."""

    def __init__(self) -> None:
        self.programs: dict[int, tuple[Any, list[Any], dict[int, int], Any]] = {}

    @classmethod
    def of(cls, rule: Callable[..., Tree], examples: dict[int, Any]) -> tuple["_Rule", list[Array]]:
        traced, closed = cls(), dict[int, Array]()
        for slots, example in examples.items():
            program, shapes = jax.make_jaxpr(rule, return_shape=True)(*example)
            own = {at: x for at, x in enumerate(program.consts) if is_traced(x)}
            closed |= {id(x): x for x in own.values()}
            places = {at: list(closed).index(id(x)) for at, x in own.items()}
            constants = [None if at in own else x for at, x in enumerate(program.consts)]
            traced.programs[slots] = program.jaxpr, constants, places, jax.tree.structure(shapes)
        return traced, list(closed.values())

    def __call__(self, closed: list[Array], *arguments: PyTree) -> PyTree:
        arrays = jax.tree.leaves(arguments)
        jaxpr, constants, places, structure = self.programs[len(arrays[0])]
        given = [closed[places[at]] if at in places else x for at, x in enumerate(constants)]
        return jax.tree.unflatten(structure, jaxpr_as_fun(ClosedJaxpr(jaxpr, given))(*arrays))

    def pull(self, point: Any, moving: Sequence[bool], slope: PyTree) -> Any:
        """The cotangents of the arguments and of what it closed over, or None for those at rest."""
        leaves, structure = jax.tree.flatten(point)

        def of_moving(moved: PyTree) -> PyTree:
            own = iter(jax.tree.leaves(moved))
            arrays = [next(own) if moves else x for x, moves in zip(leaves, moving, strict=True)]
            *arguments, closed = jax.tree.unflatten(structure, arrays)
            return self(closed, *arguments)

        return jax.vjp(of_moving, _only(moving, point))[1](slope)[0]


def _harmless(like: Array) -> float:
    """A value for an empty slot, at which neither a field nor a mean has an infinite slope."""
    return 0.5 if is_real(like) else True


def _only(flags: Sequence[bool], tree: Tree) -> Tree:
    """With None for the other leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [x if own else None for x, own in zip(leaves, flags, strict=True)]
    )


def _linear(move: Callable[[Array], Array], transpose: Callable[[Array], Array]) -> Any:
    return _with_pull(move, lambda _, __, ___, slope: (transpose(slope),))


def _with_pull(run: Any, pull: Any, keep: Any = None) -> Any:
    """`run`, whose reverse mode is `pull(arguments, kept, which leaves move, cotangents)`.

    `keep` gives the results of `run` and what else `pull` needs.
    """

    def forward(*marked: PyTree) -> PyTree:
        given = custom_vjp_primal_tree_values(marked)
        result, kept = keep(*given) if keep else (run(*given), None)
        return result, (given, kept, Constant(tuple(x.perturbed for x in jax.tree.leaves(marked))))

    def backward(saved: PyTree, slopes: PyTree) -> PyTree:
        def filled(x: Any) -> Array:
            return jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x

        return pull(*saved[:2], saved[2].value, jax.tree.map(filled, slopes))

    function = jax.custom_vjp(lambda *given: run(*given))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function

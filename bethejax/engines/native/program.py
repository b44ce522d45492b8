"""Trace a `Loop`, and say which passes a frame's life consists of."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import PyTree
from bethejax.codes import Layout, node_degrees
from bethejax.decoders import Decoder
from bethejax.engines.loops.contract import Loop
from bethejax.engines.native.expressions import (
    BIT,
    CHECK,
    EDGE,
    FRAME,
    MOVES,
    Expression,
    UntranslatableError,
    beneath,
    constant,
    counts_of,
    elementwise,
    place_of,
    placed,
)
from bethejax.engines.native.probe import Probe
from bethejax.engines.native.schedule import Pass, Store, schedule, store_for
from bethejax.engines.native.shapes import Sizes
from bethejax.engines.native.translation import Value, call, each
from bethejax.engines.native.wiring import layer_shapes
from bethejax.kernels import Fields, prior_odds, written_for
from bethejax.machinery import Batch, states, tiles
from bethejax.machinery.batch import finite_field
from bethejax.pytree import replace


class Program(NamedTuple):
    """A frame enters, takes `passes` until `is_done`, then takes `closing`, and leaves.

    Attributes:
        inputs: the batch's arrays, with a row for each frame.
        given: the numbers of those that the report overwrites.
        entering: what a new frame puts into the stores, from its rows alone.
        leaving, recorded: the arrays of its report and of a step's record, from `known`.
        rows: the pytrees of these two, with the shape of one frame's part of each array.
    """

    inputs: list[Array]
    given: range
    llr: Expression
    entering: dict[Store, Expression]
    passes: list[Pass]
    steps: Store
    is_done: Store
    closing: list[Pass]
    leaving: list[Expression]
    recorded: list[Expression]
    records: int
    known: dict[Expression, Store]
    rows: PyTree


class _Tracer:
    """Calls functions of a graph on values."""

    def __init__(self, batch: Batch, use_odds: bool | None, max_steps: Any) -> None:
        layout = batch.code.layout
        counts = counts_of(layout)
        self.layer_slots = () if layout.layers is None else _layer_slots(layout)
        self.layout, self.inputs = replace(layout, layers=None), list[Array]()
        if not batch.has_one_code:  # Only the moves may know of a frame's own matrix.
            self.layout = replace(self.layout, edge_bits=None, bit_edges=None)
        self.sizes = Sizes.beside(counts, max(layout.check_degrees[-1], layout.bit_groups[-1][0]))
        self.use_odds, self.max_steps, self.is_soft = use_odds, max_steps, batch.is_soft
        syndrome = None if batch.syndrome is None else batch.syndrome != 0
        start = batch.start and Fields(*map(self.input, batch.start, (BIT, EDGE)))
        given = batch.llr, syndrome, batch.check_llr, batch.least_cap
        rows = list(map(self.input, given, (BIT, CHECK, CHECK, FRAME)))
        self.llr = rows[0].cells.item()
        data = jax.tree.map(self._side, batch.data)
        self.problem = call(self.sizes, self._fields, *rows, start, data)

    def input(self, rows: PyTree, place: str | None = None) -> PyTree:
        if rows is None:
            return None
        self.inputs.append(rows)
        place = place or place_of(self.sizes.of_places, rows.shape[1:])
        cell = Expression("input", rows.dtype, place, detail=len(self.inputs) - 1)
        return Value(self._kind(rows), np.full((1,) * rows.ndim, cell))

    def _kind(self, rows: Array) -> Any:
        return jax.core.ShapedArray((*rows.shape[1:], self.sizes.frames), rows.dtype)

    def _side(self, rows: Array) -> Value:
        if rows.ndim == 1 and rows.dtype in (np.float32, np.float64):
            return self.input(rows)
        reason = UntranslatableError("the decoder reads arrays or integers in `data`")
        return Value(self._kind(rows), reason)

    def output(self, value: Value) -> Expression:
        if value.kind.shape[-1:] != (self.sizes.frames,):
            raise UntranslatableError("the decoder has an array without an axis of frames")
        place = place_of(self.sizes.of_places, value.kind.shape[:-1])
        return placed(value.cells.item(), place)

    def _fields(self, llr: Array, *rest: PyTree) -> dict[str, PyTree]:
        syndrome, check_llr, least_cap, start, data = rest
        theta, degrees = finite_field(llr), node_degrees(self.layout.bit_groups)[:, None]
        return {
            "theta": theta,
            "parity": tiles.parity_fields(syndrome, check_llr, theta.dtype),
            "theta_odds": prior_odds(theta, degrees) if self.use_odds else None,
            "start": jax.tree.map(lambda field: finite_field(2 * field), start),
            "least_cap": least_cap,
            "data": data,
        }

    def call(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        def on_graph(problem: dict[str, PyTree], *arguments: PyTree) -> PyTree:
            graph = Probe(
                **problem,
                is_soft=self.is_soft,
                layout=jax.tree.map(lambda x: x[..., None], self.layout),
                layers=() if self.layer_slots else None,
                uses_odds=bool(self.use_odds),
                max_steps=self.max_steps,
                nodes=self.sizes.nodes,
                layer_slots=self.layer_slots,
            )
            return function(graph, *arguments)

        return call(self.sizes, on_graph, self.problem, *arguments)


def _layer_slots(layout: Layout) -> tuple[int, ...]:
    return tuple(sorted({shape.slots for shape in layer_shapes(layout)}))


@written_for("native")
def trace(loop: Loop, batch: Batch, given: PyTree = None) -> Program:
    """Only what a look depends on is kept, so a state may hold more than we can translate."""

    def begin(graph: Probe, given: PyTree) -> tuple[Array, PyTree]:
        return jnp.zeros(graph.theta.shape[-1], np.int32), loop.begin(graph, given)

    def step(graph: Probe, index: Array, state: PyTree) -> tuple[Array, PyTree]:
        return index + 1, loop.step(graph, state, index)

    tracer = _Tracer(batch, loop.use_odds, loop.max_steps)
    others = len(tracer.inputs)
    firsts, structure = jax.tree.flatten(tracer.call(begin, jax.tree.map(tracer.input, given)))
    stored = [_stored(tracer.sizes, x) for x in firsts]
    index = stored[0].cells.item()
    is_new = elementwise("eq", bool, index, constant(0, np.int32))
    entering = {}

    def at_start_of_step(store: Store, first: Expression) -> Expression:
        """Edges would take a new frame a pass to fill, so its first step reads past them."""
        kinds = {x.operation for x in beneath([first])}
        if not kinds & MOVES and (store.place != EDGE or "input" in kinds):
            entering[store] = placed(first, store.place or FRAME)
            return store
        return elementwise("select_n", store.dtype, is_new, store, first)

    def read(own: Value, first: Value) -> Value:
        if isinstance(first.found, UntranslatableError):
            return first
        return Value(own.kind, each(at_start_of_step, own.cells, first.cells))

    stepped = tracer.call(step, *jax.tree.unflatten(structure, map(read, stored, firsts)))
    look = tracer.call(loop.look, *jax.tree.unflatten(structure, stored)[::-1])
    (is_done,), leaving, recorded = (list(map(tracer.output, jax.tree.leaves(x))) for x in look)
    new = _state_for([index, is_done, *leaving, *recorded], stored, jax.tree.leaves(stepped))

    # A row is worked out without moves. Those that only the report needs wait until the end.
    each_step = set(beneath([is_done, *recorded]))
    moved = _outermost_moves([*leaving, *recorded])
    decided = {store_for(x): x for x in (is_done, *(x for x in moved if x in each_step))}
    closed = {store_for(x): x for x in moved if x not in each_step}
    fixed = {x: store_for(x) for x in _fixed_parts([*new.values(), is_done, *leaving, *recorded])}
    entering = {x: y for x, y in entering.items() if x in new} | {y: x for x, y in fixed.items()}
    lasting = {x: x for x in new} | fixed
    looked = lasting | {y: x for x, y in decided.items()}
    return Program(
        tracer.inputs,
        range(others, len(tracer.inputs)),
        tracer.llr,
        entering,
        schedule(new, lasting) + schedule(decided, lasting),
        index,
        next(iter(decided)),
        schedule(closed, looked),
        leaving,
        recorded,
        loop.records,
        looked | {y: x for x, y in closed.items()},
        jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.kind.shape[:-1], x.kind.dtype), look[1:]),
    )


def _state_for(
    roots: list[Expression], stored: list[Value], stepped: list[Value]
) -> dict[Store, Expression]:
    """The new values of the state that `roots` need, then of the state which that needs, etc."""
    pairs = zip(stored, stepped, strict=True)
    sources = {x: (new, at) for old, new in pairs if isinstance(old.found, np.ndarray)
               for at, x in enumerate(old.cells.flat)}  # fmt: skip
    new, waiting = dict[Store, Expression](), roots
    while waiting := [x for x in beneath(waiting) if x in sources and x not in new]:
        for store in waiting:
            value = sources[store][0].cells.flat[sources[store][1]]
            if value.dtype != store.dtype:
                raise UntranslatableError("a step changes the type of the decoder's state")
            new[store] = placed(value, store.place or FRAME)
        waiting = [new[x] for x in waiting]
    return new


def _outermost_moves(roots: list[Expression]) -> list[Expression]:
    return [x for x in beneath(roots, lambda x: x.operation in MOVES) if x.operation in MOVES]


def _stored(sizes: Sizes, first: Value) -> Value:
    """Stores for one array of the state. If the code has as many bits as edges, its cells tell."""
    if isinstance(first.found, UntranslatableError):
        return first
    shape = first.kind.shape
    length = None if (axis := sizes.node_axis(shape)) is None else shape[axis]
    places = [x for x in (EDGE, BIT, CHECK) if sizes.of_places[x] == length and length != 1]

    def store(cell: Expression) -> Store:
        place = cell.place if cell.is_on_nodes else next(iter(places), FRAME)
        return Expression("stored", cell.dtype, place)

    return Value(first.kind, each(store, first.cells))


def _fixed_parts(roots: list[Expression]) -> list[Expression]:
    """The largest parts that depend on a frame's rows alone. They are worked out as it enters."""
    order, changing, own = beneath(roots), set[Expression](), set[Expression]()
    for x in order:
        if x.operation in MOVES or x.operation == "stored" or changing.intersection(x.arguments):
            changing.add(x)
        elif x.operation == "input" or own.intersection(x.arguments):
            own.add(x)
    used = {*roots, *(y for x in changing for y in x.arguments)}
    return [x for x in order if x in own and x in used]


def narrowest(decoder: Decoder, batch: Batch) -> int:
    """The bytes of the narrowest numbers in the decoder's state, which decide a vector's lanes."""
    sizes = [batch.llr.dtype.itemsize]

    def look(decoder: Decoder, batch: Batch) -> None:
        with written_for("native"):
            tracer = _Tracer(batch.flat(), False, jnp.int32(1))
            state = tracer.call(functools.partial(states.begin, decoder))
        kinds = [x.kind for x in jax.tree.leaves(state)]
        sizes.extend(x.dtype.itemsize for x in kinds if x.ndim > 1 and x.dtype != bool)

    jax.eval_shape(look, decoder, batch)
    return min(sizes)

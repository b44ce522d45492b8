"""Trace a decoder's `init`, `step` and `decide`, and say what a frame's life consists of."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import PyTree, State
from bethejax.codes import Layout, node_degrees
from bethejax.decoders import Decoder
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
    elementwise,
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
    """A frame enters, takes `passes` until `is_done`, and leaves.

    Attributes:
        inputs: the batch's arrays, with a row for each frame.
        entering: what a new frame puts into the stores, from its rows alone.
        leaving: its bits, LLRs, `is_codeword` and steps, from its rows and from `known`.
    """

    inputs: list[Array]
    llr: Expression
    entering: dict[Store, Expression]
    passes: list[Pass]
    is_done: Store
    leaving: list[Expression]
    known: dict[Expression, Store]


class _Tracer:
    """The decoder's three methods, as functions of values."""

    def __init__(self, decoder: Decoder, batch: Batch, use_odds: bool, max_steps: Array) -> None:
        layout = batch.code.layout
        counts = {BIT: layout.num_bits, EDGE: layout.num_edges, CHECK: layout.num_checks}
        self.decoder, self.layout, self.inputs = decoder, layout, list[Array]()
        self.sizes = Sizes.beside(counts, max(layout.check_degrees[-1], layout.bit_groups[-1][0]))
        self.use_odds, self.max_steps, self.is_soft = use_odds, max_steps, batch.is_soft
        syndrome = None if batch.syndrome is None else batch.syndrome != 0
        start = batch.start and Fields(*map(self._input, batch.start, (BIT, EDGE)))
        given = batch.llr, syndrome, batch.check_llr, batch.least_cap
        rows = list(map(self._input, given, (BIT, CHECK, CHECK, FRAME)))
        data = jax.tree.map(functools.partial(self._input, place=FRAME), batch.data)
        self.llr = rows[0].cells.item()
        self.problem = call(self.sizes, self._fields, *rows, start, data)

    def _input(self, rows: PyTree, place: str) -> PyTree:
        if rows is None:
            return None
        shape = (*rows.shape[1:], self.sizes.frames)
        kind = jax.core.ShapedArray(shape, rows.dtype)
        if place == FRAME and (rows.ndim > 1 or rows.dtype not in (np.float32, np.float64)):
            return Value(
                kind, UntranslatableError("the decoder reads arrays or integers in `data`")
            )
        self.inputs.append(rows)
        cell = Expression("input", rows.dtype, place, detail=len(self.inputs) - 1)
        return Value(kind, np.full((1,) * len(shape), cell))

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

    def call(self, method: PyTree, *arguments: PyTree) -> PyTree:
        def on_graph(problem: dict[str, PyTree], *arguments: PyTree) -> PyTree:
            layout, has_layers = self.layout, self.decoder.needs().layers
            graph = Probe(
                **problem,
                is_soft=self.is_soft,
                layout=jax.tree.map(lambda x: x[..., None], replace(layout, layers=None)),
                layers=() if has_layers else None,
                uses_odds=self.use_odds,
                max_steps=jnp.asarray(self.max_steps),
                nodes=self.sizes.nodes,
                layer_slots=_layer_slots(layout) if has_layers else (),
            )
            return method(self.decoder, graph, *arguments)

        return call(self.sizes, on_graph, self.problem, *arguments)


def _layer_slots(layout: Layout) -> tuple[int, ...]:
    return tuple(sorted({shape.slots for shape in layer_shapes(layout)}))


def _begin(decoder: Decoder, graph: Probe) -> tuple[Array, PyTree]:
    states.check_frames_last(decoder, graph, state := states.begin(decoder, graph))
    return jnp.zeros(graph.theta.shape[-1], np.int32), state


def _step(decoder: Decoder, graph: Probe, index: Array, state: State) -> tuple[Array, State]:
    return index + 1, states.step(decoder, graph, state, index)


def _decide(decoder: Decoder, graph: Probe, steps: Array, state: State) -> list[Array]:
    bits, field, is_codeword, may_stop = decoder.decide(graph, state)
    report = [bits.astype(np.int8), 2 * field, is_codeword, steps]
    wanted = [(graph.theta.shape, np.int8), (graph.theta.shape, graph.theta.dtype)]
    if [(x.shape, x.dtype) for x in report[:3]] != [*wanted, (steps.shape, bool)]:
        raise UntranslatableError("the decoder's decision has an unusual shape or type")
    return [(may_stop | (jnp.asarray(graph.max_steps) <= steps)).astype(bool), *report]


@written_for("native")
def trace(decoder: Decoder, batch: Batch, use_odds: bool, max_steps: Array) -> Program:
    """Only what the decision depends on is kept, so a state may hold more than we can translate."""
    tracer = _Tracer(decoder, batch, use_odds, max_steps)
    firsts, structure = jax.tree.flatten(tracer.call(_begin))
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

    stepped = tracer.call(_step, *jax.tree.unflatten(structure, map(read, stored, firsts)))
    decision = tracer.call(_decide, *jax.tree.unflatten(structure, stored))
    places = FRAME, BIT, BIT, FRAME, FRAME
    is_done, *leaving = map(placed, (x.cells.item() for x in decision), places)

    # The state that the decision needs, then the state which that needs, and so on.
    pairs = zip(stored, jax.tree.leaves(stepped), strict=True)
    sources = {x: (new, at) for old, new in pairs if isinstance(old.found, np.ndarray)
               for at, x in enumerate(old.cells.flat)}  # fmt: skip
    new, waiting = dict[Store, Expression](), [is_done, *leaving]
    while waiting := [x for x in beneath(waiting) if x in sources and x not in new]:
        for store in waiting:
            value = sources[store][0].cells.flat[sources[store][1]]
            if value.dtype != store.dtype:
                raise UntranslatableError("a step changes the type of the decoder's state")
            new[store] = placed(value, store.place or FRAME)
        waiting = [new[x] for x in waiting]

    moved = [x for x in beneath(leaving, lambda x: x.operation in MOVES) if x.operation in MOVES]
    decided = {store_for(x): x for x in (is_done, *moved)}
    fixed = {x: store_for(x) for x in _fixed_parts([*new.values(), *decided.values()])}
    entering = {x: y for x, y in entering.items() if x in new} | {y: x for x, y in fixed.items()}
    given = {x: x for x in new} | fixed
    passes = schedule(new, given) + schedule(decided, given)
    known = {x: x for x in new} | {y: x for x, y in decided.items() if y in moved}
    return Program(tracer.inputs, tracer.llr, entering, passes, next(iter(decided)), leaving, known)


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
            _, state = _Tracer(decoder, batch.flat(), False, jnp.int32(1)).call(_begin)
        kinds = [x.kind for x in jax.tree.leaves(state)]
        sizes.extend(x.dtype.itemsize for x in kinds if x.ndim > 1 and x.dtype != bool)

    jax.eval_shape(look, decoder, batch)
    return min(sizes)

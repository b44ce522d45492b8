"""The early-stopping loop: a finished frame hands its lane to the next one in a queue.

Most frames need ten steps and a few need thousands, so a batch that waited for its slowest frame
would waste nearly all its work. The pool outlives a call: `sweep` feeds it queue after queue, and
a slow frame simply stays in its lane.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import PyTree, SideInformation, State
from bethejax.decoders import Decoder
from bethejax.kernels import Fields, Graph, moves
from bethejax.machinery import states
from bethejax.machinery.batch import Batch, cast, wanted_first
from bethejax.machinery.hardware import Plan
from bethejax.machinery.tiles import Form, frames_first, frames_last, to_rows
from bethejax.pytree import is_key, replace
from bethejax.sharding import vary_like


class Queue(NamedTuple):
    """Frames that wait for a lane, a row for each."""

    graph: Graph
    cargo: PyTree  # what travels with each frame, for its report
    size: Array  # how many rows are to be taken
    order: Array | None = None  # the order in which to take them, if some are left out


class Pool(NamedTuple):
    """Frames at work. `steps` is 0 in a lane just filled and -1 in an empty one."""

    graph: Graph
    cargo: PyTree  # This has the lanes first, since it is only ever read one frame at a time.
    state: State
    steps: Array


class Outcome(NamedTuple):
    """Finished frames, a row for each, with the bits still in the graph's order."""

    bits: Array
    fields: Array
    is_codeword: Array
    theta: Array
    data: SideInformation
    steps: Array
    cargo: PyTree


class Limits(NamedTuple):
    """Where a call to `advance` starts and ends."""

    taken: Array | int  # the frames that earlier calls took from the queue
    max_steps: Array | int
    drain: Array | bool  # whether to go on until the pool is empty, and not only the queue
    max_rounds: Array | None = None


class Progress(NamedTuple):
    pool: Pool
    taken: Array  # frames that have left the queue
    reports: PyTree  # a row for each finished frame, by default in the order of finishing
    finished: Array
    rounds: Array


Report = Callable[[Outcome], PyTree]


def run_batch(
    decoder: Decoder, batch: Batch, form: Form, plan: Plan, max_steps: Array | int, report: Report
) -> PyTree:
    """The report on each frame of a flat batch. A frame's cargo is its row.

    A frame is converted as it enters a lane and as it leaves, while it is in the cache.
    """
    rows = jnp.arange(len(batch.llr), dtype=jnp.int32)
    order, size = None, jnp.int32(len(rows))
    if batch.is_wanted is not None:
        order, size = wanted_first(batch.is_wanted)
    queue = Queue(to_rows(batch, form), rows, size, order)

    def load(rows: Array) -> Graph:
        return to_rows(rows_of(batch, rows), form)

    pool = empty_pool(decoder, queue, plan.lanes, jnp)
    return advance(decoder, plan, pool, queue, Limits(0, max_steps, True), report, load).reports


def advance(
    decoder: Decoder,
    plan: Plan,
    pool: Pool,
    queue: Queue,
    limits: Limits,
    report: Report,
    load: Callable[[Array], Graph] | None = None,
) -> Progress:
    """Fill the free lanes, step all lanes, report the frames that are done, and repeat.

    `load` makes some rows of the queue's graph when they are due, so that the whole is never
    stored. The cargo must then be the row's number, and the report goes to that row.
    """
    capacity = len(queue.graph.theta) + (0 if limits.max_rounds is None else plan.lanes)

    def one_round(progress: Progress) -> Progress:
        pool = progress.pool
        own, cargo, steps, taken = until(
            lambda carry: (carry[2] < 0).any() & (carry[3] < queue.size),
            fill,
            (pool.graph, pool.cargo, pool.steps, progress.taken),
        )
        graph = _whole(own, queue, limits.max_steps)
        state = _begun(decoder, graph, pool.state, steps == 0)
        state, steps, is_codeword, is_done = _burst(decoder, graph, state, steps, plan.burst)
        pool = Pool(own, cargo, state, steps)
        _, reports, finished = until(
            lambda carry: carry[0].any(),
            functools.partial(collect, pool, is_codeword),
            (is_done, progress.reports, progress.finished),
        )
        pool = pool._replace(steps=jnp.where(is_done, -1, pool.steps))
        return Progress(pool, taken, reports, finished, progress.rounds + 1)

    def has_work(progress: Progress) -> Array:
        is_busy = progress.pool.steps >= 0
        goes_on = progress.taken < queue.size
        goes_on |= jnp.where(limits.drain, is_busy.any(), is_busy.all())
        return goes_on & (limits.max_rounds is None or progress.rounds < limits.max_rounds)

    def fill(carry: PyTree) -> PyTree:
        """Move up to `plan.swap` frames from the queue into free lanes."""
        graph, cargo, steps, taken = carry
        lanes, count = _pick(plan, steps < 0)
        rows = taken + jnp.arange(plan.swap, dtype=jnp.int32)
        lanes = jnp.where(rows < queue.size, lanes, plan.lanes)
        rows = rows if queue.order is None else _read(queue.order, rows, 0)
        if load is None:
            new, new_cargo = _read((_own(queue.graph, queue), queue.cargo), rows, 0)
        else:
            # If XLA fused this with the scattered writes below, it would not vectorise it.
            new = moves.stage(lambda rows, _: _own(load(rows), queue), rows, graph.theta)
            new_cargo = rows
        return (
            _write(graph, lanes, frames_last(new), -1),
            _write(cargo, lanes, new_cargo, 0),
            _write(steps, lanes, jnp.zeros(plan.swap, jnp.int32), 0),
            jnp.minimum(taken + count, queue.size),
        )

    def collect(pool: Pool, is_codeword: Array, carry: PyTree) -> PyTree:
        """Report up to `plan.swap` of the frames that are done."""
        waiting, reports, finished = carry
        lanes, count = _pick(plan, waiting)
        rows = finished + jnp.arange(plan.swap, dtype=jnp.int32)
        if load is not None:
            rows = jnp.where(lanes < plan.lanes, _read(pool.cargo, lanes, 0), capacity)
        reports = _write(reports, rows, outcome(pool, is_codeword, lanes), 0)
        return _write(waiting, lanes, jnp.zeros(plan.swap, bool), 0), reports, finished + count

    def outcome(pool: Pool, is_codeword: Array, lanes: Array) -> PyTree:
        graph, state, is_codeword, steps = _read(
            (pool.graph, pool.state, is_codeword, pool.steps), lanes, -1
        )
        bits, field, _, _ = decoder.decide(_whole(graph, queue, limits.max_steps), state)
        rows = frames_first((bits, field, is_codeword, graph.theta, graph.data))
        return report(Outcome(*rows, steps, _read(pool.cargo, lanes, 0)))

    def until(goes_on: Callable[..., Array], move: Callable[..., PyTree], carry: PyTree) -> PyTree:
        """Repeat a move. One that takes all lanes at once needs no loop, and so no test."""
        return move(carry) if plan.swap == plan.lanes > 1 else lax.while_loop(goes_on, move, carry)

    pool, zero = vary_like(pool, queue), jnp.int32(0)
    shapes = jax.eval_shape(outcome, pool, pool.steps < 0, jnp.zeros(plan.swap, jnp.int32))
    reports = jax.tree.map(lambda row: jnp.zeros((capacity, *row.shape[1:]), row.dtype), shapes)
    start = vary_like(Progress(pool, zero + limits.taken, reports, zero, zero), queue)
    return lax.while_loop(has_work, one_round, start)


def empty_pool(decoder: Decoder, queue: Queue, lanes: int, library: ModuleType = np) -> Pool:
    """A pool for frames like those in `queue`, made with NumPy or, under `jit`, `jax.numpy`."""

    def like(decoder: Decoder, queue: Queue) -> Pool:
        graph, cargo = moves.part((_own(queue.graph, queue), queue.cargo), np.zeros(lanes, int))
        graph = frames_last(graph)
        state = states.begin(cast(decoder, graph.theta.dtype), _whole(graph, queue, jnp.int32(1)))
        states.check_frames_last(decoder, graph, state)
        return Pool(graph, cargo, state, jnp.zeros(lanes, jnp.int32))

    shapes = jax.eval_shape(like, decoder, queue)
    pool = jax.tree.map(lambda x: (jnp if is_key(x) else library).zeros(x.shape, x.dtype), shapes)
    return pool._replace(steps=pool.steps - 1)


def _burst(
    decoder: Decoder, graph: Graph, state: State, steps: Array, length: int
) -> tuple[State, Array, Array, Array]:
    """Take so many steps. Return the state, the counts of steps, `is_codeword` and `is_done`."""

    def step(state: State, steps: Array) -> tuple[State, Array, Array, Array]:
        state, is_busy = states.step(decoder, graph, state, steps), steps >= 0
        _, _, is_codeword, may_stop = decoder.decide(graph, state)
        is_done = is_busy & (may_stop | (jnp.asarray(graph.max_steps) <= steps + 1))
        return state, jnp.where(is_busy, steps + 1, -1), is_codeword, is_done

    if length == 1:
        return step(state, steps)

    def unless_done(old: PyTree, _: None) -> tuple[PyTree, None]:
        return moves.where(old[3], old, step(*old[:2])), None

    nobody = jnp.zeros_like(steps, bool)
    return lax.scan(unless_done, (state, steps, nobody, nobody), length=length)[0]


def _begun(decoder: Decoder, graph: Graph, state: State, is_new: Array) -> State:
    """`state`, started afresh in the lanes just filled."""

    def begin(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, is_new = carry
        return moves.where(is_new, states.begin(decoder, graph), state), jnp.zeros_like(is_new)

    # BP's messages start at 0, which XLA fuses into the step for free. And on an accelerator, a
    # test for new lanes would make the host wait.
    if not isinstance(state, Fields) or not moves.is_cpu():
        return begin((state, is_new))[0]
    # A loop of one trip or none works in place, where a conditional would copy the state.
    return lax.while_loop(lambda carry: carry[1].any(), begin, (state, is_new))[0]


def _pick(plan: Plan, mask: Array) -> tuple[Array, Array]:
    """Up to `plan.swap` lanes where `mask` holds, and their number. The rest lie out of range."""
    if plan.swap == 1:
        return jnp.argmax(mask).astype(jnp.int32)[None], jnp.int32(1)
    (lanes,) = jnp.nonzero(mask, size=plan.swap, fill_value=plan.lanes)
    return lanes.astype(jnp.int32), (lanes < plan.lanes).sum(dtype=jnp.int32)


def _has_one_code(queue: Queue) -> bool:
    return len(queue.graph.layout.edge_bits) < len(queue.graph.theta)


def _own(graph: Graph, queue: Queue) -> Graph:
    """The part of `graph` that differs from frame to frame, which is what a pool holds."""
    return replace(graph, layout=None, layers=None) if _has_one_code(queue) else graph


def _whole(graph: Graph, queue: Queue, max_steps: Array | int) -> Graph:
    """A pool's graph, completed for the decoder."""
    own = frames_last(queue.graph) if _has_one_code(queue) else graph
    return replace(graph, layout=own.layout, layers=own.layers, max_steps=max_steps)


def rows_of(batch: Batch, rows: Array) -> Batch:
    return batch.map(lambda leaf: _read(leaf, rows, 0))


def _read(tree: PyTree, index: Array, axis: int) -> PyTree:
    """Entries along the first or last axis."""
    if len(index) == 1:
        return jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, index[0], axis % leaf.ndim), tree
        )
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis, mode="clip"), tree)


def _write(tree: PyTree, index: Array, values: PyTree, axis: int) -> PyTree:
    """Set entries along the first or last axis. With several, those out of range are dropped."""

    def put(leaf: Array, value: Array) -> Array:
        if len(index) == 1:
            return lax.dynamic_update_slice_in_dim(leaf, value, index[0], axis % leaf.ndim)
        return leaf.at[index if axis == 0 else (..., index)].set(value, mode="drop")

    return jax.tree.map(put, tree, values)

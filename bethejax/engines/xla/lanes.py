"""The early-stopping loop: a finished frame hands its lane to the next one in a queue.

Most frames need ten steps and a few need thousands, so a batch that waited for its slowest frame
would waste nearly all its work. The pool outlives a call: `sweep` feeds it queue after queue, and
a slow frame simply stays in its lane.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.aliases import PyTree, SideInformation, State
from bethejax.decoders import Decoder
from bethejax.engines.xla.pools import Pool, Queue, empty_pool, read, seated, write
from bethejax.kernels import Graph, moves
from bethejax.machinery import states
from bethejax.machinery.batch import Batch, wanted_first
from bethejax.machinery.hardware import Plan
from bethejax.machinery.tiles import Form, frames_first, frames_last, to_rows
from bethejax.sharding import vary_like


class Outcome(NamedTuple):
    """Finished frames, a row for each, with the bits still in the graph's order."""

    bits: Array
    fields: Array
    is_codeword: Array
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

    pool = empty_pool(decoder, queue, plan.lanes)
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
        pool, taken = until(
            lambda carry: (carry[0].steps < 0).any() & (carry[1] < queue.size),
            fill,
            (progress.pool, progress.taken),
        )
        graph = queue.completed(pool.graph, limits.max_steps)
        state = moves.where(pool.steps == 0, states.begin(decoder, graph), pool.state)
        state, (ended, steps, is_codeword, is_done) = _burst(
            decoder, graph, state, pool.steps, plan.burst
        )
        pool = pool._replace(state=state, steps=steps)
        _, reports, finished = until(
            lambda carry: carry[0].any(),
            functools.partial(collect, pool._replace(state=ended), is_codeword),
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
        pool, taken = carry
        lanes, ranks, count = _pick(plan, pool.steps < 0)
        rows = taken + ranks
        lanes = jnp.where(rows < queue.size, lanes, plan.nowhere)
        rows = rows if queue.order is None else read(queue.order, rows, 0)
        if load is None:
            new, new_cargo = read((queue.own_part(queue.graph), queue.cargo), rows, 0)
        else:
            new, new_cargo = queue.own_part(load(rows)), rows
        pool = seated(pool, lanes, frames_last(new), new_cargo)
        return pool, jnp.minimum(taken + count, queue.size)

    def collect(pool: Pool, is_codeword: Array, carry: PyTree) -> PyTree:
        """Report up to `plan.swap` of the frames that are done."""
        waiting, reports, finished = carry
        lanes, ranks, count = _pick(plan, waiting)
        rows = finished + ranks if load is None else read(pool.cargo, lanes, 0)
        rows = jnp.where(lanes != plan.nowhere, rows, capacity)
        reports = write(reports, rows, outcome(pool, is_codeword, lanes), 0)
        return write(waiting, lanes, jnp.zeros(plan.swap, bool), 0), reports, finished + count

    def outcome(pool: Pool, is_codeword: Array, lanes: Array) -> PyTree:
        graph, state, is_codeword, steps = read(
            (pool.graph, pool.state, is_codeword, pool.steps), lanes, -1
        )
        graph = queue.completed(graph, limits.max_steps)
        bits, field, _, _ = decoder.decide(graph, state)
        rows = frames_first((bits, field, is_codeword, graph.data))
        return report(Outcome(*rows, steps, read(pool.cargo, lanes, 0)))

    def until(goes_on: Callable[..., Array], move: Callable[..., PyTree], carry: PyTree) -> PyTree:
        """Repeat a move. One that takes all lanes at once needs no loop, and so no test."""
        return move(carry) if plan.swaps_all else lax.while_loop(goes_on, move, carry)

    pool, zero = vary_like(pool, queue), jnp.int32(0)
    shapes = jax.eval_shape(outcome, pool, pool.steps < 0, jnp.zeros(plan.swap, jnp.int32))
    reports = jax.tree.map(lambda row: jnp.zeros((capacity, *row.shape[1:]), row.dtype), shapes)
    start = vary_like(Progress(pool, zero + limits.taken, reports, zero, zero), queue)
    return lax.while_loop(has_work, one_round, start)


class _Ends(NamedTuple):
    state: State
    steps: Array
    is_codeword: Array
    is_done: Array


def _burst(
    decoder: Decoder, graph: Graph, state: State, steps: Array, length: int
) -> tuple[State, _Ends]:
    """Take so many steps. Return the last state, and where each frame ended or has got to."""

    def step(state: State, steps: Array) -> _Ends:
        state, is_busy = states.step(decoder, graph, state, steps), steps >= 0
        _, _, is_codeword, may_stop = decoder.decide(graph, state)
        is_done = is_busy & (may_stop | (jnp.asarray(graph.max_steps) <= steps + 1))
        return _Ends(state, jnp.where(is_busy, steps + 1, -1), is_codeword, is_done)

    if length == 1:
        return (ends := step(state, steps)).state, ends

    # A frame that is done steps on as an empty lane would, and we keep a copy of its last state.
    # XLA drops the parts of that copy which no report reads, such as the messages.
    def go_on(carry: tuple[State, _Ends], _: None) -> tuple[tuple[State, _Ends], None]:
        state, old = carry
        new = step(state, jnp.where(old.is_done, -1, old.steps))
        return (new.state, moves.where(old.is_done, old, new)), None

    nobody = jnp.zeros_like(steps, bool)
    return lax.scan(go_on, (state, _Ends(state, steps, nobody, nobody)), length=length)[0]


def _pick(plan: Plan, mask: Array) -> tuple[Array, Array, Array]:
    """Up to `plan.swap` lanes where `mask` holds, the place of each in that list, and their number.

    Spare entries are `plan.nowhere`. If all lanes swap at once, the mask itself stands for them.
    """
    if plan.swaps_all:
        return mask, mask.cumsum(dtype=jnp.int32) - 1, mask.sum(dtype=jnp.int32)
    ranks = jnp.arange(plan.swap, dtype=jnp.int32)
    if plan.swap == 1:
        return jnp.argmax(mask).astype(jnp.int32)[None], ranks, jnp.int32(1)
    (lanes,) = jnp.nonzero(mask, size=plan.swap, fill_value=plan.nowhere)
    return lanes.astype(jnp.int32), ranks, (lanes < plan.lanes).sum(dtype=jnp.int32)


def rows_of(batch: Batch, rows: Array) -> Batch:
    return batch.map(lambda leaf: read(leaf, rows, 0))

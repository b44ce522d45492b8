"""The early-stopping loop: a finished frame hands its lane to the next one in a queue.

Most frames need ten steps and a few need thousands, so a batch that waited for its slowest frame
would waste nearly all its work. The pool outlives a call: `sweep` feeds it queue after queue, and
a slow frame simply stays in its lane.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.decoders.contract import Decoder
from bethejax.kernels import moves
from bethejax.kernels.fields import Fields
from bethejax.kernels.graph import Graph
from bethejax.machinery import states
from bethejax.machinery.batch import cast
from bethejax.machinery.hardware import Plan
from bethejax.machinery.tiles import frames_first, frames_last
from bethejax.pytree import is_key, replace
from bethejax.sharding import vary_like


class Queue(NamedTuple):
    """Frames waiting, first axis first. `cargo` travels with each frame, for its report."""

    graph: Graph
    cargo: Any
    size: Array
    order: Array | None = None  # of the rows, if some are left out


class Pool(NamedTuple):
    """Frames at work. `steps` is 0 in a lane just filled and -1 in an empty one."""

    graph: Graph
    cargo: Any  # lanes first, since it is only ever read one frame at a time
    state: Any
    steps: Array


class Outcome(NamedTuple):
    """Finished frames, frames first."""

    bits: Array
    fields: Array
    is_codeword: Array
    theta: Array
    data: Any
    steps: Array
    cargo: Any


class Progress(NamedTuple):
    pool: Pool
    taken: Array  # frames that have left the queue
    reports: Any  # one row for each finished frame, by default in the order of finishing
    finished: Array
    rounds: Array


def _is_shared(queue: Queue) -> bool:
    return len(queue.graph.layout.edge_bits) < len(queue.graph.theta)


def _own(graph: Graph, queue: Queue) -> Graph:
    """The part of `graph` that differs from frame to frame."""
    return replace(graph, layout=None, layers=None) if _is_shared(queue) else graph


def _whole(graph: Graph, queue: Queue, max_steps: Any) -> Graph:
    own = frames_last(queue.graph) if _is_shared(queue) else graph
    return replace(graph, layout=own.layout, layers=own.layers, max_steps=max_steps)


def empty_pool(decoder: Decoder, queue: Queue, lanes: int, library: Any = np) -> Pool:
    """A pool for frames like those in `queue`, made with NumPy or, under `jit`, `jax.numpy`."""

    def like(decoder: Decoder, queue: Queue) -> Pool:
        graph, cargo = moves.part((_own(queue.graph, queue), queue.cargo), np.zeros(lanes, int))
        graph = frames_last(graph)
        state = states.begin(cast(decoder, graph.theta.dtype), _whole(graph, queue, jnp.int32(1)))
        states.check_frames_last(decoder, graph, state)
        return Pool(graph, cargo, state, jnp.zeros(lanes, jnp.int32))

    shapes = jax.eval_shape(like, decoder, queue)

    def zeros(leaf: Any) -> Any:
        return (jnp if is_key(leaf) else library).zeros(leaf.shape, leaf.dtype)

    pool = jax.tree.map(zeros, shapes)
    return pool._replace(steps=pool.steps - 1)


def advance(
    decoder: Decoder,
    pool: Pool,
    queue: Queue,
    taken: Any,
    report: Callable[[Outcome], Any],
    plan: Plan,
    max_steps: Any,
    drain: Any,
    max_rounds: Any = None,
    load: Callable[[Array], tuple[Graph, Any]] | None = None,
) -> Progress:
    """Step the pool until the queue runs dry or, with `drain`, until the pool is empty too.

    `load` makes some rows of the queue's graph and cargo when they are due, so that the whole is
    never stored. The cargo is then the row's number, and its report goes to that row.
    """

    def pick(mask: Array) -> tuple[Array, Array]:
        """Up to `swap` lanes where `mask` holds, and how many. The rest lie out of range."""
        if plan.swap == 1:
            return jnp.argmax(mask).astype(jnp.int32)[None], jnp.int32(1)
        (lanes,) = jnp.nonzero(mask, size=plan.swap, fill_value=plan.lanes)
        return lanes.astype(jnp.int32), (lanes < plan.lanes).sum(dtype=jnp.int32)

    def own_rows(rows: Array, _: Array) -> tuple[Graph, Any]:
        assert load is not None
        graph, cargo = load(rows)
        return _own(graph, queue), cargo

    def fill(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        graph, cargo, steps, taken = carry
        lanes, count = pick(steps < 0)
        rows = taken + jnp.arange(plan.swap, dtype=jnp.int32)
        lanes = jnp.where(rows < queue.size, lanes, plan.lanes)
        rows = rows if queue.order is None else read(queue.order, rows, 0)
        if load is None:
            new_graph, new_cargo = read((_own(queue.graph, queue), queue.cargo), rows, 0)
        else:
            # Fused with the scattered writes below, its arithmetic would not be vectorised.
            new_graph, new_cargo = moves.stage(own_rows, rows, graph.theta)
        return (
            _write(graph, lanes, frames_last(new_graph), -1),
            _write(cargo, lanes, new_cargo, 0),
            _write(steps, lanes, jnp.zeros(plan.swap, jnp.int32), 0),
            jnp.minimum(taken + count, queue.size),
        )

    def outcome(pool: Pool, is_codeword: Array, lanes: Array) -> Any:
        graph, state, is_codeword, steps = read(
            (pool.graph, pool.state, is_codeword, pool.steps), lanes, -1
        )
        bits, field, _, _ = decoder.decide(_whole(graph, queue, max_steps), state)
        return report(
            Outcome(
                *frames_first((bits, field, is_codeword, graph.theta, graph.data)),
                steps,
                read(pool.cargo, lanes, 0),
            )
        )

    def until(goes_on: Callable[[Any], Array], move: Callable[[Any], Any], carry: Any) -> Any:
        """A move of all lanes at once needs no loop, and so no test."""
        return move(carry) if plan.swap == plan.lanes > 1 else lax.while_loop(goes_on, move, carry)

    def one_round(progress: Progress) -> Progress:
        pool = progress.pool
        own, cargo, steps, taken = until(
            lambda carry: (carry[2] < 0).any() & (carry[3] < queue.size),
            fill,
            (pool.graph, pool.cargo, pool.steps, progress.taken),
        )
        graph = _whole(own, queue, max_steps)
        state = _begun(decoder, graph, pool.state, steps == 0)
        state, steps, is_codeword, is_done = _burst(decoder, graph, state, steps, plan.burst)
        pool = Pool(own, cargo, state, steps)

        def collect(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            waiting, reports, finished = carry
            lanes, count = pick(waiting)
            rows = finished + jnp.arange(plan.swap, dtype=jnp.int32)
            if load is not None:
                rows = jnp.where(lanes < plan.lanes, read(pool.cargo, lanes, 0), capacity)
            reports = _write(reports, rows, outcome(pool, is_codeword, lanes), 0)
            return _write(waiting, lanes, jnp.zeros(plan.swap, bool), 0), reports, finished + count

        _, reports, finished = until(
            lambda carry: carry[0].any(), collect, (is_done, progress.reports, progress.finished)
        )
        pool = pool._replace(steps=jnp.where(is_done, -1, pool.steps))
        return Progress(pool, taken, reports, finished, progress.rounds + 1)

    def has_work(progress: Progress) -> Array:
        is_busy = progress.pool.steps >= 0
        goes_on = (progress.taken < queue.size) | jnp.where(drain, is_busy.any(), is_busy.all())
        return goes_on if max_rounds is None else goes_on & (progress.rounds < max_rounds)

    lanes = jnp.zeros(plan.swap, jnp.int32)
    pool = vary_like(pool, queue)
    shapes = jax.eval_shape(outcome, pool, pool.steps < 0, lanes)
    capacity = len(queue.graph.theta) + (0 if max_rounds is None else plan.lanes)
    reports = jax.tree.map(lambda row: jnp.zeros((capacity, *row.shape[1:]), row.dtype), shapes)
    zero = jnp.int32(0)
    start = vary_like(Progress(pool, zero + taken, reports, zero, zero), queue)
    return lax.while_loop(has_work, one_round, start)


def _burst(
    decoder: Decoder, graph: Graph, state: Any, steps: Array, length: int
) -> tuple[Any, Array, Array, Array]:
    """Step so many times. Return the state, the steps, and which lanes have a codeword and end."""

    def step(state: Any, steps: Array) -> tuple[Any, Array, Array, Array]:
        state, is_busy = states.step(decoder, graph, state, steps), steps >= 0
        _, _, is_codeword, may_stop = decoder.decide(graph, state)
        is_done = is_busy & (may_stop | (jnp.asarray(graph.max_steps) <= steps + 1))
        return state, jnp.where(is_busy, steps + 1, -1), is_codeword, is_done

    if length == 1:
        return step(state, steps)

    def unless_done(old: Any, _: None) -> tuple[Any, None]:
        return moves.where(old[3], old, step(*old[:2])), None

    nobody = jnp.zeros_like(steps, bool)
    return lax.scan(unless_done, (state, steps, nobody, nobody), length=length)[0]


def _begun(decoder: Decoder, graph: Graph, state: Any, is_new: Array) -> Any:
    """`state`, started afresh in the lanes just filled."""

    def begin(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, is_new = carry
        return moves.where(is_new, states.begin(decoder, graph), state), jnp.zeros_like(is_new)

    # BP's messages start at 0, which fuses with its step. And an accelerator would wait for a test.
    if not isinstance(state, Fields) or not moves.is_cpu():
        return begin((state, is_new))[0]
    # A loop of one trip or none works in place, where a conditional would copy the state.
    return lax.while_loop(lambda carry: carry[1].any(), begin, (state, is_new))[0]


def read(tree: Any, index: Array, axis: int) -> Any:
    """Entries along the first or last axis."""
    if len(index) == 1:
        return jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, index[0], axis % leaf.ndim), tree
        )
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis, mode="clip"), tree)


def _write(tree: Any, index: Array, values: Any, axis: int) -> Any:
    """Set entries along the first or last axis. With several, those out of range are dropped."""

    def put(leaf: Array, value: Array) -> Array:
        if len(index) == 1:
            return lax.dynamic_update_slice_in_dim(leaf, value, index[0], axis % leaf.ndim)
        return leaf.at[index if axis == 0 else (..., index)].set(value, mode="drop")

    return jax.tree.map(put, tree, values)

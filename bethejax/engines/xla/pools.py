"""The frames that wait, the frames at work, and the move of a frame into its lane.

A lane is a column of the tile, so each value written to it touches another line of the cache. That
makes the move as dear as a step or two, and we write no more than the decoder will read.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import PyTree, State
from bethejax.decoders import Decoder
from bethejax.kernels import Fields, Graph, devices, moves
from bethejax.machinery import states
from bethejax.machinery.batch import cast, select
from bethejax.machinery.tiles import frames_last
from bethejax.pytree import replace, with_leaves


class Queue(NamedTuple):
    """Frames that wait for a lane, a row for each."""

    graph: Graph
    cargo: PyTree  # what travels with each frame, for its report
    size: Array  # how many rows are to be taken
    order: Array | None = None  # the order in which to take them, if some are left out

    @property
    def has_one_code(self) -> bool:
        return len(self.graph.layout.edge_bits) < len(self.graph.theta)

    def own_part(self, graph: Graph) -> Graph:
        """The part of `graph` that differs from frame to frame, which is what a pool holds."""
        return replace(graph, layout=None, layers=None) if self.has_one_code else graph

    def completed(self, graph: Graph, max_steps: Array | int, lanes: int) -> Graph:
        """A pool's graph with all that a decoder expects."""
        if graph.theta is None:  # The decoder wants only its shape.
            like = self.graph.theta
            graph = replace(graph, theta=jnp.zeros_like(like, shape=(like.shape[1], lanes)))
        own = frames_last(self.graph) if self.has_one_code else graph
        return replace(graph, layout=own.layout, layers=own.layers, max_steps=max_steps)


class Pool(NamedTuple):
    """Frames at work. `steps` is 0 in a lane just filled and -1 in an empty one.

    Some decoders read the channel's fields only to start their sums on the bits. Their pool holds
    no `theta`, and a frame enters it with those sums in its place.
    """

    graph: Graph
    cargo: PyTree  # This has the lanes first, since it is only ever read one frame at a time.
    state: State
    steps: Array


def empty_pool(decoder: Decoder, queue: Queue, lanes: int) -> Pool:
    """A pool for frames like those in `queue`."""

    def like(decoder: Decoder, queue: Queue) -> Pool:
        graph, cargo = moves.part((queue.own_part(queue.graph), queue.cargo), np.zeros(lanes, int))
        graph, decoder = frames_last(graph), cast(decoder, graph.theta.dtype)
        whole = queue.completed(graph, jnp.int32(1), lanes)
        states.check_frames_last(decoder, graph, state := states.begin(decoder, whole))
        if lanes > 1 and not _needs_theta(decoder, whole, state):
            graph = replace(graph, theta=None)
        return Pool(graph, cargo, state, jnp.zeros(lanes, jnp.int32))

    pool = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(like, decoder, queue))
    return pool._replace(steps=pool.steps - 1)


def seated(
    decoder: Decoder, queue: Queue, pool: Pool, lanes: Array, graph: Graph, cargo: PyTree
) -> Pool:
    """The pool with new frames in these lanes. `graph` is complete, and has them last."""
    own, state = replace(queue.own_part(graph), max_steps=None), pool.state
    if pool.graph.theta is None:
        fresh = devices.stage(lambda graph: _on_bits(graph, states.begin(decoder, graph)), graph)
        own = replace(own, theta=None)
        state = with_leaves(state, write(_on_bits(graph, state), lanes, fresh, -1))
    steps = write(pool.steps, lanes, jnp.zeros(len(lanes), jnp.int32), 0)
    return Pool(write(pool.graph, lanes, own, -1), write(pool.cargo, lanes, cargo, 0), state, steps)


def begun(decoder: Decoder, graph: Graph, pool: Pool) -> State:
    """The pool's state, started afresh in the lanes just filled."""
    is_new = pool.steps == 0

    def begin(state: State) -> State:
        new = moves.where(is_new, states.begin(decoder, graph), state)
        return new if pool.graph.theta is not None else with_leaves(new, _on_bits(graph, state))

    if not isinstance(pool.state, Fields):  # BP's messages start at 0, which costs next to nothing.
        return begin(pool.state)
    return devices.skip_unless(is_new.any(), begin, pool.state)


def _on_bits(graph: Graph, state: State) -> dict[int, Array]:
    """The leaves of a state that are no longer than a frame, by position."""
    leaves = enumerate(jax.tree.leaves(state))
    return {at: leaf for at, leaf in leaves if leaf.size <= leaf.shape[-1] * len(graph.theta)}


def _needs_theta(decoder: Decoder, graph: Graph, state: State) -> bool:
    """Whether the channel's fields serve for more than to start the state on the bits."""

    def all_else(theta: Array) -> PyTree:
        own, index = replace(graph, theta=theta), jnp.zeros(theta.shape[-1], jnp.int32)
        on_edges = with_leaves(states.begin(decoder, own), _on_bits(graph, state))
        return on_edges, states.step(decoder, own, state, index), decoder.decide(own, state)

    jaxpr = jax.make_jaxpr(all_else)(graph.theta).jaxpr
    live = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or live.intersection(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
    return id(jaxpr.invars[0]) in live


def read(tree: PyTree, index: Array, axis: int) -> PyTree:
    """Entries along the first or last axis. A mask as the index reads them all."""
    if index.dtype == bool:
        return tree
    if len(index) == 1:
        return jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, index[0], axis % leaf.ndim), tree
        )
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis, mode="clip"), tree)


def write(tree: PyTree, index: Array, values: PyTree, axis: int) -> PyTree:
    """Set entries along the first or last axis. With several, those out of range are dropped.

    A mask as the index makes this a select, which an accelerator does far faster than a scatter.
    """

    def put(leaf: Array, value: Array) -> Array:
        if index.dtype == bool:
            return (select if axis == 0 else moves.where)(index, value, leaf)
        if len(index) == 1:
            return lax.dynamic_update_slice_in_dim(leaf, value, index[0], axis % leaf.ndim)
        return leaf.at[index if axis == 0 else (..., index)].set(value, mode="drop")

    return jax.tree.map(put, tree, values)

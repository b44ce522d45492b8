"""The frames that wait, the frames at work, and the move of a frame into its lane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import PyTree, State
from bethejax.decoders import Decoder
from bethejax.kernels import Graph, moves
from bethejax.machinery import states
from bethejax.machinery.batch import cast, select
from bethejax.machinery.tiles import frames_last
from bethejax.pytree import replace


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

    def completed(self, graph: Graph, max_steps: Array | int) -> Graph:
        """A pool's graph with all that a decoder expects."""
        own = frames_last(self.graph) if self.has_one_code else graph
        return replace(graph, layout=own.layout, layers=own.layers, max_steps=max_steps)


class Pool(NamedTuple):
    """Frames at work. `steps` is 0 in a lane just filled and -1 in an empty one."""

    graph: Graph
    cargo: PyTree  # This has the lanes first, since it is only ever read one frame at a time.
    state: State
    steps: Array


def empty_pool(decoder: Decoder, queue: Queue, lanes: int) -> Pool:
    """A pool for frames like those in `queue`."""

    def like(decoder: Decoder, queue: Queue) -> Pool:
        graph, cargo = moves.part((queue.own_part(queue.graph), queue.cargo), np.zeros(lanes, int))
        graph, decoder = frames_last(graph), cast(decoder, graph.theta.dtype)
        whole = queue.completed(graph, jnp.int32(1))
        states.check_frames_last(decoder, graph, state := states.begin(decoder, whole))
        return Pool(graph, cargo, state, jnp.zeros(lanes, jnp.int32))

    pool = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(like, decoder, queue))
    return pool._replace(steps=pool.steps - 1)


def seated(pool: Pool, lanes: Array, graph: Graph, cargo: PyTree) -> Pool:
    """The pool with new frames in these lanes. `graph` has them last."""
    steps = write(pool.steps, lanes, jnp.zeros(len(lanes), jnp.int32), 0)
    graph, cargo = write(pool.graph, lanes, graph, -1), write(pool.cargo, lanes, cargo, 0)
    return Pool(graph, cargo, pool.state, steps)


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

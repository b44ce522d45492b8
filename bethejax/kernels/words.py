"""A word's cost, how many words there are, and the request for a cheap one that `osd` answers."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bethejax.aliases import Potential
from bethejax.codes import Layout, gf2


def discrepancy(theta: Array, bits: Array) -> Array:
    """What a word loses in log-likelihood against the channel's own decisions, halved."""
    return jnp.where(bits != (theta < 0), jnp.abs(theta), 0).sum(0)


def ranks(layout: Layout) -> Array:
    """The rank of each matrix of a tile."""
    shape = layout.num_checks, layout.num_bits
    gf2.check_dense_size("finding the rank", *shape)

    def rank(checks: Array, bits: Array) -> Array:
        _, pivots = gf2.eliminate(gf2.pack(checks, bits, *shape, jnp.zeros(shape[0], bool)))
        return (pivots < layout.num_bits).sum(dtype=jnp.int32)

    if not layout.num_edges:
        return jnp.zeros(1, jnp.int32)
    checks = jnp.asarray(layout.edge_checks()).reshape(layout.num_edges, -1)
    return jax.vmap(rank, 1)(*jnp.broadcast_arrays(checks, layout.edge_bits))


class Request(NamedTuple):
    """The arguments of `Graph.reencode` and of `Graph.reencode_clusters`."""

    is_wanted: Array
    order: int
    suspects: int | None
    potential: Potential | None = None
    clusters: int | None = None


@functools.singledispatch
def reencoded(graph: Any, beliefs: Array, request: Request) -> tuple[Array, Array]:
    """A word for each frame, and its cost. Each kind of graph has its search registered here."""
    raise NotImplementedError(f"no search is registered for {type(graph).__name__}")

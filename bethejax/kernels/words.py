"""The cost of a word, and the request for a cheap one, which `bethejax.osd` answers."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bethejax.aliases import Potential


def discrepancy(theta: Array, bits: Array) -> Array:
    """What a word loses in log-likelihood against the channel's own decisions, halved."""
    return jnp.where(bits != (theta < 0), jnp.abs(theta), 0).sum(0)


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

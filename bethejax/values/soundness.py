"""The tests of `bethe.soundness`, for variables with many values."""

import jax.numpy as jnp
from jax import Array

from bethejax.bethe.soundness import HARMLESS, is_sound
from bethejax.kernels import Fields, as_field
from bethejax.settings import Number
from bethejax.values import rows
from bethejax.values.graph import ValueGraph
from bethejax.values.rows import is_never

# Two log weights this close count as equal.
TIED = 3e-4


@is_sound.register(ValueGraph)
def _is_sound(graph: ValueGraph, fields: Fields[Array], max_llr: Number | None) -> Array:
    h, edge = graph.masked(fields)
    u = as_field(graph.check_fields(edge))
    return ~(belief_in_limits(graph, edge, u, max_llr) > HARMLESS) & ~_is_blurred(graph, h, edge, u)


def is_firm(graph: ValueGraph, old: Array, new: Array) -> Array:
    """Whether no value moves fast enough to overtake the likeliest, unless they are tied already.

    A damped decoder may have a hundred such steps to go.
    """
    gaps = -graph.masked(Fields(new, graph.zero_edges())).bit
    return ((2 * gaps <= TIED) | (100 * abs(new - old) <= gaps)).all(0)


def belief_in_limits(graph: ValueGraph, edge: Array, u: Array, max_llr: Number | None) -> Array:
    """The most that a factor believes in an edge's clipped values.

    A limit only raises unlikely values, so it is harmless as long as that belief is small.
    """
    cap = jnp.inf if max_llr is None else max_llr
    cap = cap if graph.least_cap is None else jnp.maximum(cap, graph.least_cap)[None]
    limits = [jnp.full_like(h, x.floor(h.dtype)) for x, h in graph.by_family(edge)]
    limit = jnp.where(is_never(edge), rows.NEVER, graph.joined(limits))
    beliefs = rows.probabilities(graph.by_value(jnp.maximum(edge, limit) + u))
    is_raised = graph.by_value(edge <= (1 - HARMLESS) * jnp.maximum(limit, -cap / 2))
    return jnp.where(is_raised, beliefs, 0).sum(0).max(0, initial=0)


def _is_blurred(graph: ValueGraph, h: Array, edge: Array, u: Array) -> Array:
    """Whether log weights cancel that are so large that their rounding could move a marginal.

    That includes evidence that contradicts itself, where they are `NEVER`.
    """
    losses = []
    for family, own in graph.by_family(edge):
        logs = family.log_normalisers(2 * own)
        losses.append(jnp.broadcast_to(abs(logs) * len(logs) / (2 * own.shape[2]), own.shape))
    conflict = graph.by_value(graph.sum_at_bits(graph.joined(losses)))[:1]
    conflict += abs(rows.largest(graph.by_value(graph.posterior(u))))
    conflict += 0 if graph.is_code else abs(graph.levels)[None]
    error, h = 4 * jnp.finfo(h.dtype).eps * conflict, graph.by_value(h)
    is_rival = ~is_never(h) & (rows.numbers_like(h) != rows.first(h == rows.largest(h)))
    moved = jnp.where(is_rival, jnp.tanh(h + error) - jnp.tanh(h - error), 0)
    return ((moved > 2 * HARMLESS) | ~(conflict < -rows.NEVER / 1e3)).any((0, 1))

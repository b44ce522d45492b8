"""Whether fields that have come to rest mean what they say. Each test gives a flag for each frame.

Rest alone proves little. A clipped field rests wherever its limit holds it, and a small field
rests at 0 once rounding has lost it between two large ones.
"""

import jax.numpy as jnp
from jax import Array

from bethejax.bethe.energy import Energy, terms_of
from bethejax.factors import FactorGraph
from bethejax.factors.components import Components
from bethejax.factors.family import Tables, largest_for_gradient
from bethejax.kernels import CERTAIN, Fields, Graph, as_field
from bethejax.settings import Number

# A limit or rounding may move a mean by this much.
HARMLESS = 1e-3
# Rounding may move G by this share of 1 + |G|.
_HARMLESS_SHARE = 1e-4


def is_sound(graph: Graph, fields: Fields[Array], max_llr: Number | None) -> Array:
    """Whether neither a limit nor rounding decides a mean. `graph` is tempered, and has the cap."""
    return ~_is_strained(graph, fields, max_llr) & ~_is_blurred(graph, fields)


def _is_strained(graph: Graph, fields: Fields[Array], max_llr: Number | None) -> Array:
    """Whether a check or factor disagrees with a bit because the field between them is clipped.

    That is how evidence that contradicts itself shows, however wide the cap is.
    """
    edge = fields.edge
    cap = jnp.inf if max_llr is None else max_llr
    limit = graph.clip(jnp.full_like(edge, CERTAIN), cap)
    seen = edge
    if isinstance(graph, FactorGraph):
        is_clipped = graph.edges_of(lambda family: not isinstance(family, Tables | Components))
        if is_clipped is not None:
            largest = jnp.where(is_clipped, largest_for_gradient(edge.dtype), jnp.inf)
            limit, seen = jnp.minimum(limit, largest), jnp.clip(edge, -largest, largest)
    means = jnp.tanh(seen + as_field(graph.check_fields(edge)))
    gaps = jnp.abs(means - graph.to_edges(jnp.tanh(fields.bit)))
    # A field on its limit leaves the other value a weight of exp(-2 limit), which is no conflict.
    is_apart = gaps > HARMLESS + 8 * jnp.exp(-2 * limit)
    return (is_apart & (jnp.abs(edge) >= (1 - HARMLESS) * limit)).any(0)


def _is_blurred(graph: Graph, fields: Fields[Array]) -> Array:
    """Whether fields cancel at a bit that are so large that their rounding could move its mean."""
    h, edge = fields
    cancelled = graph.sum_at_bits(jnp.maximum(jnp.abs(edge) - graph.to_edges(jnp.abs(h)), 0))
    if isinstance(graph, FactorGraph):
        # A component code adds the price of an overruled field to the weights of all its words.
        is_shared = graph.edges_of(lambda family: isinstance(family, Components))
        if is_shared is not None:
            is_overruled = is_shared & ((edge < 0) != graph.to_edges(h < 0))
            cancelled += jnp.where(is_overruled, jnp.abs(edge), 0).max(0, keepdims=True)
    error = 4 * jnp.finfo(h.dtype).eps * cancelled
    return (jnp.tanh(h + error) - jnp.tanh(h - error) > 2 * HARMLESS).any(0)


def keeps_its_digits(energy: Energy, graph: Graph, fields: Fields[Array]) -> Array:
    """Whether G is more than the rounding of far larger terms that cancel."""
    terms = jnp.concatenate(terms_of(energy, graph, fields))
    error = jnp.finfo(terms.dtype).eps * jnp.abs(terms).max(0)
    return error <= _HARMLESS_SHARE * (1 + jnp.abs(terms.sum(0)))

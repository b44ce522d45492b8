"""The signs of a cap that is too tight, where factors or couplings bring strong fields.

The tests in `signs` read the channel's LLRs against the parity checks, and would miss those.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.bethe.soundness import HARMLESS
from bethejax.cap import signs
from bethejax.cap.at_fixed_points import sum_of_inputs
from bethejax.decoders import Decoder
from bethejax.factors import FactorGraph
from bethejax.factors.family import Tables, losses
from bethejax.kernels import CERTAIN, Graph
from bethejax.machinery import Batch, cap_of, compiled, tiles
from bethejax.machinery.resting import UntilRest
from bethejax.machinery.runs import Attempt
from bethejax.machinery.with_factors import WiredDecoder


def applies_to(decoder: Decoder) -> bool:
    """A channel's factors say no more than its LLRs would, so on a code `signs` will do."""
    if isinstance(decoder, WiredDecoder):
        return not all(family.is_on_air for family in decoder.wiring.families)
    return isinstance(decoder, UntilRest)


@compiled
def suspects(decoder: Decoder, batch: Batch, bits: Array, is_stuck: Array) -> Array:
    """The frames whose answer the cap may have decided."""
    decoder, batch = lax.stop_gradient((decoder, batch))
    graph, cap = tiles.one_tile(batch), cap_of(decoder)
    if isinstance(decoder, UntilRest):  # It stops no frame that strains against the cap.
        return is_stuck & (sum_of_inputs(decoder, graph) >= cap)
    whole = decoder.energy_in_use().tempered(graph)
    has_strong = signs.llr_sizes(graph).max(0) >= cap
    for family in _tables(whole):
        has_strong |= family.spreads().max() >= signs.doubtful_size(cap)
    return (is_stuck & has_strong) | (_largest_loss(whole, graph.sort_bits(bits.T)) >= cap)


@compiled
def wide_cap(decoder: Decoder, batch: Batch) -> Array:
    """A cap under which the decoder can overrule any LLR, and any allowed entry of a table."""
    decoder, batch = lax.stop_gradient((decoder, batch))
    graph = tiles.one_tile(batch)
    return jnp.maximum(signs.wide_cap(graph), 2 * sum_of_inputs(decoder, graph))


def judge(decoder: Decoder, graph: Graph, first: Attempt, wide: Attempt) -> tuple[Array, Array]:
    """Whether the wide run did better, and whether neither run has settled a strong conflict."""
    whole, size = decoder.energy_in_use().tempered(graph), signs.doubtful_size(cap_of(decoder))
    old, new = ((graph.sort_bits(bits.T), flag) for bits, flag in (first.word, wide.word))
    old_loss, new_loss = (_largest_loss(whole, bits) for bits in (old[0], new[0]))
    is_bold = jnp.maximum(old_loss, new_loss) >= size
    is_better = signs.is_likelier(decoder, graph, old, new) & is_bold
    if not isinstance(decoder, UntilRest):
        return is_better, jnp.zeros_like(is_better)
    moved = jnp.abs(jnp.tanh(first.result.llr / 2) - jnp.tanh(wide.result.llr / 2)).max(1)
    is_better |= ~wide.is_stuck & ((moved > HARMLESS) | decoder.needs().adaptive_cap)
    has_conflict = jnp.where(is_better, new[1] & (new_loss >= size), old[1] & (old_loss >= size))
    return is_better, wide.is_stuck & has_conflict


def _largest_loss(graph: Graph, bits: Array) -> Array:
    """The most that a word loses to one finite LLR, soft check or table."""
    each = [signs.overruled(graph, bits)]
    for family in _tables(graph):
        values = graph.unsort_bits(bits)[graph.wiring.members(family)]  # type: ignore[attr-defined]
        each.append(jax.vmap(functools.partial(losses, family, data=None), -1, -1)(values))
    sizes = jnp.concatenate(each)
    return jnp.where(sizes < CERTAIN, sizes, 0).max(0)


def _tables(graph: Graph) -> list[Tables]:
    return graph.wiring.tables if isinstance(graph, FactorGraph) else []

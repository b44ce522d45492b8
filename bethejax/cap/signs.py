"""The signs that the LLR cap may decide the answer for a frame.

A true LLR of size L has the wrong sign with probability below exp(-L), so on ordinary input these
tests almost never fire. Quantised, scaled or overconfident LLRs set them off. They take a tile,
and give one answer for each frame.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from bethejax.codes import Layout
from bethejax.decoders import Decoder
from bethejax.kernels import CERTAIN, Field, Graph, any_in_checks, clip
from bethejax.machinery import cap_of
from bethejax.settings import Number

# Odds resolve an LLR to about 1e-7, which is too coarse for a frame with none above this.
FAINT_LLR = 1e-2
# Ordinary channels often give a wrong LLR of this size, so such an LLR is no sign of trouble.
ORDINARY_LLR = 6.0
# CCCP needs a cap of three times the LLRs to correct what BP does.
_HEADROOM = 4.0
PROBE_STEPS, PROBE_CAP = 8, 15.0


def _sizes(field: Array) -> Array:
    """Sizes of LLRs, with 0 for a certain one: no cap is meant to reach those."""
    return jnp.where(jnp.abs(field) < CERTAIN, 2 * jnp.abs(field), 0)


def llr_sizes(graph: Graph) -> Array:
    """The sizes of the finite LLRs: those of the bits, and then those of any soft checks."""
    return _sizes(graph.all_priors())


def wide_cap(graph: Graph) -> Array:
    """A cap under which the decoder can overrule any LLR."""
    return _HEADROOM * llr_sizes(graph).max(0)


def doubtful_size(cap: Number) -> Array:
    """From this size on, a wrong LLR may well be why a frame fails under `cap`."""
    return jnp.maximum(cap / 2, jnp.minimum(cap, ORDINARY_LLR))


def shortfall(layout: Layout) -> float:
    """How far below the cap an LLR may already be too large to overrule.

    If a check's other bits are all at the cap, its message is the cap less the logarithm of their
    number. A bit with one check hears no more than that. Up to degree 4 we neglect the loss.
    """
    degree = layout.check_degrees[-1]
    return math.log(degree - 1) if 1 in layout.bit_degrees and degree > 4 else 0.0


def must_overrule(graph: Graph, size: Number) -> Array:
    """Whether the channel's decisions violate a check whose LLRs all reach `size`."""
    is_weak = any_in_checks(graph.layout, 2 * jnp.abs(graph.theta) < size)
    is_violated = graph.odd_checks(graph.theta < 0)
    if graph.parity is not None:
        is_weak |= 2 * jnp.abs(graph.parity) < size
        is_violated ^= graph.parity < 0
    return (is_violated & ~is_weak).any(0)


def holds_out(graph: Graph, cap: Number) -> Array:
    """Whether the checks contradict an LLR beyond the cap, almost as strongly as the cap allows.

    A few steps of BP tell what the checks make of each bit.
    """

    def step(_: Array, edge: Field) -> Field:
        u = graph.check_fields(edge)
        return clip(graph.to_edges(graph.posterior(u)) - u, PROBE_CAP)

    edge = graph.to_edges(clip(graph.prior, PROBE_CAP))
    u = graph.check_fields(lax.fori_loop(0, PROBE_STEPS, step, edge))
    objection = -2 * jnp.sign(graph.theta) * graph.sum_at_bits(u)
    reach = cap - (graph.bit_degrees == 1) * shortfall(graph.layout)
    return ((_sizes(graph.theta) >= reach) & (objection >= 0.75 * reach)).any(0)


def is_improved(
    decoder: Decoder, graph: Graph, old: tuple[Array, Array], new: tuple[Array, Array]
) -> Array:
    """Whether a wider cap did better than the decoder's. Each run is (bits, is_codeword).

    A frame that oscillates may end well under any change, so the likelier codeword counts only if
    it overrules a large LLR.
    """
    is_bold = overruled(graph, new[0]).max(0) >= doubtful_size(cap_of(decoder))
    return is_likelier(decoder, graph, old, new) & is_bold


def is_likelier(
    decoder: Decoder, graph: Graph, old: tuple[Array, Array], new: tuple[Array, Array]
) -> Array:
    """Whether the new run has a codeword, and the old one none or a less likely one."""
    before, after = (decoder.energy_in_use().cost(graph, bits) for bits in (old[0], new[0]))
    return new[1] & (~old[1] | (after < before - 1e-5 * jnp.abs(before)))


def overruled(graph: Graph, bits: Array) -> Array:
    """The sizes of the LLRs that a word goes against, those of soft checks too, and 0 elsewhere."""
    word = jnp.concatenate([bits, graph.odd_checks(bits)]) if graph.is_soft else bits
    return jnp.where(word != (graph.all_priors() < 0), 2 * jnp.abs(graph.all_priors()), 0)

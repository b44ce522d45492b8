"""Notice the frames whose answer the LLR cap, or the rounding of odds, would decide.

A true LLR of size L has the wrong sign with probability below exp(-L), so on ordinary input these
tests almost never fire. Quantised, scaled or overconfident LLRs set them off. They take a tile,
and give one answer for each frame.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.codes.layout import Layout
from bethejax.decoders.contract import Decoder
from bethejax.kernels.graph import Graph
from bethejax.kernels.nodes import any_in_checks
from bethejax.kernels.odds import CERTAIN, Field, clip

# Odds resolve an LLR to about 1e-7, which is too coarse for a frame with none above this.
FAINT_LLR = 1e-2
# Channels often get an LLR of this size wrong, so it proves nothing against a larger cap.
ORDINARY_LLR = 6.0
# CCCP needs a cap of three times the LLRs to correct what BP does.
_HEADROOM = 4.0
_PROBE_STEPS, _PROBE_CAP = 8, 15.0


def _sizes(field: Array) -> Array:
    """Sizes of LLRs, with 0 for a certain one: no cap is meant to reach those."""
    return jnp.where(jnp.abs(field) < CERTAIN, 2 * jnp.abs(field), 0)


def largest_llr(graph: Graph) -> Array:
    """The largest finite LLR of a bit or a soft check."""
    largest = _sizes(graph.theta).max(0)
    return largest if graph.parity is None else jnp.maximum(largest, _sizes(graph.parity).max(0))


def total_llr(graph: Graph) -> Array:
    """The sum of the sizes of all finite LLRs."""
    total = _sizes(graph.theta).sum(0)
    return total if graph.parity is None else total + _sizes(graph.parity).sum(0)


def wide_cap(graph: Graph) -> Array:
    """A cap under which the decoder can overrule any LLR."""
    return _HEADROOM * largest_llr(graph)


def doubtful_size(cap: Any) -> Array:
    """From this size on, a wrong LLR may well be why a frame fails under `cap`."""
    return jnp.maximum(cap / 2, jnp.minimum(cap, ORDINARY_LLR))


def shortfall(layout: Layout) -> float:
    """How far below the cap an LLR may already be out of reach.

    A check whose other bits are all at the cap says the cap less the logarithm of their number,
    and a bit with one check hears no more than that. Up to degree 4 this is left aside.
    """
    degree = layout.check_degrees[-1]
    return math.log(degree - 1) if 1 in layout.bit_degrees and degree > 4 else 0.0


def must_overrule(graph: Graph, size: Any) -> Array:
    """Whether the channel's decisions violate a check whose LLRs all reach `size`."""
    is_weak = any_in_checks(graph.layout, 2 * jnp.abs(graph.theta) < size)
    if graph.parity is not None:
        is_weak |= 2 * jnp.abs(graph.parity) < size
    return (_violated(graph, graph.theta < 0) & ~is_weak).any(0)


def holds_out(graph: Graph, cap: Any) -> Array:
    """Whether an LLR out of reach stands against checks that object almost as loudly as they can.

    Some steps of BP tell what the checks make of each bit.
    """

    def step(_: Array, edge: Field) -> Field:
        u = graph.check_fields(edge)
        return clip(graph.to_edges(graph.posterior(u)) - u, _PROBE_CAP)

    edge = graph.to_edges(clip(graph.prior, _PROBE_CAP))
    u = graph.check_fields(lax.fori_loop(0, _PROBE_STEPS, step, edge))
    objection = -2 * jnp.sign(graph.theta) * graph.sum_at_bits(u)
    reach = cap - (graph.bit_degrees == 1) * shortfall(graph.layout)
    return ((_sizes(graph.theta) >= reach) & (objection >= 0.75 * reach)).any(0)


def _violated(graph: Graph, bits: Array) -> Array:
    odd = graph.odd_checks(bits)
    return odd if graph.parity is None else odd ^ (graph.parity < 0)


def is_improved(
    decoder: Decoder, graph: Graph, old: tuple[Array, Array], new: tuple[Array, Array]
) -> Array:
    """Whether a wider cap did better than the decoder's. Each run is (bits, is_codeword).

    A frame that oscillates may end well under any change, so the likelier codeword counts only if
    it overrules a large LLR.
    """
    before, after = _overruled(graph, old[0]), _overruled(graph, new[0])
    is_likelier = after.sum(0) < (1 - 1e-5) * before.sum(0)
    if (energy := decoder.energy_in_use()).potential is not None:
        is_likelier = energy.cost(graph, new[0]) < energy.cost(graph, old[0])
    is_bold = after.max(0) >= doubtful_size(decoder.needs().max_llr)
    return new[1] & (~old[1] | is_likelier) & is_bold


def _overruled(graph: Graph, bits: Array) -> Array:
    """The size of each LLR that `bits` go against, the soft checks' after the bits'."""
    sizes = jnp.where(bits != (graph.theta < 0), 2 * jnp.abs(graph.theta), 0)
    if graph.parity is None or not graph.is_soft:
        return sizes
    return jnp.concatenate([sizes, jnp.where(_violated(graph, bits), 2 * jnp.abs(graph.parity), 0)])


def advice(enough: float) -> str:
    """The way out, with `enough` rounded up to two digits."""
    unit = 10 ** (np.floor(np.log10(max(enough, 1e-30))) - 1)
    return f"Use max_llr={np.ceil(enough / unit) * unit:g}, or adaptive_cap=True."

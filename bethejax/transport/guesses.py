"""Tell a code block of zeros that was received from one that the decoder only filled in.

A bit of which nothing is known is decided as 0, and the CRC of zeros is zero. So on that one
message a CRC proves nothing, and the LLRs must show that no other message fits them as well.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.codes import Layout
from bethejax.sharding import vary_like

# A smaller LLR tells nothing.
FAINT_LLR = 1e-3
# Zeros are refuted if over this share of the LLRs speak against them, far louder than noise would.
_MOST_WRONG, _LOUDER = 0.1, 3.0


def is_undetermined(
    layout: Layout, size: int, words: Array, llr: Array, received: Array | None
) -> Array:
    """For each word, whether the LLRs leave any of its first `size` bits open.

    `llr` is the decoder's output, and `received` its input if that is at hand.
    """
    is_decided = jnp.abs(llr) > FAINT_LLR
    is_known = is_decided if received is None else is_decided & (jnp.abs(received) > FAINT_LLR)
    # A decoder stops at a codeword, which the word of zeros may be before all its bits are decided.
    is_final = is_decided[..., :size].all(-1) | ~words.any(-1)
    return ~is_final | _after_peeling(layout, ~is_known)[..., :size].any(-1)


def refutes_zeros(llr: Array, blocks: Array, count: int) -> Array:
    """For each code block, whether zeros cannot have given its LLRs on the air.

    Noise without a signal lies among the inner points of QAM, and so reads as zeros in half of the
    bits. That can be enough to lead a decoder to zeros. `blocks` names the block of each LLR.
    """
    size = jnp.minimum(jnp.abs(llr), 100)
    each = size > FAINT_LLR, llr < -FAINT_LLR, size * (llr < 0), size * jax.nn.sigmoid(-size)
    sums = jnp.zeros_like(size, shape=(*llr.shape[:-1], count))
    heard, wrong, overruled, usual = (sums.at[..., blocks].add(x.astype(llr.dtype)) for x in each)
    return (wrong > _MOST_WRONG * heard) & (overruled > _LOUDER * usual)


def _after_peeling(layout: Layout, is_open: Array) -> Array:
    """The bits that stay unknown if each check with a single unknown bit solves for it."""
    checks, bits = jnp.asarray(layout.edge_checks()), layout.edge_bits
    bits = bits if layout.bit_order is None else layout.bit_order[bits]

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = carry[0]
        counts = jax.ops.segment_sum(rows[bits].astype(jnp.int32), checks, layout.num_checks)
        left = rows.at[bits].min(counts[checks] != 1)
        return left, (left != rows).any()

    rows = jnp.moveaxis(is_open, -1, 0)
    start = vary_like((rows, rows.any()), rows)
    return jnp.moveaxis(lax.while_loop(lambda carry: carry[1], peel, start)[0], 0, -1)

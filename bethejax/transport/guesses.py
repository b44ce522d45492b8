"""Tell a code block of zeros that was received from one that the decoder only filled in.

A bit of which nothing is known is decided as 0, and the CRC of zeros is zero. So on that one
message a CRC proves nothing, and the LLRs must show that no other message fits them as well.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.codes import Layout
from bethejax.sharding import vary_like

# A posterior LLR below this share of the largest, or of 1, is rounding and no decision.
_ROUNDING = 1e-5


def is_guess(layout: Layout, size: int, words: Array, llr: Array, received: Array | None) -> Array:
    """For each word, whether its first `size` bits are zeros that the LLRs do not bear out.

    `llr` is the decoder's output, and `received` its input if that is at hand.
    """
    is_blank, sizes = ~words[..., :size].any(-1), jnp.abs(llr)
    unit = jnp.minimum(sizes.max(-1, keepdims=True), 1)
    is_decided = sizes > jnp.maximum(_ROUNDING * unit, 1e-30)
    is_known = is_decided if received is None else is_decided & (received != 0)
    # A decoder stops at a codeword, which the word of zeros may be before all its bits are decided.
    is_final = is_decided[..., :size].all(-1) | ~words.any(-1)
    is_open = _after_peeling(layout, ~is_known & is_blank[..., None])
    return is_blank & (~is_final | is_open[..., :size].any(-1))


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

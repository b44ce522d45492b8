"""Judge finished frames against the words that were sent."""

import jax.numpy as jnp
from jax import Array, lax

from bethejax.decoders.contract import Decoder
from bethejax.drivers import caps, graphs
from bethejax.drivers.batch import cap_of
from bethejax.drivers.lanes import Outcome
from bethejax.kernels.odds import CERTAIN
from bethejax.results.tally import CAPPED, LIKELIER, NO_CODEWORD, WRONG_CODEWORD
from bethejax.sweeps.source import Source


def score(decoder: Decoder, source: Source, outcome: Outcome, sent: Array | None) -> Array:
    """Bit errors, verdict and steps of each frame."""
    counted = source.counted
    if counted is not None:
        counted = graphs.sort(counted, source.code.layout.bit_order)
    is_wrong = outcome.bits if sent is None else outcome.bits ^ sent
    errors = (is_wrong if counted is None else is_wrong & counted[None]).sum(1, dtype=jnp.int32)

    def judge() -> Array:
        gains = jnp.where(is_wrong, jnp.where(outcome.bits, -outcome.theta, outcome.theta), 0)
        # On a discrete channel words tie, and rounding must not break the tie.
        is_likelier = gains.sum(1) > 1e-5 * jnp.abs(gains).sum(1)
        verdict = jnp.where(is_likelier, LIKELIER, WRONG_CODEWORD)
        verdict = jnp.where(outcome.is_codeword, verdict, NO_CODEWORD)
        if (cap := cap_of(decoder)) is not None:
            # A wrong LLR beyond the cap was left standing, and the channel is not just noisy.
            is_flat = (2 * jnp.abs(outcome.theta) >= cap.max_llr).mean(1) > 0.9
            least = jnp.where(is_flat, cap.max_llr, jnp.maximum(cap.max_llr, caps.ORDINARY_LLR))
            is_capped = (
                (2 * gains.max(1) >= least) & (2 * gains.max(1) < CERTAIN) & (verdict != LIKELIER)
            )
            verdict += jnp.where(cap.adaptive_cap, 0, CAPPED * is_capped)
        return verdict.astype(jnp.int32)

    verdict = lax.cond((errors > 0).any(), judge, lambda: jnp.zeros_like(errors))
    return jnp.stack([errors, verdict, outcome.steps], 1)

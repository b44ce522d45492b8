"""Judge finished frames against the words that were sent."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.bethe import potentials
from bethejax.bethe.energy import Energy
from bethejax.cap import signs
from bethejax.channels.linear import LinearGaussian
from bethejax.decoders.contract import Decoder
from bethejax.kernels.odds import CERTAIN
from bethejax.machinery import tiles
from bethejax.machinery.batch import cap_of
from bethejax.machinery.lanes import Outcome
from bethejax.results.tally import CAPPED, LIKELIER, NO_CODEWORD, WRONG_CODEWORD
from bethejax.sweeps.source import Source


def score(decoder: Decoder, source: Source, outcome: Outcome, sent: Array | None) -> Array:
    """Bit errors, verdict and steps of each frame."""
    counted = source.counted
    if counted is not None:
        counted = tiles.sort(counted, source.code.layout.bit_order)
    is_wrong = outcome.bits if sent is None else outcome.bits ^ sent
    errors = (is_wrong if counted is None else is_wrong & counted[None]).sum(1, dtype=jnp.int32)

    def judge() -> Array:
        gains = jnp.where(is_wrong, jnp.where(outcome.bits, -outcome.theta, outcome.theta), 0)
        # On a discrete channel words tie, and rounding must not break the tie.
        gain, rounding = gains.sum(1), 1e-5 * jnp.abs(gains).sum(1)
        if (energy := _judge(decoder, source)).potential is not None:
            ours, truth = _potentials(energy, source, outcome, outcome.bits ^ is_wrong)
            gain, rounding = gain + (truth - ours) / 2, rounding + 1e-6 * jnp.abs(truth)
        is_likelier = gain > rounding
        verdict = jnp.where(is_likelier, LIKELIER, WRONG_CODEWORD)
        verdict = jnp.where(outcome.is_codeword, verdict, NO_CODEWORD)
        if (cap := cap_of(decoder)) is not None:
            # A wrong LLR beyond the cap was left standing, and the channel is not just noisy.
            is_flat = (2 * jnp.abs(outcome.theta) >= cap.max_llr).mean(1) > 0.9
            reach = cap.max_llr - signs.shortfall(source.code.layout)
            least = jnp.where(is_flat, cap.max_llr, jnp.maximum(reach, signs.ORDINARY_LLR))
            is_capped = (
                (2 * gains.max(1) >= least) & (2 * gains.max(1) < CERTAIN) & (verdict != LIKELIER)
            )
            verdict += jnp.where(cap.adaptive_cap, 0, CAPPED * is_capped)
        return verdict.astype(jnp.int32)

    verdict = lax.cond((errors > 0).any(), judge, lambda: jnp.zeros_like(errors))
    return jnp.stack([errors, verdict, outcome.steps], 1)


def _judge(decoder: Decoder, source: Source) -> Energy:
    """The decoder's energy, unless the channel knows the true likelihood."""
    if isinstance(channel := source.channel.function, LinearGaussian):
        return Energy(potential=channel.potential)
    return decoder.energy_in_use()


def _potentials(energy: Energy, source: Source, outcome: Outcome, sent: Array) -> list[Array]:
    """U of the decoded words, and of those sent."""
    potential, order = jax.vmap(potentials.of_one_frame(energy)), source.code.layout.bit_order
    return [
        potential(1 - 2 * tiles.unsort(bits, order).astype(jnp.float32), outcome.data)
        for bits in (outcome.bits, sent)
    ]

"""Judge finished frames against the words that were sent."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.bethe import Energy, potentials
from bethejax.channels import LinearGaussian
from bethejax.decoders import Decoder
from bethejax.drivers.decode import Decoded
from bethejax.engines.xla.lanes import Outcome
from bethejax.kernels import count_each
from bethejax.machinery import Batch, tiles
from bethejax.results import CAPPED, LIKELIER, NO_CODEWORD, WRONG_CODEWORD
from bethejax.sweeps.capped import is_capped_error, second_tries
from bethejax.sweeps.engine import Engine, Piece
from bethejax.sweeps.source import Source


def score(
    decoder: Decoder,
    source: Source,
    outcome: Outcome,
    sent: Array | None,
    theta: Array,
    order: Array | None,
    is_due: Array | bool = True,
) -> Array:
    """Bit errors, verdict and steps of each frame that is due. The bits come in this `order`."""
    counted = None if source.counted is None else tiles.sort(source.counted, order)
    is_wrong = outcome.bits if sent is None else outcome.bits ^ sent
    errors = is_due * count_each([is_wrong if counted is None else is_wrong & counted[None]])[0]

    def judge() -> Array:
        bits = is_wrong if sent is None else is_wrong ^ sent  # This spares a read of the lane.
        gains = jnp.where(is_wrong, jnp.where(bits, -theta, theta), 0)
        # On a discrete channel words tie, and rounding must not break the tie.
        gain, rounding = gains.sum(1), 1e-5 * jnp.abs(gains).sum(1)
        if (energy := _judge(decoder, source)).potential is not None:
            ours, truth = _potentials(energy, order, outcome, outcome.bits ^ is_wrong)
            gain, rounding = gain + (truth - ours) / 2, rounding + 1e-6 * jnp.abs(truth)
        is_likelier = gain > rounding
        verdict = jnp.where(is_likelier, LIKELIER, WRONG_CODEWORD)
        verdict = jnp.where(outcome.is_codeword, verdict, NO_CODEWORD)
        is_capped = is_capped_error(decoder, source.code.layout, theta, 2 * gains.max(1))
        verdict += CAPPED * (is_capped & (verdict != LIKELIER))
        return verdict.astype(jnp.int32)

    verdict = lax.cond((errors > 0).any(), judge, lambda: jnp.zeros_like(errors))
    return jnp.stack([errors, verdict, outcome.steps], 1)


@jax.jit
def score_decoded(
    decoder: Decoder,
    source: Source,
    batch: Batch,
    sent: Array | None,
    result: Decoded,
    is_due: Array,
) -> Array:
    """`score` for what `decode` has returned."""
    outcome = Outcome(
        result.bits == 1, result.llr, result.is_codeword, batch.data, result.steps, None
    )
    return score(
        decoder, source, outcome, None if sent is None else sent == 1, batch.llr / 2, None, is_due
    )


def revise(engine: Engine, piece: Piece, rows: np.ndarray, scores: np.ndarray) -> None:
    """Overwrite the scores of those of a watched piece's frames that get a second try."""
    for places, *tried, is_due in second_tries(engine, piece, rows, scores[:, 2]):
        new = score_decoded(engine.decoder, engine.source, *tried, is_due)
        scores[places] = np.asarray(new)[is_due]


def _judge(decoder: Decoder, source: Source) -> Energy:
    """The decoder's energy, unless the channel knows the true likelihood."""
    if isinstance(channel := source.channel.function, LinearGaussian):
        return Energy(potential=channel.potential)
    return decoder.energy_in_use()


def _potentials(energy: Energy, order: Array | None, outcome: Outcome, sent: Array) -> list[Array]:
    """U of the decoded words, and of those sent."""
    potential = jax.vmap(potentials.of_one_frame(energy))
    return [
        potential(1 - 2 * tiles.unsort(bits, order).astype(jnp.float32), outcome.data)
        for bits in (outcome.bits, sent)
    ]

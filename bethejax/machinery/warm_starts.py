"""Keep a warm start from deciding a frame against its LLRs.

Once messages have grown around a codeword, they hold it against almost any channel. `decode` would
return that word after one step, although the new LLRs speak for another.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bethejax.cap import screening
from bethejax.decoders.contract import Decoder
from bethejax.kernels import moves
from bethejax.machinery import batch as batches
from bethejax.machinery import tiles
from bethejax.machinery.batch import Batch
from bethejax.pytree import replace

_DEVIATIONS = 3


def with_cold_retry(run: Callable[[Batch], Any], decoder: Decoder, batch: Batch) -> Any:
    """`run(batch)`. An implausible answer gives way to a likelier codeword from a cold start."""
    warm = run(batch)
    if batch.start is None or 0 in batch.shape:
        return warm
    is_doubtful = _is_implausible(batch.llr, warm.bits)

    def retry() -> Any:
        cold = replace(batch, start=None, llr=jnp.broadcast_to(batch.llr, warm.llr.shape))
        return _likelier(decoder, cold, warm, run(cold), is_doubtful)

    return screening.if_any(is_doubtful, retry, warm)


@jax.jit
def _is_implausible(llr: Array, bits: Array) -> Array:
    """Whether the word goes against far more of the LLRs than the word sent would."""
    llr = jnp.broadcast_to(llr, bits.shape)
    size = jnp.minimum(jnp.abs(llr), 100)
    is_wrong = jax.nn.sigmoid(-size)  # the chance that an LLR of this size has the wrong sign
    mean, variance = (size * is_wrong).sum(-1), (size**2 * is_wrong * (1 - is_wrong)).sum(-1)
    overruled = jnp.where((bits == 1) != (llr < 0), size, 0).sum(-1)
    return overruled > mean + _DEVIATIONS * jnp.sqrt(variance)


@jax.jit
def _likelier(decoder: Decoder, batch: Batch, warm: Any, cold: Any, is_doubtful: Array) -> Any:
    shape, batch = batch.shape, batch.flat()
    warm, cold = batches.flatten((warm, cold), shape, len(shape))
    graph, energy = tiles.frames_last(tiles.to_rows(batch)), decoder.energy_in_use()
    before, after = (
        energy.cost(graph, tiles.sort(x.bits, batch.code.layout.bit_order).T == 1)
        for x in (warm, cold)
    )
    is_taken = is_doubtful.ravel() & cold.is_codeword & (~warm.is_codeword | (after < before))
    chosen = tiles.frames_first(moves.where(is_taken, *tiles.frames_last((cold, warm))))
    return batches.unflatten(chosen, shape)

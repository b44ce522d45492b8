"""Keep a warm start from deciding a frame against its LLRs.

Once messages have grown around a codeword, they hold it against almost any channel. `decode` would
return that word after one step, although the new LLRs speak for another.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bethejax.aliases import PyTree
from bethejax.decoders import Decoder
from bethejax.machinery import tiles
from bethejax.machinery.batch import Batch, if_any, select
from bethejax.machinery.compiling import compiled
from bethejax.machinery.runs import Driver, Run, wrapper
from bethejax.pytree import replace

_DEVIATIONS = 3


@wrapper
def with_cold_retry(driver: Driver, run: Run, batch: Batch) -> PyTree:
    """Let an implausible answer from a warm start give way to a likelier one from a cold start."""
    warm = driver(run, batch)
    if batch.start is None:
        return warm
    is_doubtful = _is_implausible(batch.llr, warm.bits)

    def retry() -> PyTree:
        cold = replace(batch.filled(), start=None)
        return _likelier(run.decoder, cold, warm, driver(run, cold), is_doubtful)

    return if_any(is_doubtful, retry, warm)


@jax.jit
def _is_implausible(llr: Array, bits: Array) -> Array:
    """Whether the word goes against far more of the LLRs than the word sent would."""
    llr = jnp.broadcast_to(llr, bits.shape)
    size = jnp.minimum(jnp.abs(llr), 100)
    is_wrong = jax.nn.sigmoid(-size)  # the chance that an LLR of this size has the wrong sign
    mean, variance = (size * is_wrong).sum(-1), (size**2 * is_wrong * (1 - is_wrong)).sum(-1)
    overruled = jnp.where((bits == 1) != (llr < 0), size, 0).sum(-1)
    return overruled > mean + _DEVIATIONS * jnp.sqrt(variance)


@compiled
def _likelier(decoder: Decoder, batch: Batch, warm: PyTree, cold: PyTree, doubts: Array) -> PyTree:
    graph, energy = tiles.one_tile(batch), decoder.energy_in_use()
    before, after = (energy.cost(graph, graph.sort_bits(x.bits.T == 1)) for x in (warm, cold))
    return select(doubts & cold.is_codeword & (~warm.is_codeword | (after < before)), cold, warm)

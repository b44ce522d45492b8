"""Fit the fault rates of a quantum memory to its recorded shots."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import ArrayLike

from bethejax.decoders import BP
from bethejax.drivers.energies import lagrangian
from bethejax.drivers.unroll import unroll
from bethejax.errors import InputError, whole_number
from bethejax.pytree import replace
from bethejax.quantum.models import ErrorModel

_BP, _STEPS = BP(damping=0.3), 30


def fit_priors(
    model: ErrorModel, shots: ArrayLike, *, updates: int = 200, batch_size: int = 256
) -> ErrorModel:
    """The model with priors that make these shots likelier. It needs no labels.

    At BP's fixed point, -G is Bethe's estimate of a syndrome's log-likelihood, up to the priors'
    normalisation. Adam climbs it. It moves no prior's odds by more than a factor of 100.

    Args:
        model: where to start.
        shots: detection events, shape (..., num_detectors). They are taken in turn, and again.
        updates: steps of the optimiser.
        batch_size: shots for each of them.
    """
    syndromes = np.asarray(model.syndromes(shots)).reshape(-1, model.code.num_checks)
    if not len(syndromes):
        raise InputError("fit_priors needs at least one shot")
    updates, size = whole_number("updates", updates), whole_number("batch_size", batch_size)
    adam = optax.adam(optax.cosine_decay_schedule(0.15, updates))
    start = jnp.clip(jnp.asarray(model.llr), -80, 80)
    bounds = start - np.log(100), start + np.log(100)

    def loss(llr: Array, syndrome: Array) -> Array:
        # G is flat in the fields at a fixed point, so they need no derivative.
        still = jax.lax.stop_gradient(llr)
        trace = unroll(_BP, model.code, still, _STEPS, syndrome=syndrome, last_only=True)
        energy = lagrangian(model.code, llr, trace.fields, syndrome=syndrome)
        return energy.mean() + jnp.logaddexp(llr / 2, -llr / 2).sum()

    @jax.jit
    def update(llr: Array, memory: optax.OptState, syndrome: Array) -> tuple[Array, optax.OptState]:
        change, memory = adam.update(jax.grad(loss)(llr, syndrome), memory)
        return jnp.clip(optax.apply_updates(llr, change), *bounds), memory

    llr, memory = start, adam.init(start)
    for first in range(0, updates * size, size):
        some = syndromes.take(range(first, first + size), 0, mode="wrap")
        llr, memory = update(llr, memory, some)
    return replace(model, llr=np.where(np.isfinite(model.llr), llr, model.llr))

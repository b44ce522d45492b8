"""Choose the degrees of a long code by gradient ascent on its threshold."""

from __future__ import annotations

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from bethejax.aliases import PyTree
from bethejax.channels import Channel, awgn
from bethejax.codes import Degrees, nodes_per_edge
from bethejax.errors import InputError, whole_number
from bethejax.thresholds import fixed_entropy
from bethejax.thresholds.densities import algebra_for, dot
from bethejax.thresholds.search import shannon_limit

_SAMPLES, _STEPS = 40, 8
# A degree that the start lacks gets this share, and one that ends below it is dropped.
_FAINT = 3e-3


def design_degrees(
    start: Degrees,
    max_degree: int,
    channel: Channel | str = awgn,
    *,
    updates: int = 600,
    optimizer: optax.GradientTransformation | None = None,
) -> Degrees:
    """Raise the BP threshold at the rate of `start`, with bits of degree 2 to `max_degree`.

    A good ensemble nearly stalls in several places at once. So this climbs a soft minimum over all
    of them, with the limit of stability as one more. The checks get the two neighbouring degrees
    that keep the rate. `peg` takes the result.

    Args:
        start: such as `Degrees(3, 6)`.
        max_degree: of the bits.
        channel: `awgn`, `bsc` or `bec`, or its name.
        updates: steps of the optimiser.
        optimizer: for the logarithms of the fractions. By default Adam from 0.1, with cosine decay.
    """
    if not isinstance(start, Degrees):
        raise InputError(f"start must be Degrees, such as Degrees(3, 6), not {start!r}")
    largest, updates = (
        whole_number("max_degree", max_degree, 3, 200),
        whole_number("updates", updates),
    )
    choices, rate, algebra = range(2, largest + 1), float(start.rate), algebra_for(channel)
    if not set(start.bits) <= set(choices):
        raise InputError(f"the start must have bits of degree 2 to {largest} only")
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, updates, 0.02), b2=0.99)

    limit = shannon_limit(algebra, rate)
    worst = algebra.channel(limit)
    doubts = dot(worst, algebra.measure) * jnp.linspace(0.1, 0.99, _SAMPLES) ** 1.5

    def degrees_at(logits: Array) -> Degrees:
        bits = dict(zip(choices, jax.nn.softmax(logits), strict=True))
        return Degrees(bits, _checks_for(bits, rate, jnp))

    def loss(
        logits: Array, state: fixed_entropy.State, softness: Array
    ) -> tuple[Array, fixed_entropy.State]:
        degrees = degrees_at(logits)
        state = fixed_entropy.settle(algebra, degrees, doubts, state, _STEPS)
        levels = jnp.append(state[1], fixed_entropy.unstable_noise(algebra, degrees)) / limit
        return softness * jax.nn.logsumexp(-levels / softness), state

    def update(carry: PyTree, softness: Array) -> tuple[PyTree, None]:
        logits, memory, state = carry
        (value, state), slope = jax.value_and_grad(loss, has_aux=True)(logits, state, softness)
        change, memory = optax.with_extra_args_support(optimizer).update(
            slope, memory, logits, value=value
        )
        return (logits + change, memory, state), None

    @jax.jit
    def climb(logits: Array) -> Array:
        state = jnp.tile(worst, (_SAMPLES, 1, 1)), jnp.full_like(doubts, limit)
        state = fixed_entropy.settle(algebra, degrees_at(logits), doubts, state, 50)
        softness = jnp.geomspace(5e-3, 1e-4, updates)
        return lax.scan(update, (logits, optimizer.init(logits), state), softness)[0][0]

    logits = jnp.log(jnp.array([start.bits.get(degree, 0.0) + 10 * _FAINT for degree in choices]))
    shares = np.asarray(jax.nn.softmax(climb(logits)), float)
    if not np.isfinite(shares).all():
        raise FloatingPointError("the design diverged: give the optimiser a lower rate")
    shares = np.where(shares < _FAINT, 0, shares)
    bits = {degree: x for degree, x in zip(choices, shares / shares.sum(), strict=True) if x}
    return Degrees(bits, {degree: x for degree, x in _checks_for(bits, rate, np).items() if x})


def _checks_for(bits: dict[int, Any], rate: float, library: ModuleType) -> dict[int, Any]:
    """Zero but for two neighbouring degrees, in a list that covers any mean of the bits."""
    least, most = (degree / (1 - rate) for degree in (min(bits), max(bits)))
    degrees = np.arange(max(math.floor(least), 2), math.ceil(most) + 1)
    wanted = (1 - rate) * nodes_per_edge(bits)
    beyond = library.clip((1 / degrees[:-1] - wanted) / -np.diff(1 / degrees), 0, 1)
    return dict(zip(degrees.tolist(), -library.diff(beyond, prepend=1, append=0), strict=True))

"""Sums over the states of a table of log weights, right at any size.

A table is [state, factor, frame], with its first slot as the highest bit of a state. The weights
of a slot's two values are [value, factor, frame].
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.kernels import CERTAIN, stage
from bethejax.kernels.float_bits import decay, larger, log_one_plus, smaller

Weights = Array | tuple[Array, Array]

# The logarithm of 0. It is finite, so that no difference or product with it is NaN.
NEVER = -2 * CERTAIN


@jax.custom_jvp
def log_add(a: Array, b: Array) -> Array:
    """`jnp.logaddexp` for finite numbers, in a quarter of its time."""
    correction = log_one_plus(decay(smaller(jnp.abs(a - b) / 2, 43)))
    return larger(a, b) + correction + 0 * a  # Adding 0 keeps a NaN.


# Each share has its own sigmoid. As 1 minus the other, a small one would lose all its digits.
log_add.defjvps(
    lambda change, _, a, b: change * jax.nn.sigmoid(a - b),
    lambda change, _, a, b: change * jax.nn.sigmoid(b - a),
)


@jax.jit(static_argnums=1)
def by_state(table: Array, slots: int) -> Array:
    """From the user's (factors, 2, ..., 2), or (2, ..., 2) for all."""
    flat = jnp.reshape(table, (-1, 2**slots)).T[..., None]
    return jnp.where(flat < NEVER, NEVER, flat)


def _without_first(table: Array, weights: Weights) -> Array:
    half = len(table) // 2
    return stage(lambda x, w: log_add(x[:half] + w[0][None], x[half:] + w[1][None]), table, weights)


def _without_last(table: Array, weights: Weights) -> Array:
    return stage(lambda x, w: log_add(x[0::2] + w[0][None], x[1::2] + w[1][None]), table, weights)


def log_normalisers(table: Array, weights: Sequence[Weights]) -> Array:
    """ln Z of each factor."""
    return functools.reduce(_without_first, weights, table)[0]


def messages(table: Array, fields: Array) -> Array:
    """u for fields of shape (factors, slots, frames).

    A slot's own field is left out of its sum and not divided out afterwards, so it may be certain.
    """

    def weights_of(slot: int, fields: Array) -> Weights:
        size = lax.stop_gradient(jnp.abs(h := fields[:, slot]))
        return h - size, -h - size

    weights = [
        stage(functools.partial(weights_of, slot), fields) for slot in range(fields.shape[1])
    ]
    each = [jnp.broadcast_to(u, fields[:, 0].shape) for u in _to_each_slot(table, weights)]
    return jnp.stack(each, 1)


def _to_each_slot(table: Array, weights: list[Weights]) -> list[Array]:
    """Sum out one half of the slots for the other, so that all messages cost a few sums."""
    if not (half := len(weights) // 2):
        return [stage(lambda x: jnp.clip((x[0] - x[1]) / 2, -CERTAIN, CERTAIN), table)]
    first = functools.reduce(_without_last, weights[half:][::-1], table)
    last = functools.reduce(_without_first, weights[:half], table)
    return _to_each_slot(first, weights[:half]) + _to_each_slot(last, weights[half:])

"""Sums over the states of a table of log weights, right at any size.

A table is [state, factor, frame], with its first slot as the highest bit of a state. The weights
of a slot's two values are [value, factor, frame].
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import Operands
from bethejax.kernels import CERTAIN, count_each, sign, stage
from bethejax.kernels.devices import unfolded
from bethejax.kernels.float_bits import decay, larger, log_one_plus, smaller
from bethejax.kernels.linear_maps import define_slopes

Weights = Array | tuple[Array, Array]
# How two log weights combine: `log_add` for sum-product, and the maximum for max-product.
Add = Callable[[Array, Array], Array]

# The logarithm of 0. It is finite, so that no difference or product with it is NaN.
NEVER = -2 * CERTAIN
# A state that lies this far below a factor's best is meant to be forbidden, as with a mask of -1e9.
MASKED = 0.999e6
# Smaller entries and fields leave enough digits as they are, which saves half of the time.
_LARGE = 32.0


@jax.custom_jvp
def log_add(a: Array, b: Array) -> Array:
    """`jnp.logaddexp` for finite numbers, in a quarter of its time."""
    correction = log_one_plus(decay(smaller(jnp.abs(a - b) / 2, 43)))
    return larger(a, b) + correction + 0 * a  # Adding 0 keeps a NaN.


# Each share has its own sigmoid. As 1 minus the other, a small one would lose all its digits.
define_slopes(
    log_add,
    lambda change, _, a, b: change * jax.nn.sigmoid(a - b),
    lambda change, _, a, b: change * jax.nn.sigmoid(b - a),
)


@jax.jit(static_argnums=1)
def by_state(table: Array, slots: int) -> Array:
    """From the user's (factors, 2, ..., 2), or (2, ..., 2) for all."""
    flat = jnp.reshape(unfolded(table), (-1, 2**slots)).T[..., None]
    return jnp.where(flat < NEVER, NEVER, flat)


def _without_first(table: Array, weights: Weights, add: Add = log_add) -> Array:
    half = len(table) // 2
    return stage(lambda x, w: add(x[:half] + w[0][None], x[half:] + w[1][None]), table, weights)


def _without_last(table: Array, weights: Weights, add: Add) -> Array:
    return stage(lambda x, w: add(x[0::2] + w[0][None], x[1::2] + w[1][None]), table, weights)


def log_normalisers(table: Array, weights: Sequence[Weights]) -> Array:
    """ln Z of each factor."""
    return functools.reduce(_without_first, weights, table)[0]


def log_normalisers_from(table: Array, fields: Array, spins: Array) -> Array:
    """ln Z of each factor, under log weights that are 0 where a bit has its value in `spins`."""
    level, best = _likeliest(table, fields)
    weights = [_weights(fields[:, at], own * fields[:, at]) for at, own in enumerate(best)]
    ahead = sum((own - spins[:, at]) * fields[:, at] for at, own in enumerate(best))
    return (level + ahead) + log_normalisers(table - level[None], weights)


def messages(table: Array, fields: Array, add: Add = log_add) -> Array:
    """u for fields of shape (factors, slots, frames).

    A slot's own field is left out of its sum and not divided out afterwards, so it may be certain.
    """

    def weights_of(slot: int, fields: Array, spin: Array | None) -> Weights:
        h = fields[:, slot]
        return _weights(h, lax.stop_gradient(jnp.abs(h) if spin is None else spin * h))

    def counted_from(table: Array, spins: Sequence[Array | None]) -> Array:
        weights = [
            stage(functools.partial(weights_of, at), fields, x) for at, x in enumerate(spins)
        ]
        each = _to_each_slot(table, weights, add)
        return jnp.stack([jnp.broadcast_to(u, fields[:, 0].shape) for u in each], 1)

    def with_large_ones() -> Array:
        level, best = _likeliest(table, fields)
        # The others count as they would alone, so that no frame's rounding depends on another.
        is_own = is_large_entry.any(0) | is_large_field.any(1)
        spins = [jnp.where(is_own, x, sign(fields[:, at])) for at, x in enumerate(best)]
        return counted_from(table - jnp.where(is_own, level, 0)[None], spins)

    is_large_entry = (jnp.abs(table) > _LARGE) & (table > NEVER)
    is_large_field = jnp.abs(fields) > _LARGE
    count = sum(count_each([x.ravel()] * 2)[0] for x in (is_large_entry, is_large_field))
    return lax.cond(
        count > 0, with_large_ones, lambda: counted_from(table, [None] * fields.shape[1])
    )


def _weights(field: Array, origin: Array) -> Weights:
    return field - origin, -field - origin


def _likeliest(table: Array, fields: Array) -> tuple[Array, list[Array]]:
    """The entry and the spins of each factor's likeliest state.

    We count all log weights from that state. Those that matter are then small, and keep their
    digits beside entries and fields of any size.
    """

    def without_first(rows: tuple[Array, ...], h: Array) -> tuple[Array, ...]:
        (zero, one), *others = (jnp.split(x, 2) for x in rows)
        zero, one = zero + smaller(2 * h, 0)[None], one + smaller(-2 * h, 0)[None]
        return tuple(jnp.where(one > zero, b, a) for a, b in [(zero, one), *others])

    table, fields = lax.stop_gradient((table, fields))
    states, slots = np.arange(len(table), dtype=np.int32)[:, None, None], fields.shape[1]
    rows: Operands = table, table, states
    for slot in range(slots):
        rows = stage(without_first, rows, fields[:, slot])
    spins = [1 - 2 * (rows[2][0] >> shift & 1) for shift in reversed(range(slots))]
    return rows[1][0], [x.astype(fields.dtype) for x in spins]


def _to_each_slot(table: Array, weights: list[Weights], add: Add) -> list[Array]:
    """Sum out one half of the slots for the other, so that all messages cost a few sums."""
    if not (half := len(weights) // 2):
        return [stage(lambda x: jnp.clip((x[0] - x[1]) / 2, -CERTAIN, CERTAIN), table)]
    first = functools.reduce(functools.partial(_without_last, add=add), weights[half:][::-1], table)
    last = functools.reduce(functools.partial(_without_first, add=add), weights[:half], table)
    return _to_each_slot(first, weights[:half], add) + _to_each_slot(last, weights[half:], add)

"""Arithmetic on variables with q values, which have a row for each.

A tile holds all rows of value 0, then all of value 1, and so on. So an array of (rows, frames) is
also one of (q, nodes, frames), whatever its nodes are, and the functions here take that form.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.aliases import Operands
from bethejax.kernels import stage
from bethejax.kernels.float_bits import decay, half_log_ratio
from bethejax.kernels.linear_maps import define_slopes

# Stands for -inf in the rows of impossible values. Sums of millions of it stay finite.
NEVER = -1e24


def is_never(rows: Array) -> Array:
    return rows < NEVER / 1e3


def by_value(rows: Array, size: int) -> Array:
    """From (..., rows, frames) to (q, ..., nodes, frames)."""
    *slots, count, frames = rows.shape
    return jnp.moveaxis(rows.reshape(*slots, size, count // size, frames), -3, 0)


def as_rows(values: Array) -> Array:
    """Undo `by_value`."""
    size, *slots, count, frames = values.shape
    return jnp.moveaxis(values, 0, -3).reshape(*slots, size * count, frames)


@jax.custom_jvp
def exp(x: Array) -> Array:
    """For x up to 0. This and `log` are faster than XLA's, and good to 2e-7."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    return jnp.where(x >= -85, decay(x / -2), x - x)  # The difference keeps a NaN.


@jax.custom_jvp
def log(x: Array) -> Array:
    """For a normal positive x."""
    above, below = half_log_ratio(jnp.ones_like(x), x, 0 * x)
    return -2 * above / below


define_slopes(exp, lambda change, value, _: change * value)
define_slopes(log, lambda change, _, x: change / x)


def flatly(function: Callable[[Array], Array], values: Array) -> Array:
    """`function` of a matrix (q, all else) in memory. Only on those are XLA's CPU kernels fast."""
    flat = stage(function, values.reshape(len(values), math.prod(values.shape[1:])))
    return flat.reshape(len(flat), *values.shape[1:])


def _over_values(pair: Callable[..., Array], whole: Callable[..., Array], values: Array) -> Array:
    if len(values) > 16:
        return flatly(lambda x: whole(x, 0, keepdims=True), values)
    return flatly(lambda x: functools.reduce(pair, x)[None], values)


largest = functools.partial(_over_values, jnp.maximum, jnp.max)
smallest = functools.partial(_over_values, jnp.minimum, jnp.min)
total = functools.partial(_over_values, jnp.add, jnp.sum)


def normalised(values: Array, floor: Array | None = None) -> Array:
    """With 0 for the likeliest value, and no possible one below each frame's `floor`."""

    def of_matrix(flat: Array) -> Array:
        found = flat - largest(flat)
        if floor is not None:
            least = floor if floor.size == 1 else jnp.broadcast_to(floor, values.shape[1:])
            found = jnp.where(found <= least.reshape(1, -1), least.reshape(1, -1), found)
        return jnp.where(is_never(flat), NEVER, found)

    return flatly(of_matrix, values)


def log_total(log_weights: Array) -> Array:
    top = lax.stop_gradient(largest(log_weights))
    return top + log(total(exp(log_weights - top)))


def log_probabilities(fields: Array) -> Array:
    """A field is half a log weight."""
    logs = 2 * (fields - lax.stop_gradient(largest(fields)))
    return logs - jnp.log(total(jnp.exp(logs)))


def numbers_like(values: Array) -> Array:
    """Each row's value."""
    return lax.broadcasted_iota(jnp.int32, (len(values),) + (1,) * (values.ndim - 1), 0)


def first(flags: Array) -> Array:
    """The lowest value with a flag, or the last if none has one."""
    return smallest(jnp.where(flags, numbers_like(flags), len(flags) - 1))


def certain_of(chosen: Array, size: int, dtype: jnp.dtype) -> Array:
    """Log weights that allow only these values."""
    numbers = lax.broadcasted_iota(chosen.dtype, (size,) + (1,) * chosen.ndim, 0)
    return jnp.where(numbers == chosen[None], 0, NEVER).astype(dtype)


# As for spins, the natural gradient divides a derivative that holds p by p. Both come from
# `sensitivity`, so the quotient is right however unlikely a value is.


def sensitivity(fields: Array) -> Array:
    """p, which stops falling before its square would underflow. 0 for an impossible value."""
    logs, floor = log_probabilities(fields), 0.4 * math.log(jnp.finfo(fields.dtype).tiny)
    return jnp.where(is_never(fields), 0, jnp.exp(jnp.where(logs < floor, floor, logs)))


@jax.custom_jvp
def probabilities(fields: Array) -> Array:
    return jnp.exp(log_probabilities(fields))


@probabilities.defjvp
def _probabilities_jvp(primals: Operands, tangents: Operands) -> tuple[Array, Array]:
    found, push = probabilities(*primals), 2 * sensitivity(*primals) * tangents[0]
    return found, push - found * push.sum(0, keepdims=True)


@jax.custom_jvp
def entropy(fields: Array) -> Array:
    """In nats."""
    return -total(probabilities(fields) * log_probabilities(fields))


@entropy.defjvp
def _entropy_jvp(primals: Operands, tangents: Operands) -> tuple[Array, Array]:
    change = jax.jvp(probabilities, primals, tangents)[1]
    return entropy(*primals), -(change * log_probabilities(*primals)).sum(0, keepdims=True)

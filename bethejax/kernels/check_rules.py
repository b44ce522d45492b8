"""What a check tells its bits. Arrays are [slot, check, frame].

`parity` is the field on the product of a check's spins: None for plain even checks, and
+-CERTAIN for hard ones. It acts as one more slot.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from bethejax.kernels.moves import stage
from bethejax.kernels.odds import CERTAIN, Field, Mean
from bethejax.kernels.symmetric import with_symmetric_jacobian

Combine = Callable[[Array, Array], Array]


def sign(field: Array) -> Array:
    """+1 or -1, never 0: then sign * field is analytic on each side, and derivatives at 0 hold."""
    return jnp.where(field < 0, -1, 1).astype(field.dtype)


def box_plus(first: Field, second: Field) -> Field:
    """atanh(tanh a * tanh b), exact at any size."""
    if isinstance(first, Mean):
        return Mean(first.value * second.value)
    a, b = sign(first) * first, sign(second) * second
    low, high = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    correction = jnp.log((1 + jnp.exp(-2 * (high + low))) / (1 + jnp.exp(-2 * (high - low))))
    return sign(first) * sign(second) * (low + correction / 2)


def box_sum(fields: Array) -> Array:
    """`box_plus` over all slots, by halves."""
    if len(fields) == 0:
        return jnp.full(fields.shape[1:], CERTAIN, fields.dtype)
    while (half := len(fields) // 2) > 0:
        fields = jnp.concatenate([box_plus(fields[:half], fields[-half:]), fields[half:-half]])
    return fields[0]


def certain_like(field: Field) -> Field:
    """The field that changes nothing in a check."""
    if isinstance(field, Mean):
        return Mean(jnp.ones_like(field.value))
    return jnp.full_like(field, CERTAIN)


def leave_one_out(combine: Combine, neutral: float, values: Array) -> Array:
    """For each slot, combine all the others. Nothing is divided out, so zeros are safe."""
    degree, rest = len(values), values.shape[1:]
    if degree <= 1:
        return jnp.full_like(values, neutral)
    if degree <= 8:
        slot = lax.broadcasted_iota(jnp.int32, (degree,) + (1,) * len(rest), 0)
        others = (
            jnp.where(slot <= k, values[k + 1][None], values[k][None]) for k in range(degree - 1)
        )
        return functools.reduce(combine, others)
    # That costs `degree` operations for each edge. Larger checks go by blocks.
    size = next((size for size in (4, 3, 5, 2) if degree % size == 0), 4)
    padding = jnp.full((-degree % size, *rest), neutral, values.dtype)
    blocks = jnp.concatenate([values, padding]).reshape(size, -1, *rest)
    totals = stage(lambda blocks: functools.reduce(combine, blocks), blocks)
    outside = stage(functools.partial(leave_one_out, combine, neutral), totals)
    return combine(leave_one_out(combine, neutral, blocks), outside[None]).reshape(-1, *rest)[
        :degree
    ]


@with_symmetric_jacobian
def _other_means(means: Array) -> Array:
    return leave_one_out(jnp.multiply, 1, means)


@with_symmetric_jacobian
def _other_doubts(doubts: Array) -> Array:
    return leave_one_out(lambda a, b: a * sign(b) + b * sign(a) - a * b, 0, doubts)


def sum_product(fields: Field, parity: Array | None) -> Field:
    """u = atanh of the product of tanh over the other slots.

    Odds take hard checks only, of degree 2 or more.
    """
    if isinstance(fields, Mean):
        product = _other_means(fields.value)
        return Mean(product if parity is None else product * sign(parity)[None])
    return _with_parity(_exact_sum_product, fields, parity)


def min_sum(fields: Array, parity: Array | None) -> Array:
    """u = the smallest size among the other slots, with the product of their signs."""

    def weakest(a: Array, b: Array) -> Array:
        size_a, size_b = sign(a) * a, sign(b) * b
        return jnp.where(size_a < size_b, sign(b) * a, sign(a) * b)

    return _with_parity(functools.partial(leave_one_out, weakest, CERTAIN), fields, parity)


def _with_parity(rule: Callable[[Array], Array], fields: Array, parity: Array | None) -> Array:
    if parity is not None:
        return rule(jnp.concatenate([fields, parity[None]]))[:-1]
    return rule(fields)


def _exact_sum_product(fields: Array) -> Array:
    """Work with the doubt 1 - |tanh h|, which keeps its digits where tanh h rounds to 1."""
    if len(fields) <= 1:
        return jnp.full_like(fields, CERTAIN)

    def doubt(fields: Array, lowered: Array) -> Array:
        size = sign(fields) * fields
        weight = jnp.exp(-2 * (lowered + (size - lax.stop_gradient(size))))
        return 2 * sign(fields) * weight / (1 + weight)

    lowered, lift = _lower(lax.stop_gradient(jnp.abs(fields)))
    others = stage(_other_doubts, doubt(fields, lowered))
    size = sign(others) * others
    return sign(others) * (lift - jnp.log(size / (2 - size)) / 2)


def _lower(sizes: Array) -> tuple[Array, Array]:
    """Shift large fields into the range of `exp`, and say what to add back to each result.

    Above `large`, exp(-2h) is below rounding: there a check is a soft minimum, which commutes with
    shifts, and a field that is `large` above another has no say against it.
    """
    large = -math.log(jnp.finfo(sizes.dtype).eps) / 2 + 0.5
    first = sizes.min(0, keepdims=True)
    is_first = sizes == first
    second = jnp.where(is_first, jnp.inf, sizes).min(0, keepdims=True)
    second = jnp.where(is_first.sum(0, keepdims=True, dtype=sizes.dtype) > 1, first, second)

    def lowered(size: Array) -> Array:
        shifted = (size - second) + jnp.minimum(second, 2 * large)
        return jnp.clip(shifted, jnp.minimum(size, large), 4 * large)

    return lowered(sizes), jnp.where(is_first, second - lowered(second), first - lowered(first))

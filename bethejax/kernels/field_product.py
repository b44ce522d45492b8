"""The sum-product rule on plain fields [slot, check, frame], right at any size.

With w = exp(-2|h|), the other slots of a check give its even and odd words weights E and O that
are sums of products of w, so nothing cancels, and |u| = log(E / O) / 2. That takes one exponential
and one logarithm for each edge.

Above a size `large`, w is below rounding. There a check is a soft minimum, which commutes with
shifts, and a field that is `large` above another has no say against it. So large fields are
lowered into the range of w, and what that takes off a result is added back.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.aliases import Operands
from bethejax.kernels.devices import in_this_shape, stage
from bethejax.kernels.float_bits import as_bits, decay, flipped, half_log_ratio, larger, smaller
from bethejax.kernels.leave_one_out import SMALL_DEGREE, leave_one_out, other_products, others
from bethejax.kernels.linear_maps import times_jacobian, with_its_rule
from bethejax.kernels.minima import two_smallest
from bethejax.kernels.odds import CERTAIN


def sum_product_of_fields(fields: Array) -> Array:
    """u = atanh of the product of tanh h over the other slots."""
    if len(fields) <= 1:
        return jnp.full_like(fields, CERTAIN)
    still = lax.stop_gradient(fields)
    base, lift = stage(_survey, still)
    weights = stage(lambda h, base: decay(_lowered(jnp.abs(h), base[None])), still, base)
    return _product(fields, weights, base, lift)


def _large(like: Array) -> float:
    return math.ceil(-math.log(jnp.finfo(like.dtype).eps)) / 2 + 0.5


def _lowered(size: Array, base: Array) -> Array:
    large = _large(size)
    return smaller(larger((size - base) + 2 * large, large), smaller(size, 4 * large))


def _survey(fields: Array) -> tuple[Array, Array]:
    """For each check, the size from which to lower its fields, and how far the smallest is lowered.

    The first is its second smallest size, but at least 2 `large`. The second carries its sign.
    """
    first, second, sign = two_smallest(fields)
    base = larger(second, 2 * _large(fields))
    return base, flipped(first - _lowered(first, base), sign)


def _even_and_odd(weights: Array, by_gather: bool = False) -> tuple[Array, Array]:
    """E and O of the other slots, up to a common factor."""
    if len(weights) > SMALL_DEGREE:  # E might overflow here, so we combine 1 - |tanh h|.
        odd = leave_one_out(lambda a, b: a + b * (1 - a), 0, 2 * weights / (1 + weights))
        return 1 - odd / 2, odd / 2
    rows = others(weights, by_gather)
    even, odd = jnp.ones((), weights.dtype), next(rows)
    for row in rows:
        even, odd = even + odd * row, odd + even * row
    return even, odd


@jax.custom_jvp
def _product(fields: Array, weights: Array, base: Array, lift: Array) -> Array:
    even, odd = _even_and_odd(weights, by_gather=True)
    is_smallest = weights > odd
    back = jnp.where(is_smallest, base[None] - 2 * _large(fields), jnp.abs(lift)[None])
    above, below = half_log_ratio(even, odd, back + 0 * fields)  # Adding 0 keeps a NaN.
    # The division comes last. XLA then computes all this once, and fuses it with a lone reader.
    return in_this_shape(flipped(above, as_bits(fields) ^ as_bits(lift)[None]) / below)


@_product.defjvp
def _product_jvp(primals: Operands, tangents: Operands) -> tuple[Array, Array]:
    """du = cosh²u · (the Jacobian of the product of means) · sech²h dh, at the lowered fields."""
    fields, weights, *_ = primals
    sign = jnp.where(fields < 0, -1, 1).astype(fields.dtype)
    weights = with_its_rule(_following, weights, sign * fields)
    even, odd = _even_and_odd(weights)
    means = sign * (1 - weights) / (1 + weights)
    # In this order reverse mode ends on the division, and stores nothing but its result.
    change = times_jacobian(other_products, means, tangents[0] / (1 + weights) ** 2 * (4 * weights))
    return with_its_rule(_product, *primals), change * ((even + odd) ** 2 / (4 * even * odd))


@jax.custom_jvp
def _following(weights: Array, sizes: Array) -> Array:
    """Return `weights`, but differentiate as exp(-2 sizes). Second derivatives need that."""
    return weights


@_following.defjvp
def _following_jvp(primals: Operands, tangents: Operands) -> tuple[Array, Array]:
    weights = with_its_rule(_following, *primals)
    return weights, -2 * weights * tangents[1]

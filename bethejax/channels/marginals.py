"""The LLR of each bit of a label, from the logarithm of each label's weight.

A sum of weights is kept as the logarithm of its largest term, and its ratio to that term. So it is
exact at any SNR, and adding two sums takes one exponential.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bethejax.kernels.float_bits import decay, half_log_ratio, smaller
from bethejax.kernels.linear_maps import define_slopes


class _Sum(NamedTuple):
    level: Array
    ratio: Array


def llrs_of_labels(log_weights: Sequence[Array]) -> list[Array]:
    """For up to 256 labels, in the order of their numbers. The highest bit comes first."""
    if len(log_weights) == 2:
        return [log_weights[0] - log_weights[1]]
    return _llrs([_Sum(x, jnp.ones_like(x)) for x in log_weights])


def _llrs(sums: Sequence[_Sum]) -> list[Array]:
    """Each half of the bits shares the sums over the other half."""
    if len(sums) == 2:
        zero, one = sums
        return [zero.level - one.level + _log_ratio(zero.ratio, one.ratio)]
    size = 1 << len(sums).bit_length() // 2
    high = [_total(sums[first : first + size]) for first in range(0, len(sums), size)]
    return _llrs(high) + _llrs([_total(sums[first::size]) for first in range(size)])


def _total(sums: Sequence[_Sum]) -> _Sum:
    """Either side of each `where` is the same function, so derivatives are right at a tie too."""
    if len(sums) == 1:
        return sums[0]
    a, b = _total(sums[::2]), _total(sums[1::2])
    leads, gap = a.level > b.level, a.level - b.level
    share = _falling(jnp.where(leads, gap, -gap))
    ratio = jnp.where(leads, a.ratio + b.ratio * share, b.ratio + a.ratio * share)
    return _Sum(jnp.where(leads, a.level, b.level), ratio)


@jax.custom_jvp
def _falling(gap: Array) -> Array:
    """exp(-gap). Beyond the limit it is lost in any sum with 1."""
    return decay(smaller(0.5 * gap, 40))


@jax.custom_jvp
def _log_ratio(a: Array, b: Array) -> Array:
    above, below = half_log_ratio(a, b, jnp.zeros_like(a))
    return 2 * above / below


define_slopes(_falling, lambda change, value, _: -change * value)
define_slopes(_log_ratio, lambda change, _, a, b: change / a, lambda change, _, a, b: -change / b)

"""Fields held as odds, so that adding them multiplies and no loop needs `tanh` or `log`.

`Odds` has the operators of a field. An update rule written with them, `clip` and `as_field` runs
unchanged on plain arrays, which are right at any size, and on odds, which are faster but in
float32 cannot tell an LLR above `ODDS_LIMIT` from certainty.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from bethejax.aliases import Indices, Operands, PyTree
from bethejax.kernels.devices import contrast, is_native, limited, once
from bethejax.kernels.float_bits import larger, smaller
from bethejax.pytree import Frozen, moving_leaves
from bethejax.settings import Number

ODDS_LIMIT = 16.0
# Stands in for an infinite field: differences of two stay finite, and so do sums of millions.
CERTAIN = 1e30
# The largest field whose odds float32 holds with room to spare.
LARGEST_RATIO = 40.0
_SHIFT = 2.0**64


def certain(dtype: DTypeLike) -> float:
    """What fills an empty slot: `CERTAIN`, or the largest of an integer type."""
    return jnp.iinfo(dtype).max if jnp.issubdtype(dtype, jnp.integer) else CERTAIN


class Odds(Frozen):
    """A field h as two weights with up / down = exp(2h).

    Sums, differences and halves stay odds. Any other multiple is a plain array.
    """

    def weights(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def __add__(self, other: "Field") -> "Odds":
        if isinstance(other, Split):
            return other + self
        (up, down), (other_up, other_down) = self.weights(), as_odds(other).weights()
        return Pair(up * other_up, down * other_down)

    def __neg__(self) -> "Odds":
        return Pair(*self.weights()[::-1])

    def __sub__(self, other: "Field") -> "Odds":
        return self + -other

    def __radd__(self, other: Array) -> "Odds":
        return self + other if isinstance(self, Split) else as_odds(other) + self

    def __rsub__(self, other: Array) -> "Odds":
        return -self + other if isinstance(self, Split) else as_odds(other) - self

    def __mul__(self, factor: Array | float) -> Array:
        return as_field(self) * factor

    __rmul__ = __mul__

    def __truediv__(self, divisor: Array | float) -> "Field":
        if not isinstance(divisor, int | float) or divisor != 2:
            return as_field(self) / divisor
        up, down = self.weights()
        return Pair(up, jnp.sqrt(up * down))


Field: TypeAlias = Array | Odds
AnyField = TypeVar("AnyField", Array, Odds, Field)  # in a function that keeps the form


class Pair(Odds):
    """Both weights: the result of arithmetic, not yet divided out."""

    up: Array
    down: Array

    def weights(self) -> tuple[Array, Array]:
        return self.up, self.down


class Ratio(Odds):
    """exp(-2h): how bits store a field."""

    value: Array

    def weights(self) -> tuple[Array, Array]:
        return 1, self.value  # type: ignore[return-value]


class Mean(Odds):
    """tanh h: how edges store a field, because checks multiply these."""

    value: Array

    def weights(self) -> tuple[Array, Array]:
        return 1 + self.value, 1 - self.value


class Split(Odds):
    """A plain field, and odds that are still to be added to it. Bits store it without those.

    It stands in for `Ratio` under autodiff, where that would overflow.
    """

    field: Array
    rest: Odds | None = None

    def weights(self) -> tuple[Array, Array]:
        whole = as_odds(self.field)
        return (whole if self.rest is None else whole + self.rest).weights()

    def __add__(self, other: Field) -> Odds:
        if isinstance(other, Split) or not isinstance(other, Odds):
            return Split(self.field + as_field(other), self.rest)
        return Split(self.field, other if self.rest is None else self.rest + other)

    def __neg__(self) -> Odds:
        return Split(-self.field, self.rest and -self.rest)

    def __truediv__(self, divisor: Array | float) -> Field:
        if not isinstance(divisor, int | float) or divisor != 2:
            return as_field(self) / divisor
        return Split(self.field / 2, self.rest and self.rest / 2)  # type: ignore[arg-type]


def as_field(field: Field) -> Array:
    """A plain array, whatever the form."""
    if not isinstance(field, Odds):
        return field
    if isinstance(field, Split):
        return field.field if field.rest is None else field.field + as_field(field.rest)
    return -0.5 * jnp.log(for_bits(field).value)


def as_odds(field: Field) -> Odds:
    """Odds, whatever the form."""
    if isinstance(field, Odds):
        return field
    return Ratio(jnp.exp(-2 * limited(jnp.asarray(field), LARGEST_RATIO)))


def for_bits(field: Field) -> Any:
    """The form in which bits store `field`."""
    if isinstance(field, Split):
        return Split(as_field(field))
    if not isinstance(field, Pair | Mean):
        return field
    up, down = field.weights()
    return Ratio(down / up)


def is_negative(field: Field) -> Array:
    """The hard decision. A NaN decides 1, so that it never passes for the all-zero word."""
    if not isinstance(field, Odds):
        return ~(field >= 0)
    up, down = field.weights()
    return ~(up >= down)


def clip(field: AnyField, max_llr: Number) -> AnyField:
    """Limit a field to half of `max_llr` in size. Odds come back in the form for edges."""
    if not isinstance(field, Odds):
        cap = lax.broadcast_to_rank(jnp.minimum(max_llr / 2, CERTAIN), jnp.ndim(field))
        return _clipped_field(field, cap)
    up, down = field.weights()
    up, down = jnp.broadcast_arrays(up, down)
    return Mean(_clipped_mean(up.astype(jnp.float32), down.astype(jnp.float32), max_llr))


@jax.custom_jvp
def _clipped_field(field: Array, cap: Array) -> Array:
    return once(limited(field, cap))  # A check rule reads each edge several times.


# The derivatives use the result and not the argument, so reverse mode keeps one array fewer.
_clipped_field.defjvps(
    lambda change, new, _, cap: jnp.where(jnp.abs(new) < cap, change, 0),
    lambda change, new, _, cap: (
        jnp.where(jnp.abs(new) < cap, 0, jnp.sign(new)) * _rows(change, new)
    ),
)


def _rows(row: Array, like: Array) -> Array:
    """Repeat a row by a matrix product, whose transpose is faster than that of a broadcast."""
    if like.ndim != 2 or is_native():
        return row
    row = jnp.broadcast_to(row, (1, like.shape[1]))
    return jnp.dot(jnp.ones((len(like), 1), row.dtype), row, precision="highest")


@jax.custom_jvp
def _clipped_mean(up: Array, down: Array, max_llr: Array) -> Array:
    if is_native():
        most = contrast(jnp.exp(max_llr), jnp.float32(1))
        return smaller(larger(contrast(up, down), -most), most)
    # The division comes last because XLA stores a quotient, but repeats cheaper work for every
    # reader. A compare and select is one instruction; `jnp.clip` spends more on passing NaNs.
    most, least = up * jnp.exp(max_llr), up * jnp.exp(-max_llr)
    down = jnp.where(down < most, down, most)
    down = jnp.where(down > least, down, least)
    return contrast(up, down)


@functools.partial(_clipped_mean.defjvp, symbolic_zeros=True)
def _clipped_mean_jvp(primals: Operands, tangents: Operands) -> tuple[Array, Array]:
    """Each weight gets one factor. In reverse mode that takes fewer passes than the selects would.

    At the cap the slope is that of the rounded mean, so that rounding cancels when it is undone.
    """
    (up, down, max_llr), mean = primals, _clipped_mean(*primals)
    is_free = (down < up * jnp.exp(max_llr)) & (down > up * jnp.exp(-max_llr))
    slope = jnp.where(is_free, 2 / jnp.where(is_free, up + down, 1) ** 2, 0)
    at_cap = jnp.where(is_free, 0, jnp.where(mean < 0, -0.5, 0.5) * (1 - mean) * (1 + mean))
    slopes = slope * down, -slope * up, at_cap
    terms = (
        slopes[at] * (_rows(x, mean) if at == 2 else x) for at, x in moving_leaves(tangents).items()
    )
    return mean, functools.reduce(jnp.add, terms)


def add_rows(values: Array) -> Array:
    """Sum over the first axis. A short sum is written out, since XLA fuses no reduction."""
    return functools.reduce(jnp.add, values) if len(values) <= 16 else values.sum(0)


@jax.custom_jvp
def sum_as_field(means: Array) -> Array:
    """Σ atanh over the first axis, with a derivative that does not go through the product."""
    if len(means) > 7:
        return _sum_by_fives(means)
    return as_field(add_up([Mean(row) for row in means]))


def _sum_by_fives(means: Array) -> Array:
    """The product of five odds at the cap fits in float32, so five terms share one logarithm."""
    means = jnp.pad(means, [(0, -len(means) % 5)] + [(0, 0)] * (means.ndim - 1))
    fives = map(Mean, means.reshape(5, -1, *means.shape[1:]))
    return add_rows(as_field(functools.reduce(Odds.__add__, fives)))  # type: ignore[arg-type]


sum_as_field.defjvps(lambda change, _, means: add_rows(change / ((1 - means) * (1 + means))))


def prior_odds(theta: Array, degrees: Indices) -> Ratio:
    """The channel's fields as odds, for `add_up`.

    Six checks or more can overrule a field whose odds overflow. On such bits a factor of `_SHIFT`
    is left out of the largest odds, and `add_up` puts it back.
    """
    if (degrees > 5).any():
        is_shifted = (jnp.abs(theta) > LARGEST_RATIO) & (degrees > 5)
        theta = jnp.where(is_shifted, theta - jnp.sign(theta) * math.log(_SHIFT) / 2, theta)
    return Ratio(jnp.exp(-2 * theta))


def add_up(terms: Sequence[Odds], prior: Odds | None = None, theta: PyTree = None) -> Ratio:
    """The sum of up to 7 edge fields and of `theta` with its `prior_odds`, in the bits' form."""
    head = [] if prior is None else [prior]

    def product(factors: Sequence[Odds]) -> Ratio:
        return for_bits(functools.reduce(Odds.__add__, factors))

    # Five factors at the limit fit in float32. Two such products overflow only if the true result
    # does, but a third might have pulled it back, so longer sums go through logarithms.
    if len(terms) <= 5:
        return product([*head, *terms])
    first = product([*head, *terms[5:]]).value
    if head:
        first = jnp.where(theta < -LARGEST_RATIO, first * _SHIFT, first)
        first = jnp.where(theta > LARGEST_RATIO, first / _SHIFT, first)
    return product([Ratio(first), product(terms[:5])])


def add_many(take: Callable[[Array], Mean], slots: Array, theta: Array) -> Ratio:
    """`add_up` for any number of edges. A short sum is written out, to fuse with its gathers."""
    if len(slots) > 20:
        return Ratio(jnp.exp(-2 * (theta + _sum_by_fives(take(slots).value))))
    terms = [take(slot) for slot in slots]
    fives = (as_field(add_up(terms[at : at + 5])) for at in range(0, len(terms), 5))
    return Ratio(jnp.exp(-2 * functools.reduce(jnp.add, fives, theta)))

"""JAX's primitives that are no single instruction, written in terms of those that are.

The functions of floats are good to a few units in the last place, and agree with XLA's on zeros,
infinities and NaNs.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.engines.native.expressions import UntranslatableError
from bethejax.kernels.float_bits import as_bits, flipped, polynomial

# The first part of ln 2 has so few digits that its multiples are exact.
_LN2_HEAD = 355 / 512
_LN2_TAIL = -2.1219444005469058e-4


def _series(x: Array) -> tuple[float, ...]:
    """Taylor's series of (exp(x) - 1) / x, for |x| up to half of ln 2."""
    return tuple(1 / math.factorial(k + 1) for k in range(7 if x.dtype == np.float32 else 13))


def exp(x: Array) -> Array:
    return _exponential(x, math.log(2), lambda x, k: x - k * _LN2_HEAD - k * _LN2_TAIL)


def exp2(x: Array) -> Array:
    return _exponential(x, 1.0, lambda x, k: (x - k) * math.log(2))


def _exponential(x: Array, octave: float, rest_of: Callable[[Array, Array], Array]) -> Array:
    """If x is k octaves and r nats, it is 2 exp(r) 2**(k - 1), which is 0 and inf at k's ends."""
    kind = jnp.finfo(x.dtype)
    most, least = (kind.maxexp + 1) * octave, kind.minexp * octave
    x = jnp.where(x > most, most, x)
    x = jnp.where(x < least, least, x)
    rounder = np.array(1.5 * 2**kind.nmant - kind.minexp, x.dtype)
    shifted = x * (1 / octave) + rounder  # Its lowest bits hold that power's exponent.
    whole, power = shifted - rounder, as_bits(shifted) << kind.nmant
    series = (2.0, *(2 * term for term in _series(x)))
    return polynomial(series, rest_of(x, whole)) * lax.bitcast_convert_type(power, x.dtype)


def expm1(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < math.log(2) / 2, x * polynomial(_series(x), x), exp(x) - 1)


def log(x: Array, octave: float = math.log(2)) -> Array:
    """With x = 2**k m and m near 1, ln m is twice the series of atanh((m - 1) / (m + 1)).

    `octave` is the logarithm of 2, in the base that is wanted.
    """
    digits, terms = jnp.finfo(x.dtype).nmant, 5 if x.dtype == np.float32 else 10
    octaves = (as_bits(x) - np.array(0.5**0.5, x.dtype).view(f"i{x.dtype.itemsize}")) >> digits
    m = lax.bitcast_convert_type(as_bits(x) - (octaves << digits), x.dtype)
    z = (m - 1) / (m + 1)
    nat = octave / math.log(2)
    series = z * polynomial(tuple(2 * nat / (2 * k + 1) for k in range(terms)), z * z)
    usual = octaves.astype(np.int32).astype(x.dtype) * octave + series
    return jnp.where(x > 0, jnp.where(x < np.inf, usual, x), jnp.where(x == 0, -np.inf, x * np.nan))


def log1p(x: Array) -> Array:
    rounded = 1 + x
    return jnp.where((rounded == 1) | (x == np.inf), x, log(rounded) * (x / (rounded - 1)))


def tanh(x: Array) -> Array:
    size = jnp.abs(x)
    grown = expm1(2 * jnp.where(size > 20, 20, size))
    return flipped(jnp.where(size < 1, grown / (grown + 2), 1 - 2 / (grown + 2)), as_bits(x))


def atanh(x: Array) -> Array:
    size = jnp.abs(x)
    return flipped(jnp.where(size > 1, np.nan, log1p(2 * size / (1 - size)) / 2), as_bits(x))


def sinh(x: Array) -> Array:
    half = expm1(jnp.abs(x) / 2)
    sinh_of_half = jnp.where(half == np.inf, half, (half + half / (half + 1)) / 2)
    return flipped(2 * sinh_of_half * cosh(x / 2), as_bits(x))


def cosh(x: Array) -> Array:
    half = exp(jnp.abs(x) - math.log(2))
    return half + 0.25 / half


def power(x: Array, y: Array) -> Array:
    x, y = jnp.broadcast_arrays(x, y.astype(x.dtype))
    size = jnp.where((jnp.abs(x) == 1) | (y == 0), 1, exp(y * log(jnp.abs(x))))
    size = jnp.where(jnp.isnan(y) & (x != 1), y, size)
    is_whole = jnp.floor(y) == y
    signed = jnp.where(is_whole & (jnp.floor(y / 2) != y / 2), flipped(size, as_bits(x)), size)
    product, square = jnp.ones_like(x), x  # Small whole powers should be exact where they can.
    for digit in range(6):
        product = jnp.where(jnp.abs(y).astype(np.int32) >> digit & 1, product * square, product)
        square = square * square
    signed = jnp.where(is_whole & (jnp.abs(y) < 64), jnp.where(y < 0, 1 / product, product), signed)
    return jnp.where((x < 0) & (x > -np.inf) & ~is_whole, np.nan, signed)


def integer_power(x: Array, y: int) -> Array:
    if y < 2:
        return x if y == 1 else jnp.ones_like(x) if y == 0 else 1 / integer_power(x, -y)
    return integer_power(x * x, y // 2) * x if y % 2 else integer_power(x * x, y // 2)


def sign(x: Array) -> Array:
    one = jnp.ones_like(x)
    return jnp.where(x > 0, one, jnp.where(x < 0, -one, x))


def _rows(x: Array, axis: int, most: int = 64) -> list[Array]:
    if x.shape[axis] > most:
        raise UntranslatableError("the decoder sorts, searches or accumulates along a long axis")
    return [lax.slice_in_dim(x, at, at + 1, axis=axis) for at in range(x.shape[axis])]


def _running(combine: Callable[..., Array], x: Array, axis: int, reverse: bool) -> Array:
    totals: list[Array] = []
    for row in _rows(x, axis)[:: -1 if reverse else 1]:
        totals.append(combine(totals[-1], row) if totals else row)
    return jnp.concatenate(totals[:: -1 if reverse else 1], axis)


def _search(beats: Callable[..., Array], x: Array, axes: tuple[int], index_dtype: Any) -> Array:
    """The place of the first NaN, or else of the first extreme."""
    best, *rest = _rows(x, *axes)
    index = jnp.zeros_like(best, index_dtype)
    for at, row in enumerate(rest, 1):
        is_better = beats(row, best) | ((row != row) & (best == best))
        best, index = jnp.where(is_better, row, best), jnp.where(is_better, at, index)
    return index.squeeze(axes)


def sort(*arrays: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """Swapping neighbours keeps equal keys in their order. NaNs go last."""
    if num_keys != 1 or not (is_stable or len(arrays) == 1):
        raise UntranslatableError("the decoder sorts by several keys, or leaves ties open")
    rows = list(zip(*(_rows(x, dimension, most=24) for x in arrays), strict=True))
    for end in range(1, len(rows)):
        for at in reversed(range(end)):
            a, b = rows[at : at + 2]
            swaps = (b[0] < a[0]) | ((a[0] != a[0]) & (b[0] == b[0]))
            choose = functools.partial(jnp.where, swaps)
            rows[at : at + 2] = tuple(map(choose, b, a)), tuple(map(choose, a, b))
    return [jnp.concatenate(parts, dimension) for parts in zip(*rows, strict=True)]


def _horner(x: Array, *terms: Array, **_: Any) -> Array:
    return polynomial(terms, x) if len(terms) > 1 else jnp.broadcast_arrays(*terms, x)[0]


REWRITES: dict[str, Callable[..., Any]] = {
    "exp": exp,
    "exp2": exp2,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "tanh": tanh,
    "atanh": atanh,
    "sinh": sinh,
    "cosh": cosh,
    "pow": power,
    "integer_pow": integer_power,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
    "sign": sign,
    "is_finite": lambda x: jnp.abs(x) < np.inf,
    "clamp": lambda least, x, most: jnp.minimum(jnp.maximum(x, least), most),
    "cumsum": functools.partial(_running, jnp.add),
    "cumprod": functools.partial(_running, jnp.multiply),
    "cummin": functools.partial(_running, jnp.minimum),
    "cummax": functools.partial(_running, jnp.maximum),
    "argmin": functools.partial(_search, operator.lt),
    "argmax": functools.partial(_search, operator.gt),
    "sort": sort,
    # JAX 0.12 has primitives for these, which earlier versions write out.
    "log2": lambda x: log(x, octave=1.0),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fmuladd": lambda x, y, z: x * y + z,
    "polynomial": _horner,
}

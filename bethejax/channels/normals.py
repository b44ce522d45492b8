"""The draws of `jax.random.normal` in float32, up to rounding, in far less time on a CPU.

XLA's inverse error function calls a scalar `log1p`. We use the same polynomials, those of Giles
(GPU Computing Gems, 2011), with a logarithm that XLA vectorises.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from bethejax.aliases import Shape
from bethejax.kernels.devices import Elementwise
from bethejax.kernels.float_bits import as_bits, polynomial

Draw = Callable[[Elementwise, Array, Shape], Array]

# fmt: off
_GILES_CENTRE = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
                 -0.00125372503, -0.00417768164, 0.246640727, 1.50140941)
_GILES_TAILS = (-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
                -0.0076224613, 0.00943887047, 1.00167406, 2.83297682)
# fmt: on
_CENTRE, _TAILS = (tuple(2**0.5 * c for c in own[::-1]) for own in (_GILES_CENTRE, _GILES_TAILS))
_ROOT_OF_TWO = np.float32(2**0.5).view(np.int32)


def draw(function: Elementwise, key: Array, shape: Shape) -> Array:
    """A function of random 32-bit words. A sweep has a faster `Draw` for its own keys."""
    return function(jax.random.bits(key, shape, np.uint32))


def normal(key: Array, shape: Shape, dtype: DTypeLike, draw: Draw = draw) -> Array:
    if dtype != np.float32:
        return jax.random.normal(key, shape, dtype)
    return draw(as_normal, key, shape)


def quick_awgn(key: Array, bits: Array, sigma: Array, draw: Draw = draw) -> Array:
    """`awgn`, for arguments that have been checked."""
    spins, gain = jnp.broadcast_arrays(1 - 2 * bits.astype(sigma.dtype), 1 / sigma)
    return 2 * (spins * gain + normal(key, spins.shape, spins.dtype, draw)) * gain


@jax.jit(inline=True)
def as_normal(words: Array) -> Array:
    """What `jax.random.normal` makes of these random 32-bit words."""
    odd = ((words >> 9).astype(np.int32) << 2) + (1 - 2**24)
    x = odd.astype(np.float32) * 2.0**-24  # uniform between -1 and 1
    w = _minus_log((1 - x) * (1 + x))
    centre, tails = _in_halves(_CENTRE, w - 2.5), polynomial(_TAILS, lax.sqrt(w) - 3)
    return lax.select(w < 5, centre, tails) * x


def _in_halves(coefficients: tuple[float, ...], x: Array) -> Array:
    """A polynomial's even and odd terms, as two chains that a processor runs side by side."""
    square = x * x
    return polynomial(coefficients[::2], square) + x * polynomial(coefficients[1::2], square)


def _minus_log(x: Array) -> Array:
    """For x up to 1: whole octaves, and the series of atanh for a rest within a factor of √2."""
    octaves = (_ROOT_OF_TWO - as_bits(x)) >> 23
    rest = lax.bitcast_convert_type(as_bits(x) + (octaves << 23), np.float32)
    z = (1 - rest) / (1 + rest)
    return octaves.astype(np.float32) * math.log(2) + z * polynomial(
        (2, 2 / 3, 2 / 5, 2 / 7), z * z
    )

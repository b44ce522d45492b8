"""The draws of `jax.random.normal` in float32, up to rounding, in far less time on a CPU.

XLA's inverse error function calls a scalar `log1p`. We use the same polynomials, those of Giles
(GPU Computing Gems, 2011), with a logarithm that XLA vectorises.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import Shape
from bethejax.kernels import devices
from bethejax.kernels.float_bits import polynomial

# fmt: off
_CENTRE = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
           -0.00125372503, -0.00417768164, 0.246640727, 1.50140941)
_TAILS = (-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
          -0.0076224613, 0.00943887047, 1.00167406, 2.83297682)
# fmt: on


def normal(key: Array, shape: Shape) -> Array:
    least = np.nextafter(np.float32(-1), np.float32(0))
    x = devices.stage_always(lambda key: jax.random.uniform(key, shape, np.float32, least, 1), key)
    w = -jnp.log((1 - x) * (1 + x))
    centre, tails = polynomial(_CENTRE[::-1], w - 2.5), polynomial(_TAILS[::-1], jnp.sqrt(w) - 3)
    return 2**0.5 * (jnp.where(w < 5, centre, tails) * x)


def quick_awgn(key: Array, bits: Array, sigma: Array) -> Array:
    """`awgn` on these draws. Users' channels call that one, and their keys depend on its code."""
    return 2 * ((1 - 2 * bits.astype(np.float32)) / sigma + normal(key, bits.shape)) / sigma

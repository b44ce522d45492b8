"""A sweep's random draws. They are JAX's own for a key of Philox, by native kernels on a CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import Shape
from bethejax.channels import QAM, Channel, awgn, normals
from bethejax.channels.qam import drawing_by
from bethejax.codes import Code, GallagerEnsemble
from bethejax.codes.constructions import gallager
from bethejax.codes.encoder import mended
from bethejax.engines.rowwise import Kernel
from bethejax.kernels.devices import Elementwise

# Philox is twice as fast as JAX's default generator on a CPU.
GENERATOR = "philox4x32"


def draw(function: Elementwise, key: Array, shape: Shape) -> Array:
    """`function(jax.random.bits(key, shape))`, for a vector of 32-bit words."""
    (size,) = shape
    if size == 0:
        return function(jnp.zeros(0, np.uint32))
    return Kernel(_draw, f"{__name__}.philox", (function, size))(jax.random.key_data(key))[0]


def _draw(function: Elementwise, size: int, data: Array) -> list[Array]:
    return [normals.draw(function, jax.random.wrap_key_data(data, impl=GENERATOR), (size,))]


def bits(key: Array, size: int) -> Array:
    return draw(_lowest_bit, key, (size,))


def matrix(ensemble: GallagerEnsemble, key: Array) -> Code:
    """The same as `draw_code`."""
    words = draw(_whole, key, ((ensemble.bit_degree - 1) * ensemble.num_bits,))
    edges = Kernel(gallager.edges_of, f"{__name__}.matrices", (ensemble,))(words)
    return gallager.code_with(ensemble, *edges)


def codeword(ensemble: GallagerEnsemble, code: Code, key: Array) -> Array:
    """The same as `random_codeword`, for a code from `matrix`."""
    given = code.layout.edge_bits, code.layout.bit_edges, bits(key, code.num_bits)
    return Kernel(_mended, f"{__name__}.codewords", (ensemble,))(*given)[0]


def _mended(
    ensemble: GallagerEnsemble, edge_bits: Array, bit_edges: Array, guess: Array
) -> list[Array]:
    return [mended(gallager.code_with(ensemble, edge_bits, bit_edges), guess)]


def quick(channel: Channel) -> Channel:
    """The same channel for one frame and a noise level in float32, on these draws if it can be."""
    if channel is awgn:
        return functools.partial(normals.quick_awgn, draw=draw)
    return drawing_by(_draw_words, channel) if type(channel) is QAM else channel


def _draw_words(function: Elementwise, key: Array, shape: Shape) -> Array:
    """XLA applies the function, so that it rounds as in a user's channel that calls ours."""
    return function(draw(_whole, key, shape))


def _lowest_bit(words: Array) -> Array:
    return (words & 1).astype(np.uint8)


def _whole(words: Array) -> Array:
    return words

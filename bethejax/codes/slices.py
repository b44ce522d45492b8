"""Bit slicing: a word holds the same bit of several frames, and one exclusive or serves them all.

Of w words, word i holds the frames i, i + w, i + 2w and so on, from its lowest bit up.
The loops over a word's bits keep XLA from fusing them with the transposition, which is then small.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def sliced(rows: Array, depth: int) -> Array:
    """From [frame, bit] to [bit, word]."""
    if depth == 1:
        return rows.astype(np.uint8).T
    width = -(-len(rows) // depth)
    padded = jnp.pad(rows, [(0, depth * width - len(rows)), (0, 0)])

    def add(words: Array, bits: Array) -> tuple[Array, None]:
        return words << 1 | bits.astype(np.uint32), None

    layers = padded.reshape(depth, width * rows.shape[1])
    words, _ = lax.scan(add, jnp.zeros_like(layers[0], np.uint32), layers, reverse=True, unroll=8)
    return words.reshape(width, rows.shape[1]).T


def unsliced(words: Array, depth: int, num_frames: int) -> Array:
    """From [bit, word] to [frame, bit], as int8."""
    if depth == 1:
        return (words & 1).T.astype(np.int8)
    flat = words.T.ravel()
    rows = lax.map(lambda at: (flat >> at & 1).astype(np.int8), np.arange(depth, dtype=np.uint32))
    return rows.reshape(depth * words.shape[1], len(words))[:num_frames]


def joined(bits: Array, axis: int) -> Array:
    """Words of the bits along this axis, with the first lowest."""
    places = lax.broadcasted_iota(np.uint32, bits.shape, axis)
    return lax.reduce_or(bits.astype(np.uint32) << places, [axis])


def parted(words: Array, depth: int, axis: int) -> Array:
    """The lowest bits of each word, along a new axis."""
    shape = *words.shape[:axis], depth, *words.shape[axis:]
    return jnp.expand_dims(words, axis) >> lax.broadcasted_iota(words.dtype, shape, axis) & 1

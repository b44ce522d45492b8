"""From a payload to the bits on the air, and back. These are the arrays and the JAX functions."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.codes import Code, Encoder, has_repeats
from bethejax.codes.sending import add_up, interleaved, pick
from bethejax.pytree import Frozen, static
from bethejax.transport.crc import CRC, CRC24B
from bethejax.transport.guesses import is_guess, refutes_zeros
from bethejax.transport.segmentation import BLOCK_CRC_BITS, Segments


class Chain(Frozen):
    """All code blocks share one code, which has the bits that any of them sends.

    Attributes:
        inner: the CRC of each code block, if there are several.
        positions: for each transmission, the bit at each place on the air, counted through all
            code blocks in turn.
    """

    code: Code
    encoder: Encoder
    outer: CRC
    inner: CRC | None
    positions: tuple[Array, ...]
    num_blocks: int = static()

    @classmethod
    def of(
        cls, payload: int, segments: Segments, code: Code, shares: list[list[int]], width: int
    ) -> Chain:
        """`shares` has each block's channel bits in each transmission. `code` sends the most."""
        assert code.sending is not None
        positions = []
        for selected, own in zip(np.asarray(code.sending.selected), shares, strict=True):
            orders = {size: interleaved(selected[:size], width) for size in set(own)}
            parts = [at * code.num_bits + orders[size] for at, size in enumerate(own)]
            positions.append(jnp.asarray(np.concatenate(parts)))
        inner = CRC.of(CRC24B, segments.size - BLOCK_CRC_BITS) if segments.count > 1 else None
        outer = CRC.of(segments.polynomial, payload)
        return cls(code, Encoder.from_code(code), outer, inner, tuple(positions), segments.count)

    @jax.jit
    def codewords(self, message: Array) -> Array:
        """(..., payload) to (..., blocks, bits of the code)."""
        whole = self.outer.attach(message.astype(np.uint8))
        blocks = whole.reshape(
            *whole.shape[:-1], self.num_blocks, whole.shape[-1] // self.num_blocks
        )
        return self.encoder.encode(blocks if self.inner is None else self.inner.attach(blocks))

    @jax.jit(static_argnums=2)
    def transmit(self, words: Array, which: tuple[int, ...]) -> Array:
        return pick(self._places(which), _joined(words))

    @jax.jit(static_argnums=2)
    def receive(self, llr: Array, which: tuple[int, ...]) -> Array:
        size = self.num_blocks * self.code.num_bits
        sums = add_up(size, has_repeats(self.code), self._places(which), llr)
        return sums.reshape(*sums.shape[:-1], self.num_blocks, self.code.num_bits)

    @jax.jit
    def extract(
        self, words: Array, llr: Array | None = None, received: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The payload, the verdict on it, and that on each code block.

        With the decoder's output `llr`, and perhaps its input, a guess of zeros does not pass.
        """
        blocks = words[..., : self.encoder.dimension].astype(np.int8)
        whole = _joined(blocks if self.inner is None else blocks[..., :-BLOCK_CRC_BITS])
        holds = self.outer.holds(whole)
        each = holds[..., None] if self.inner is None else self.inner.holds(blocks)
        if llr is not None:
            guessed = is_guess(self.code.layout, self.encoder.dimension, words, llr, received)
            holds, each = holds & ~guessed.any(-1), each & ~guessed
        return whole[..., : -self.outer.width], holds, each

    @jax.jit(static_argnums=3)
    def is_plausible(self, words: Array, llr: Array, which: tuple[int, ...]) -> Array:
        """For each code block, false if it is zeros and these LLRs on the air refute that."""
        is_blank = ~words[..., : self.encoder.dimension].any(-1)
        blocks = self._places(which) // self.code.num_bits
        return ~lax.cond(
            is_blank.any(),
            lambda: is_blank & refutes_zeros(llr, blocks, self.num_blocks),
            lambda: is_blank,
        )

    def _places(self, which: tuple[int, ...]) -> Array:
        return jnp.concatenate([self.positions[at] for at in which])


def _joined(blocks: Array) -> Array:
    return blocks.reshape(*blocks.shape[:-2], blocks.shape[-2] * blocks.shape[-1])

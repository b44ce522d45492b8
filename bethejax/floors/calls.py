"""Decode many batches of one shape, with little of Python's work in each call.

The threads of an error floor take turns at that work, so it limits how many cores they can use.
"""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

from bethejax.codes import Code
from bethejax.decoders import Decoder
from bethejax.drivers.decode import Decoded, Decoding, decode_cut_short, decode_for_counting
from bethejax.engines.choice import loop, native_loop, traced, with_engine
from bethejax.machinery import Batch, Tiling
from bethejax.pytree import replace

FEW_STEPS = 20


class Calls:
    """The checks and the choice of an engine are made just once, on a batch like `llr`."""

    def __init__(self, decoder: Decoder, code: Code, llr: np.ndarray, max_steps: int) -> None:
        batch = Batch(code, llr)  # type: ignore[arg-type]
        tiling = Tiling(threads=1)  # The replicas have a thread each.
        run, batch = with_engine(*Decoding.checked(decoder, batch, tiling, max_steps))
        if run.native and not traced(native_loop, run, batch):
            run = replace(run, native=None)

        def direct(llr: Array, max_steps: Array) -> tuple[Array, ...]:
            found = loop(replace(run, max_steps=max_steps), replace(batch, llr=llr)).result
            return found.bits, found.llr, found.is_codeword, found.steps

        # A program that holds the code and the decoder need not unpack them for each call. It must
        # be compiled anew, which is quick around a kernel and slow for the XLA engine.
        self.run, self.batch, self.adapts = run, batch, bool(decoder.needs().adaptive_cap)
        self.direct = jax.jit(direct) if run.native and not self.adapts else None

    def in_full(self, llr: np.ndarray) -> Decoded:
        if self.direct is not None:
            return Decoded(*self.direct(llr, self.run.max_steps))
        return decode_for_counting(self.run, replace(self.batch, llr=llr))

    def briefly(self, llr: np.ndarray) -> Decoded:
        """The same for the frames that take less than `FEW_STEPS`. The others report that many."""
        if self.direct is not None:
            return Decoded(*self.direct(llr, FEW_STEPS))
        run, batch = replace(self.run, max_steps=FEW_STEPS), replace(self.batch, llr=llr)
        return (decode_cut_short if self.adapts else decode_for_counting)(run, batch)

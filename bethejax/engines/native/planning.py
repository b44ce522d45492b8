"""Choose what the lanes of a vector hold. That reads the code, so it comes before `jit`."""

import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from bethejax.codes import Code
from bethejax.decoders import Decoder
from bethejax.engines.native import linking, program
from bethejax.engines.native.circulants import along_circulants
from bethejax.engines.native.expressions import UntranslatableError
from bethejax.engines.native.gathers import for_each_matrix, gathering
from bethejax.engines.native.wiring import Wiring, across_frames
from bethejax.kernels import devices
from bethejax.machinery import Batch
from bethejax.pytree import Frozen, is_traced, static

_MOST_SLOTS = 400  # A rule is written out for each degree.
_EDGES_IN_CACHE = 2**13
_GATHERS = 2.5  # A vector that gathers its lanes takes so many times as long.
_PLANS: dict[Hashable, dict[Hashable, "Plan"]] = {}  # for as long as a code's arrays live
_ITEM_SIZES: dict[Hashable, int] = {}


class Plan(Frozen):
    """The wirings that may be best, depending on the number of frames."""

    within: Wiring | None  # for nodes of one frame
    across: Wiring | None  # None also for a code that JAX traces
    lanes: int = static()
    processor: linking.Processor = static()
    break_even: float = static(default=0)  # the most frames at which `within` is faster
    ticket: Any = np.int32(0)  # by which Ctrl-C names the call

    def _choice(self, frames: int) -> tuple[Wiring | None, int]:
        """`within` if it is to be used, and the frames that a vector would hold if not."""
        is_faster = min(self.lanes, frames) <= self.break_even
        return self.within if is_faster else None, min(self.lanes, 1 << (frames - 1).bit_length())

    def wiring_for(self, code: Code, frames: int) -> Wiring:
        if code.batch_shape:
            return for_each_matrix(code.layout, self.lanes)
        within, width = self._choice(frames)
        if within is None and self.across is not None:
            return self.across.narrowed(width)
        return within or across_frames(devices.unfolded(code.layout), width, jax.numpy)

    def describe(self, code: Code, frames: int) -> str:
        within, width = self._choice(frames)
        if code.batch_shape or (within and not within.block):
            cause = "each has its own matrix" if code.batch_shape else "there are few frames"
            return f"A vector gathers the bits of several checks of one frame, because {cause}."
        if within:
            share = code.num_edges / within.part("checks").vectors / within.width
            return (
                f"A vector holds {within.width} checks of one frame, because the matrix has "
                f"circulants of size {within.block}. They fill {share:.0%} of the lanes."
            )
        cause = "we found no large circulants" if self.across else "JAX traces the code"
        if self.within and self.within.block:
            cause = "that fills more lanes than its circulants do"
        return f"A vector holds one check of {width} frame{'s' * (width > 1)}, because {cause}."


def make_plan(decoder: Decoder, batch: Batch) -> Plan:
    code, processor = batch.code, linking.this_processor()
    _check_code(code)
    item = _item_size(decoder, batch)
    most = 2**30 >> code.num_edges.bit_length()  # Offsets have 32 bits.
    lanes = min(max(processor.vector_bytes // item, 4), most)
    arrays, groups = jax.tree.flatten(code.layout)
    if code.batch_shape or is_traced(arrays):
        return Plan(None, None, lanes, processor)
    if (known := _PLANS.get(identity := tuple(map(id, arrays)))) is None:
        known = _PLANS[identity] = {}
        for array in arrays:
            weakref.finalize(array, _PLANS.pop, identity, None)
    if (key := (groups, lanes, processor)) not in known:
        with jax.core.eval_context():
            known[key] = _new_plan(code, lanes, item, processor)
    return known[key]


def _new_plan(code: Code, lanes: int, item: int, processor: linking.Processor) -> Plan:
    """A vector of frames has its price: its values are moved one by one, and may miss the cache.

    While they stay in the cache, floats make up for that by their aligned loads.
    """
    blocks, edges = along_circulants(code, lanes), code.num_edges
    price = 4 if edges > 2 * _EDGES_IN_CACHE else 1.5 if edges > _EDGES_IN_CACHE or item < 4 else 1
    within = blocks or gathering(code.layout, lanes)
    break_even = (price if blocks else 1 / _GATHERS) * edges / within.part("checks").vectors
    across = across_frames(code.layout, lanes, np) if break_even < lanes else None
    return Plan(jax.device_put(within), jax.device_put(across), lanes, processor, break_even)


def _check_code(code: Code) -> None:
    layout = code.layout
    if layout.padding is not None and layout.padding.exact_checks is None:
        raise UntranslatableError("the code is a batch of irregular matrices, or comes from one")
    if not code.num_edges:
        raise UntranslatableError("the code has no edges")
    if max(sum(layout.check_degrees), sum(layout.bit_degrees) // 4) > _MOST_SLOTS:
        raise UntranslatableError("the code's degrees are too high, or too many, to be written out")


def _item_size(decoder: Decoder, batch: Batch) -> int:
    """Only the speed depends on it, so one answer serves all decoders of a kind."""
    if (kind := (jax.tree.structure(decoder), batch.llr.dtype)) not in _ITEM_SIZES:
        if len(_ITEM_SIZES) > 256:
            _ITEM_SIZES.clear()
        _ITEM_SIZES[kind] = program.narrowest(decoder, batch)
    return _ITEM_SIZES[kind]

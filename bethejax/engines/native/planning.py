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
from bethejax.engines.native.wiring import Wiring, across_frames
from bethejax.kernels import devices
from bethejax.machinery import Batch
from bethejax.pytree import Frozen, is_traced, static

_MOST_SLOTS = 400  # A rule is written out for each degree.
_EDGES_IN_CACHE = 2**14
_PLANS: dict[Hashable, dict[Hashable, "Plan"]] = {}  # for as long as a code's arrays live
_ITEM_SIZES: dict[Hashable, int] = {}


class Plan(Frozen):
    """The wirings that may be best, depending on the number of frames."""

    circulants: Wiring | None
    across: Wiring | None  # None also for a code that JAX traces
    lanes: int = static()
    processor: linking.Processor = static()
    ticket: Any = np.int32(0)  # by which Ctrl-C names the call

    def wiring_for(self, code: Code, frames: int) -> Wiring:
        if self.circulants and _beats_frames(self.circulants, code, self.lanes, frames):
            return self.circulants
        width = min(self.lanes, 1 << (frames - 1).bit_length())
        if self.across is None:
            return across_frames(devices.unfolded(code.layout), width, jax.numpy)
        return self.across.narrowed(width)

    def describe(self, code: Code, frames: int) -> str:
        if (blocks := self.circulants) and _beats_frames(blocks, code, self.lanes, frames):
            share = code.num_edges / blocks.part("checks").vectors / blocks.width
            return (
                f"A vector holds {blocks.width} checks of one frame, because the matrix has "
                f"circulants of size {blocks.block}. They fill {share:.0%} of the lanes."
            )
        width = min(self.lanes, 1 << (frames - 1).bit_length())
        cause = "the circulants fill too few lanes" if blocks else "we found no large circulants"
        cause = "JAX traces the code" if self.across is None else cause
        return f"A vector holds one check of {width} frame{'s' * (width > 1)}, because {cause}."


def make_plan(decoder: Decoder, batch: Batch) -> Plan:
    code, processor = batch.code, linking.this_processor()
    _check_code(code)
    lanes = processor.vector_bytes // _item_size(decoder, batch)
    lanes = min(lanes, 2**30 >> code.num_edges.bit_length())  # Offsets have 32 bits.
    arrays, groups = jax.tree.flatten(code.layout)
    if is_traced(arrays):
        return Plan(None, None, lanes, processor)
    if (known := _PLANS.get(identity := tuple(map(id, arrays)))) is None:
        known = _PLANS[identity] = {}
        for array in arrays:
            weakref.finalize(array, _PLANS.pop, identity, None)
    if (key := (groups, lanes, processor)) not in known:
        with jax.core.eval_context():
            blocks = along_circulants(code, lanes)
            is_best = blocks and _beats_frames(blocks, code, lanes, lanes)
            wirings = blocks, None if is_best else across_frames(code.layout, lanes, np)
            known[key] = Plan(*jax.device_put(wirings), lanes=lanes, processor=processor)  # type: ignore[misc]
    return known[key]


def _beats_frames(circulants: Wiring, code: Code, lanes: int, frames: int) -> bool:
    """We count vectors for each frame. Frames in lanes must be moved there, and fill the cache."""
    walk = circulants.part("checks")
    price = 4 if code.num_edges > _EDGES_IN_CACHE else 1.5
    return walk.vectors <= price * code.num_edges / min(lanes, frames)


def _check_code(code: Code) -> None:
    layout = code.layout
    if code.batch_shape or (layout.padding is not None and layout.padding.exact_checks is None):
        raise UntranslatableError("the code is a batch of matrices, or comes from one")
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

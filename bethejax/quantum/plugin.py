"""Our decoders in sinter's terms. Importing this needs sinter."""

import dataclasses
from typing import Any

import numpy as np
import sinter
import stim
from jax.typing import ArrayLike

from bethejax.decoders import Decoder
from bethejax.machinery import Tiling
from bethejax.quantum.models import ErrorModel

# sinter starts with one shot a call, and doubles up to this size while a call takes under 0.3 s.
_BATCH_SIZE = 1024
# A call is filled up with empty shots, so that few programs serve all. With at most so many edges
# in all, that leaves it quick enough to be doubled.
_EDGES_IN_A_CALL, _FEWEST_SHOTS = 2**21, 4


@dataclasses.dataclass
class SinterDecoder(sinter.Decoder):
    decoder: Decoder
    max_steps: int | None
    detectors: str | ArrayLike
    rounds: int

    def compile_decoder_for_dem(self, *, dem: "stim.DetectorErrorModel") -> "CompiledDecoder":
        errors = (x for x in dem.flattened() if x.type == "error" and x.args_copy()[0])
        if not any(y.is_relative_detector_id() for x in errors for y in x.targets_copy()):
            return CompiledDecoder(self, None, dem.num_observables)
        model = ErrorModel.from_stim(dem, detectors=self.detectors)
        return CompiledDecoder(self, model, dem.num_observables)


@dataclasses.dataclass
class CompiledDecoder(sinter.CompiledDecoder):
    settings: SinterDecoder
    model: ErrorModel | None  # None if no detector can fire, as at a noise level of 0
    num_observables: int

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: np.ndarray) -> np.ndarray:
        packed, settings = bit_packed_detection_event_data, self.settings
        flips = np.zeros((len(packed), self.num_observables), bool)
        if self.model is not None:
            shots = np.unpackbits(packed, 1, self.model.num_detectors, "little")
            # sinter gives each core a process, so this one keeps to one thread.
            options: Any = {"tiling": Tiling(threads=1), "rounds": settings.rounds}
            options["batch_size"] = _batch_size(self.model, len(shots))
            flips = self.model.predict(settings.decoder, shots, settings.max_steps, **options)
        return np.packbits(flips, 1, "little")


def _batch_size(model: ErrorModel, shots: int) -> int:
    """A full batch if there are shots for it or the model is small, and otherwise a quick one."""
    full = _BATCH_SIZE if model.sides is None else _BATCH_SIZE // 4
    quick = 1 << max(_EDGES_IN_A_CALL // model.code.num_edges, _FEWEST_SHOTS).bit_length() - 1
    return full if shots >= full else min(quick, full)

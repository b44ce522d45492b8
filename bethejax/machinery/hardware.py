"""How work is cut up for the hardware."""

import dataclasses
import os
from typing import NamedTuple

import jax

from bethejax.decoders import Decoder
from bethejax.errors import InputError, whole_number
from bethejax.kernels import devices

# For each edge and frame, as an accelerator's compiler reports them for our decoders at most.
_BYTES_AT_WORK, _BYTES_IN_A_STATE = 64, 8


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Overrides for how frames are spread over the hardware. None leaves the choice to us.

    Args:
        lanes: frames that step together. On a CPU 32, to stay in cache. On a GPU enough for 2**25
            edge values, and on a TPU for 2**22, which stay on the chip. There they are fewer if a
            tile or its gradient might not fit in memory.
        swap: finished frames replaced in one go. 1 on a CPU; elsewhere all lanes.
        chunk: frames that `sweep` draws for each call to the device. The native engine draws
            a part of that at a time, and takes up to 32 chunks in a call if they are quick.
        threads: host threads for each device. On a CPU the cores are shared out; elsewhere 1.
        burst: steps between tests for finished frames, each of which makes the host wait for an
            accelerator. 1 on a CPU; elsewhere 4. Results do not depend on it.
        engine: "xla" or "native", which raises where it cannot run. By default the
            native engine runs where it can. It chooses its own `lanes`, `swap` and `burst`.
    """

    lanes: int | None = None
    swap: int | None = None
    chunk: int | None = None
    threads: int | None = None
    burst: int | None = None
    engine: str | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and name != "engine":
                object.__setattr__(self, name, whole_number(name, value))
        if self.engine is not None:
            check_engine("engine", self.engine)


def check_engine(name: str, engine: object) -> None:
    if not isinstance(engine, str) or engine not in ("native", "xla"):
        raise InputError(f"{name} must be 'native' or 'xla', not {engine!r}")


class Plan(NamedTuple):
    """A `Tiling` with every choice made."""

    lanes: int
    swap: int
    chunk: int
    threads: int
    burst: int

    @property
    def swaps_all(self) -> bool:
        return self.swap == self.lanes > 1

    @property
    def nowhere(self) -> int | bool:
        """The entry that names no lane in a list of lanes, or in the mask that stands for one."""
        return False if self.swaps_all else self.lanes


def for_decoder(tiling: Tiling | None, decoder: Decoder) -> Tiling | None:
    """With the lanes that the decoder asks for, unless the user has chosen."""
    lanes = decoder.needs().lanes
    if lanes is None or (tiling and tiling.lanes) or not devices.is_cpu():
        return tiling
    return dataclasses.replace(tiling or Tiling(), lanes=lanes)


def make_plan(
    tiling: Tiling | None,
    num_edges: int,
    num_frames: int | None = None,
    data_size: int = 0,
    stored_states: int = 0,
) -> Plan:
    """Fill in the defaults for this device, for a batch of `num_frames` or an endless one.

    `data_size` is the number of values that travel with each frame, and `stored_states` the number
    of a tile's states that reverse mode would hold.
    """
    tiling, habits = tiling or Tiling(), devices.habits()

    def frames_for(values: int) -> int:
        return 1 << max(values // max(num_edges, data_size, 1), 1).bit_length() - 1

    if habits is None:
        lanes, threads = tiling.lanes or 32, max(num_cores() // jax.local_device_count(), 1)
        # We avoid a power of two, whose rows would compete for the same places in the cache.
        usual = Plan(lanes, 1, min(frames_for(2**22), 1024) * 15 // 16, threads, 1)
    else:
        fitting = frames_for(habits.memory // (_BYTES_AT_WORK + _BYTES_IN_A_STATE * stored_states))
        fast = min(max(frames_for(habits.values), habits.least_lanes), 2**16)
        lanes = tiling.lanes or min(fast, fitting)
        usual = Plan(lanes, lanes, 4 * lanes, 1, 4)
    chunk = tiling.chunk or max(lanes, usual.chunk)
    if num_frames is not None:
        lanes = max(min(lanes, num_frames), 1)
    swap, threads = min(tiling.swap or usual.swap, lanes), tiling.threads or usual.threads
    return Plan(lanes, swap, chunk, threads, tiling.burst or usual.burst)


def num_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

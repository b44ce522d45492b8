"""Run a schedule on this machine's devices."""

import concurrent.futures
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from bethejax.kernels.devices import chosen_device, platform
from bethejax.sweeps.engine import Done, Engine
from bethejax.sweeps.jobs import Schedule
from bethejax.sweeps.link_stream import open_stream
from bethejax.thread_pool import thread_pool

_TICK_SECONDS = 0.1


def run_locally(engines: list[Engine], schedule: Schedule, tick: Callable[[], None]) -> None:
    """Give each core or device a thread: that scales better than XLA's own threading."""
    stop = threading.Event()

    def work(device: Any) -> None:
        streams: dict[int, Iterator[Done | None]] = {}
        while not stop.is_set():
            # A stream with nothing left to draw is finished first. The others keep their state.
            turns = schedule.engines_in_turn()
            if not (due := [index for index in streams if index not in turns] + turns):
                return
            if (index := due[0]) not in streams:
                pieces = functools.partial(schedule.next_piece, index)
                streams[index] = open_stream(engines[index], pieces, device)
            for done in streams[index]:
                if done is None:
                    break
                schedule.finish(done)
            else:
                del streams[index]

    devices = jax.local_devices(backend=chosen_device() and platform()) * engines[0].plan.threads
    with thread_pool(len(devices)) as executor:
        try:
            running = {executor.submit(work, device) for device in devices}
            while running:
                ended, running = concurrent.futures.wait(running, _TICK_SECONDS, "FIRST_EXCEPTION")
                for future in ended:
                    future.result()
                tick()
        finally:
            stop.set()

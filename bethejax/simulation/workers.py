"""Run a schedule on this machine's devices, or on a Dask cluster."""

import concurrent.futures
import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax

from bethejax.simulation.engine import Done, Engine, Piece, Stream
from bethejax.simulation.jobs import Schedule

_TICK_SECONDS = 0.1
# A task ends by waiting for its slowest frame, so it should be long; a lost one should be short.
_TASK_SECONDS = 10.0


def run_locally(engines: list[Engine], schedule: Schedule, tick: Callable[[], None]) -> None:
    """Give each core or device a thread: that scales better than XLA's own threading."""
    stop, is_x64 = threading.Event(), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def work(device: Any) -> None:
        with jax.enable_x64(is_x64):
            for index, engine in enumerate(engines):
                for done in Stream(engine, functools.partial(schedule.next_piece, index), device):
                    if done is not None:
                        schedule.finish(done)
                    elif stop.is_set():
                        return

    devices = jax.local_devices() * engines[0].plan.threads
    with concurrent.futures.ThreadPoolExecutor(len(devices)) as executor:
        try:
            running = {executor.submit(work, device) for device in devices}
            while running:
                ended, running = concurrent.futures.wait(running, _TICK_SECONDS, "FIRST_EXCEPTION")
                for future in ended:
                    future.result()
                tick()
        finally:
            stop.set()


def run_on_cluster(
    client: Any, engines: list[Engine], schedule: Schedule, tick: Callable[[], None]
) -> None:
    """Submit runs of pieces as tasks. Dask repeats those of a worker that dies."""
    import cloudpickle

    # As the results of tasks, not as scattered data, the engines outlive any worker.
    shipped = [
        client.submit(cloudpickle.loads, cloudpickle.dumps(engine), pure=False)
        for engine in engines
    ]
    sizes = [1] * len(schedule.jobs)  # pieces for each task

    def submit() -> Any:
        for index, engine in enumerate(shipped):
            pieces: list[Piece] = []
            while (not pieces or len(pieces) < sizes[pieces[-1].job]) and (
                piece := schedule.next_piece(index)
            ):
                pieces.append(piece)
            if pieces:
                return client.submit(_run_task, engine, pieces, pure=False)
        return None

    running: list[Any] = []
    try:
        while True:
            slots = 2 * max(sum(client.nthreads().values()), 1)
            while len(running) < slots and (future := submit()) is not None:
                running.append(future)
            if not running:
                return
            time.sleep(_TICK_SECONDS)
            for future in [future for future in running if future.done()]:
                results = future.result()
                running.remove(future)
                for done in results:
                    schedule.finish(done)
                job = results[-1].piece.job
                pieces = sum(done.piece.frames for done in results) / schedule.chunk
                fitting = pieces * _TASK_SECONDS / (sum(done.seconds for done in results) + 1e-3)
                # Tasks grow with the work behind them, which bounds the work past an error limit.
                behind = schedule.jobs[job].new_frames / schedule.chunk / slots
                sizes[job] = int(max(min(fitting, 1 + behind), 1))
            tick()
    finally:
        client.cancel(running + shipped)


def _run_task(engine: Engine, pieces: list[Piece]) -> list[Done]:
    waiting = iter(pieces)
    return [done for done in Stream(engine, lambda: next(waiting, None)) if done is not None]

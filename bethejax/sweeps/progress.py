"""Show progress in a terminal or a notebook, and nothing in a pipe."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from bethejax.sweeps.jobs import Job


@contextlib.contextmanager
def show_progress(
    status: Callable[[float], tuple[float, str]], enabled: bool | None
) -> Iterator[Callable[[], None]]:
    """Yield a function that redraws. `status` maps the seconds so far to a share and a line."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    began = time.monotonic()
    if not (in_notebook or sys.stderr.isatty() if enabled is None else enabled):
        yield lambda: None
    elif in_notebook:
        from IPython.display import display

        handle: Any = display({"text/plain": ""}, raw=True, display_id=True)

        def redraw() -> None:
            share, text = status(time.monotonic() - began)
            handle.update({"text/plain": f"[{'#' * int(20 * share):<20}] {text}"}, raw=True)

        yield redraw
        redraw()
    else:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        columns = BarColumn(10), TextColumn("{task.description}", markup=False)
        with Progress(*columns, console=Console(stderr=True), auto_refresh=False) as bar:
            task = bar.add_task("compiling", total=1)

            def refresh() -> None:
                share, text = status(time.monotonic() - began)
                bar.update(task, completed=share, description=text, refresh=True)

            yield refresh
            refresh()


def status_of(jobs: list[Job], elapsed: float) -> tuple[float, str]:
    """The share of the time that has passed, and a line of text."""
    new_frames = sum(job.new_frames for job in jobs)
    waiting = [job for job in jobs if job.frames < job.expected_frames()]
    speed = f"{new_frames / max(elapsed, 1e-3):,.0f} frames/s"
    if not waiting:
        return 1, f"{sum(job.frames for job in jobs):,} frames in {elapsed:.0f} s, {speed}"
    job = waiting[0]
    text = f"{job.setting.decoder} at {job.setting.level:g}: {job.errors:,}/{job.frames:,} errors"
    if not new_frames:
        return 0, text
    left = sum(
        min((job.expected_frames() - job.frames) * elapsed / new_frames, job.budget.seconds)
        for job in waiting
    )
    clock = datetime.timedelta(seconds=round(left)) if left < 1e7 else "months"
    return elapsed / (elapsed + left), f"{text}, {speed}, {clock} left"

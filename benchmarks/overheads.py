"""Time that goes into something other than iterations: Python's lock, and moving frames."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import bethejax as bj
from benchmarks.common import race, report, run_parts
from benchmarks.throughput import CODES, DECODERS, problem

RATE, SECONDS = 200, 20  # of the profiler's samples


def locked_share(job: Callable[[], Any], spy: str, core: int) -> float:
    """The share of the job's time in which Python's lock is held, as seen from another core."""
    job()
    with tempfile.TemporaryDirectory() as folder:
        stacks = Path(folder) / "stacks"
        options = f"--gil --nonblocking -f raw -r {RATE} -d {SECONDS} -p {os.getpid()}".split()
        command = ["taskset", "-c", str(core), spy, "record", *options, "-o", str(stacks)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as profiler:
            while profiler.poll() is None:
                job()
        if profiler.returncode:
            print("skipped: py-spy could not attach to this process, which may take root's rights")
            sys.exit(0)
        return sum(int(x.split()[-1]) for x in stacks.read_text().splitlines()) / RATE / SECONDS


def lock() -> None:
    spy = shutil.which("py-spy", path=Path(sys.executable).parent)
    own, *others = os.sched_getaffinity(0)
    if not spy or not others:
        print("skipped: this needs two cores, and py-spy from the extra 'bench'")
        return
    os.sched_setaffinity(0, [own])
    warnings.filterwarnings("ignore", "the estimate")
    mackay, nr, integer = CODES["MacKay"](), CODES["5G"](), bj.IntegerMinSum()
    sweep = functools.partial(bj.sweep, max_frames=400_000, progress=False)
    jobs = {
        "sweep, BP, MacKay": lambda: sweep(mackay, bj.BP(), 2),
        "sweep, integers, 5G": lambda: sweep(nr, integer, 3.5, max_frames=2_000_000),
        "sweep, BP, 5G with 16-QAM": lambda: sweep(
            nr, bj.BP(), 4.5, channel=bj.QAM(16), max_frames=100_000
        ),
        "error floor, Tanner": lambda: bj.error_floor(bj.tanner(), bj.BP(), 6, progress=False),
    }
    for name, job in jobs.items():
        report(f"Python's lock is held: {name}", f"{locked_share(job, spy, others[0]):.1%}")


def moving() -> None:
    """Frames enter and leave alike at any SNR, so two SNRs give the time at no iterations."""
    runs = {}
    for level in 3, 20:
        code, _, llr = problem("MacKay", level, 2048)
        runs[level] = functools.partial(bj.decode, DECODERS["integer offset"], code, llr)
    seconds = race(runs, rounds=30)
    steps = [np.mean(run().steps) for run in runs.values()]
    _, rest = np.polyfit(steps, list(seconds.values()), 1)
    report("time outside the iterations: integers, MacKay, 3 dB", f"{rest / seconds[3]:.0%}")


if __name__ == "__main__":
    run_parts("benchmarks.overheads", {"lock": (lock, 2), "moving": (moving, 1)})

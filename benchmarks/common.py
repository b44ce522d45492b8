"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import bethejax as bj

ROOT = Path(__file__).resolve().parents[1]
CODES = Path(os.environ.get("BETHEJAX_CODES", ROOT.parent / "shared" / "codes"))
FIGURES = ROOT / "docs" / "figures"


def published(name: str) -> Path:
    """A file of AFF3CT's, or exit with the reason."""
    if not (CODES / name).exists():
        print(f"skipped: {name} is not in {CODES}; set BETHEJAX_CODES to a folder that has it")
        sys.exit(0)
    return CODES / name


def frames(code: bj.Code, count: int, ebn0_db: float) -> np.ndarray:
    """LLRs of the all-zero word."""
    sigma = bj.noise_sigma(ebn0_db, code.rate)
    return np.asarray(bj.awgn(jax.random.key(0), np.zeros((count, code.num_bits)), sigma))


def race(runs: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """The best time of each, after a first call that compiles. They take turns, to share noise."""
    best = dict.fromkeys(runs, np.inf)
    for round_ in range(rounds + 1):
        for name, run in runs.items():
            began = time.perf_counter()
            jax.block_until_ready(run())
            if round_:
                best[name] = min(best[name], time.perf_counter() - began)
    return best


def report(what: str, measured: str, target: str = "") -> None:
    print(f"{what:<58}{measured:<44}{target}", flush=True)


def peak_megabytes() -> float:
    """This process's peak resident memory. Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def run_parts(module: str, parts: dict[str, tuple[Callable[[], None], int]]) -> None:
    """Run the parts named on the command line, or all: each in a new process, on so many cores."""
    if name := os.environ.get("BETHEJAX_PART"):
        parts[name][0]()
        return
    print(f"JAX {jax.__version__}, Python {sys.version.split()[0]}", flush=True)
    cores = sorted(os.sched_getaffinity(0))
    for name in sys.argv[1:] or parts:
        os.sched_setaffinity(0, cores[: parts[name][1]])  # the child inherits it
        environment = os.environ | {"BETHEJAX_PART": name}
        subprocess.run([sys.executable, "-m", module], env=environment, check=True, cwd=ROOT)

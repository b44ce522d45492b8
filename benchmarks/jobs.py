"""The time of whole jobs on one core, beside that of another checkout if one is given.

    python -m benchmarks.jobs [--against FOLDER] [part ...]

Each checkout has a new process for each part, and its CPU time counts. An error floor and the
paper's experiment are run once, so their times include compiling. Predictions are timed after a
first call. The part `reproduce` is the full experiment, and runs only if it is named.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import bethejax as bj
from benchmarks.common import ROOT, published
from bethejax.paper import experiment
from studies.floors import FIXED_CAP, STEPS, mackay
from studies.quantum import bicycle

Job = Callable[[], str]  # It does the work, and says what it found.


def floor(ebn0_db: float) -> Job:
    code = mackay()

    def job() -> str:
        warnings.filterwarnings("ignore", "the estimate")
        options = {"max_steps": STEPS, "accuracy": 0.3, "max_seconds": 3600, "progress": False}
        (found,) = bj.error_floor(code, FIXED_CAP, ebn0_db, **options)
        return (
            f"{found.block_error_rate:.2e} ± {found.accuracy(0.95):.0%} at {ebn0_db:g} dB, "
            f"coverage {found.coverage:.2f}, {len(found.replicas)} replicas"
        )

    return job


def memory(qubits: int, detectors: str, decoder: bj.Decoder, count: int, batch_size: int) -> Job:
    circuit = bicycle(qubits)
    shots, truth = circuit.compile_detector_sampler(seed=0).sample(count, separate_observables=True)
    model = bj.ErrorModel.from_stim(circuit, detectors=detectors)
    predict = functools.partial(model.predict, decoder, batch_size=batch_size)
    predict(shots[:batch_size])

    def job() -> str:
        flips = predict(shots)
        return f"{(flips != truth).any(1).sum()} errors and {flips.sum()} flips in {count} shots"

    return job


def paper(quick: bool) -> Job:
    def job() -> str:
        with tempfile.TemporaryDirectory() as folder:  # A second run in one folder would resume.
            points, _ = experiment.reproduce(Path(folder), quick, progress=False)
        return f"block errors {[point.block_errors for point in points]}"

    return job


def parts(ebn0_db: float) -> dict[str, Callable[[], Job]]:
    return {
        "floor": lambda: floor(ebn0_db),
        "relay": lambda: memory(72, "basis", bj.Relay(), 20_000, 5000),
        "correlated": lambda: memory(144, "both", bj.preset("correlated"), 768, 256),
        "reproduce-quick": lambda: paper(quick=True),
        "reproduce": lambda: paper(quick=False),
    }


def measure(part: str, ebn0_db: float) -> dict[str, float | str]:
    start = time.process_time()
    job = parts(ebn0_db)[part]()
    began = time.process_time()
    found = job()
    return {"seconds": time.process_time() - began, "setup": began - start, "found": found}


def worker(checkout: str) -> subprocess.Popen[str]:
    """The worker of `throughput`, with this file to serve."""
    from benchmarks import throughput  # A worker sees the other checkout's, which may lack it.

    return throughput.worker(checkout, sorted(os.sched_getaffinity(0))[-1:], __file__)


def compare(checkouts: list[str], part: str, ebn0_db: float) -> None:
    results = []
    for checkout in checkouts:
        with worker(checkout) as process:
            answer, _ = process.communicate(json.dumps([part, ebn0_db]))
        results.append(json.loads(answer))
    print(part, *(f"{x['seconds'] / results[0]['seconds']:.2f} x" for x in results[1:]))
    for result in results:
        print("    {seconds:7.1f} s, after {setup:.0f} s to set up: {found}".format(**result))
    sys.stdout.flush()


def main() -> None:
    names = list(parts(0))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=names[:-1], help=", ".join(names))
    parser.add_argument("--against", help="another checkout of bethejax")
    parser.add_argument("--ebn0", type=float, default=4.5, help="of the floor; the manual has 8.2")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        print(json.dumps(measure(*json.load(sys.stdin))))
        return
    if unknown := set(options.parts) - set(names):
        parser.error(f"there is no part {min(unknown)!r}")
    published("MACKAY_504_1008.alist")
    published("../quantum")
    for part in options.parts:
        compare([x for x in (str(ROOT), options.against) if x], part, options.ebn0)


if __name__ == "__main__":
    main()

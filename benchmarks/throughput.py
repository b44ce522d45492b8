"""Frames a second on the standard codes, beside those of another checkout if one is given.

    python -m benchmarks.throughput [--against FOLDER] [part ...]

Each checkout has a process of its own. They take turns on one core, and the best time counts. In
the part `cores`, this checkout on all cores takes turns with itself on one.
"""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import bethejax as bj
from benchmarks.common import ROOT, peak_megabytes, published
from benchmarks.own_decoders import Relaxed

CODES: dict[str, Callable[[], bj.Code]] = {
    "Wi-Fi": lambda: bj.wifi_code(1944, "1/2"),
    "5G": lambda: bj.nr_code(512, 1024),
    "MacKay": lambda: bj.load_code(published("MACKAY_504_1008.alist")),
    "DVB-S2": lambda: bj.dvb_s2_code(64800, "1/2"),
    "largest 5G": lambda: bj.nr_code(8448, 25344),
}
ENSEMBLE = bj.GallagerEnsemble(486, 3, 6)


def corrected(fields: jax.Array) -> jax.Array:
    """A user's own rule: min-sum with an offset that shrinks as the two minima part."""
    sizes, signs = jnp.abs(fields), jnp.where(fields < 0, -1.0, 1.0)
    least = sizes.min(0, keepdims=True)
    is_least = sizes == least
    second = jnp.where(is_least, jnp.inf, sizes).min(0, keepdims=True)
    second = jnp.where(is_least.sum(0, keepdims=True) > 1, least, second)
    offset = jnp.maximum(0.35 - 0.25 * (second - least), 0)
    usual, other = (jnp.maximum(x - offset, 0) for x in (least, second))
    return signs * signs.prod(0, keepdims=True) * jnp.where(is_least, other, usual)


DECODERS = {
    "integer": bj.IntegerMinSum(),
    "integer offset": bj.IntegerMinSum(scale=1, offset=1, llr_step=0.5),
    "own rule": bj.BP(rule=corrected, schedule="layered"),
    "Relaxed": Relaxed(),
    "min-sum": bj.BP(rule="min-sum", weights=0.75, schedule="layered"),
    "BP": bj.BP(),
    "layered BP": bj.BP(schedule="layered"),
    "CCCP": bj.CCCP(),
    "BL": bj.BL(),
}
Case = tuple[str, str, str, float, int]  # how it is called, decoder, code, Eb/N0, frames

RIVALLED = "integer offset", "min-sum", "BP"  # those that the manual compares with others
SHORT = {"MacKay": (2, 3), "Wi-Fi": (1.5, 2.5), "5G": (1.75, 3)}  # in the waterfall, and above it
DECODING: list[Case] = [
    *(
        ("decode", decoder, code, level, 2048)
        for code, (low, high) in SHORT.items()
        for level, decoders in ((low, RIVALLED), (high, (*RIVALLED, "integer", "Relaxed")))
        for decoder in decoders
    ),
    ("decode", "own rule", "Wi-Fi", 2.5, 2048),
    *(("single", decoder, "Wi-Fi", 2.5, 200) for decoder in ("integer", "min-sum", "BP")),
    *(("decode", decoder, "MacKay", 3, 2048) for decoder in ("BL", "CCCP")),
]
SWEEPS: list[Case] = [
    *(("sweep", "integer", code, 3.5, 50_000) for code in ("MacKay", "5G")),
    ("sweep with 16-QAM", "integer", "5G", 6, 20_000),
    *(("sweep", decoder, "ensemble", 2, 2000) for decoder in ("BP", "layered BP", "BL", "CCCP")),
]
CORES: list[Case] = [
    ("sweep", "BP", "MacKay", 2, 200_000),
    ("sweep", "integer", "5G", 3.5, 400_000),
]
LONG: list[Case] = [
    *(("decode", decoder, "largest 5G", 1, 256) for decoder in RIVALLED),
    ("decode", "integer offset", "DVB-S2", 1.5, 128),
    *(("decode", decoder, "DVB-S2", 1.5, 64) for decoder in ("min-sum", "BP")),
]
# Each list of cases gets new processes, so that a long code's peak of memory is its own.
PARTS = {"decoding": [DECODING], "sweeps": [SWEEPS], "long": [[x] for x in LONG], "cores": [CORES]}


@functools.lru_cache(1)
def problem(family: str, level: float, count: int) -> tuple[bj.Code, np.ndarray, jax.Array]:
    """A code, random codewords and their LLRs."""
    code = CODES[family]()
    messages = np.random.default_rng(0).integers(0, 2, (count, code.dimension))
    words = bj.Encoder.from_code(code).encode(messages)
    sigma = bj.noise_sigma(level, code.rate)
    llr = code.receive(bj.awgn(jax.random.key(0), code.transmit(words), sigma))
    return code, np.asarray(words), jax.block_until_ready(llr)


def measure(call: str, name: str, family: str, level: float, count: int) -> dict[str, float]:
    if family == "ensemble":
        code, dimension = ENSEMBLE, ENSEMBLE.rate * ENSEMBLE.num_bits
    else:
        code, words, llr = problem(family, level, 1 if "sweep" in call else count)
        dimension = code.dimension
    decoder, began = DECODERS[name], time.perf_counter()
    if "sweep" in call:
        options = {"max_frames": count, "channel": bj.QAM(16) if "QAM" in call else bj.awgn}
        errors = bj.sweep(code, decoder, level, progress=False, **options)[0].block_errors
        seconds = time.perf_counter() - began
    else:
        pieces = np.asarray(llr) if call == "single" else [llr]
        bits = [np.asarray(bj.decode(decoder, code, piece).bits) for piece in pieces]
        seconds = time.perf_counter() - began
        errors = int((np.reshape(bits, words.shape) != words).any(1).sum())
    return {"seconds": seconds, "errors": errors, "k": dimension, "MB": peak_megabytes()}


def worker(checkout: str, cores: list[int], script: str = __file__) -> subprocess.Popen[str]:
    """A process that imports bethejax from the checkout, and measures each case that it is sent."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([checkout, str(ROOT)]),
        "BETHEJAX_CODES": str(published("MACKAY_504_1008.alist").parent),  # The other may lack it.
    }
    command = [sys.executable, "-P", script, "--serve"]
    pipe = subprocess.PIPE
    os.sched_setaffinity(0, cores)  # The process inherits it.
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)


def compare(workers: list[subprocess.Popen[str]], case: Case, rounds: int) -> None:
    def ask(process: subprocess.Popen[str]) -> dict[str, float]:
        print(json.dumps(case), file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    first, *later = [list(map(ask, workers)) for _ in range(1 + rounds)]
    rates = [case[-1] / min(x["seconds"] for x in own) for own in zip(*later, strict=True)]
    print(
        "{}, {}, {}, {:g} dB, {} frames".format(*case),
        *(f"{rates[0] / x:.2f} x" for x in rates[1:]),
    )
    for rate, cold, warm in zip(rates, first, later[0], strict=True):
        print(
            f"    {rate:9,.0f} frames/s {rate * cold['k'] / 1e6:6.1f} Mbit/s",
            f"{cold['errors']:5} errors, first call {cold['seconds']:.2f} s,",
            f"peak {warm['MB']:.0f} MB",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--against", help="another checkout of bethejax")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options, cores = parser.parse_args(), sorted(os.sched_getaffinity(0))
    if options.serve:
        for line in sys.stdin:
            print(json.dumps(measure(*json.loads(line))), flush=True)
        return
    published("MACKAY_504_1008.alist")
    for part in options.parts:
        sides = [(folder, cores[-1:]) for folder in (str(ROOT), options.against) if folder]
        if part == "cores":
            sides = [(str(ROOT), cores), sides[0]]
        for cases in PARTS[part]:
            with contextlib.ExitStack() as stack:
                workers = [stack.enter_context(worker(*side)) for side in sides]
                for case in cases:
                    compare(workers, case, options.rounds)


if __name__ == "__main__":
    main()

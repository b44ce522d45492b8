"""Thresholds against published ones, their cost, a designed code, and a long code's simulation."""

import csv
import functools
import time

import jax
import numpy as np

import bethejax as bj
from benchmarks.common import frames, peak_megabytes, published, race, report, run_parts
from bethejax.thresholds import densities


def ensembles() -> dict[str, tuple[bj.Degrees, float]]:
    def side(text: str) -> dict[int, float]:
        return {int(a): float(b) for a, b in (word.split(":") for word in text.split())}

    rows = csv.DictReader(published("../thresholds.csv").read_text().splitlines())
    return {
        x["name"]: (bj.Degrees(side(x["bits"]), side(x["checks"])), float(x["awgn_sigma"]))
        for x in rows
    }


def values() -> None:
    for name, (degrees, sigma) in ensembles().items():
        run = functools.partial(bj.threshold, degrees)
        seconds = race({name: run}, 1)[name]
        report(name, f"{run():.5f}, published {sigma}", f"{seconds:.2f} s")
    report("peak memory", f"{peak_megabytes():.0f} MB")
    for rate, size, level in ("1/2", 512, 0.628), ("2/3", 256, 1.450), ("4/5", 128, 2.413):
        protograph = bj.Protograph.from_code(bj.ar4ja_code(1024, rate), size)
        found = -10 * np.log10(2 * protograph.rate * bj.threshold(protograph, tolerance=1e-4) ** 2)
        report(f"AR4JA {rate}", f"{found:.3f} dB, published {level}")


def accuracy() -> None:
    """What twice the levels would change."""
    cases = [
        (name, x) for name in ("regular 3 6", "regular 3 12", "rsu8") for x in (bj.awgn, bj.bsc)
    ]
    for name, channel in cases:
        for rule in "sum-product", "min-sum":
            found = []
            for densities.LEVELS in 64, 128:
                found.append(float(bj.threshold(ensembles()[name][0], channel, rule=rule)))
            report(f"{name}, {channel.__name__}, {rule}", f"{found[0]:.5f}, {found[1]:.5f}")


def design() -> None:
    began = time.perf_counter()
    degrees = bj.design_degrees(bj.Degrees(3, 6), 8)
    print(degrees, f"{time.perf_counter() - began:.0f} s", bj.threshold_report(degrees), sep="\n")
    key = jax.random.key(0)
    codes = [
        (bj.peg(key, 20_000, 10_000, degrees), [0.7, 0.8, 0.9]),
        (bj.regular(key, 20_000, 3, 6), [1.2, 1.3, 1.4]),
    ]
    for code, levels in codes:
        sigmas = bj.noise_sigma(levels, 0.5)
        points = bj.sweep(code, bj.BP(), noise=sigmas, max_frames=1000, max_steps=300)
        for level, point in zip(levels, points, strict=True):
            report(f"{code} at {level} dB", f"  bit error rate {point.bit_error_rate:.1e}")


def long_code() -> None:
    code, steps = bj.regular(jax.random.key(0), 100_000, 3, 6), 14
    errors = (bj.unroll(bj.BP(), code, frames(code, 32, 1.6), steps).llr < 0).mean((0, 2))
    predicted = bj.density_evolution(bj.Degrees(3, 6), bj.noise_sigma(1.6, 0.5), steps).error_rate
    for step, pair in enumerate(zip(errors, predicted, strict=True), 1):
        report(f"step {step}", "simulated {:.5f}, predicted {:.5f}".format(*pair))


if __name__ == "__main__":
    parts = values, accuracy, design, long_code
    run_parts("studies.thresholds", {part.__name__: (part, 1) for part in parts})

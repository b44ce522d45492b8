"""Estimates of error floors against counts, enumeration and known sets; three decoders compared."""

import contextlib
import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from scipy.stats import binom

import bethejax as bj
from benchmarks.common import FIGURES, published, report, run_parts
from benchmarks.own_decoders import Relaxed
from bethejax.floors.search import Catalogue, Search
from bethejax.plots.style import save_plot

STEPS = 50
FIXED_CAP = bj.BP(adaptive_cap=False)
MIN_SUM = bj.BP(rule="min-sum", weights=0.75, schedule="layered", adaptive_cap=False)


def estimate(code: bj.Code, decoder: bj.Decoder, level: Any = None, **options: Any) -> Any:
    warnings.filterwarnings("ignore", "the estimate")
    return bj.error_floor(code, decoder, level, **{"max_steps": STEPS} | options)


def line(floor: bj.Floor) -> str:
    verdict = "trusted" if floor.is_trusted else f"NOT trusted ({floor.doubts[0]})"
    causes = ", ".join(f"{x.kind} {x.share:.0%}" for x in floor.causes[:2])
    return (
        f"{floor.block_error_rate:.2e} ± {floor.accuracy(0.95):.0%}, coverage "
        f"{floor.coverage:.2f}, {floor.seconds:.0f} s, {verdict}; {causes}"
    )


def mackay() -> bj.Code:
    return bj.load_code(published("MACKAY_504_1008.alist"))


def against_counts() -> None:
    cases = {
        "Tanner, BP": (bj.tanner(), bj.BP(), 5.25),
        "(3,6) of 204 bits, a user's": (bj.regular(jax.random.key(0), 204, 3, 6), Relaxed(), 5.5),
        "5G (64,128), BP": (bj.nr_code(64, 128), bj.BP(), 5.25),
        "Wi-Fi 648, integers": (bj.wifi_code(648, "1/2"), bj.IntegerMinSum(), 3.7),
        "MacKay 1008, min-sum, in the waterfall": (mackay(), MIN_SUM, 2.95),
        "MacKay 1008, min-sum": (mackay(), MIN_SUM, 3.15),
    }
    for name, (code, decoder, level) in cases.items():
        (floor,) = estimate(code, decoder, level, accuracy=0.2)
        (point,) = bj.sweep(code, decoder, level, max_frames=None, max_errors=50, max_steps=STEPS)
        (low, high), ours = point.block_error_interval(0.95), floor.block_error_interval(0.95)
        verdict = "overlap" if ours[0] <= high and low <= ours[1] else "DO NOT OVERLAP"
        print(f"{name}, {level} dB: {line(floor)}")
        print(f"    counted {point.block_error_rate:.2e}, {low:.1e} to {high:.1e}: {verdict}")


def enumerated(code: bj.Code, decoder: bj.Decoder, crossover: float, heaviest: int) -> float:
    """The rate from all patterns up to a weight, with all heavier ones taken for failures."""
    size, rate = code.num_bits, binom.sf(heaviest, code.num_bits, crossover)
    for weight in range(1, heaviest + 1):
        flips = np.eye(size, dtype=np.int8)[list(itertools.combinations(range(size), weight))]
        llr = (1 - 2 * flips.sum(1, dtype=np.float32)) * np.float32(np.log(1 / crossover - 1))
        fails = np.asarray(bj.decode(decoder, code, llr, 20).bits).any(1)
        rate += fails.mean() * binom.pmf(weight, size, crossover)
    return rate


@contextlib.contextmanager
def half_of_the_catalogue() -> Iterator[None]:
    whole = Search.ranked

    def halved(*given: Any) -> Catalogue:
        sets, distances = whole(*given)
        return Catalogue(sets[::2], distances[::2])

    with mock.patch.object(Search, "ranked", halved):
        yield


def calibration() -> None:
    code = bj.regular(jax.random.key(0), 36, 3, 6)
    truth = enumerated(code, FIXED_CAP, 0.002, 5)
    options = {"channel": bj.bsc, "noise": 0.002, "max_steps": 20, "max_patterns": 0}
    floors = [estimate(code, FIXED_CAP, seed=seed, **options)[0] for seed in range(100)]
    ends = np.array(
        [x.block_error_rate * np.exp([-x.accuracy(0.95), x.accuracy(0.95)]) for x in floors]
    )
    covered = ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).sum()
    mean = np.mean([x.block_error_rate for x in floors])
    print(f"36 bits on the BSC: enumeration gives {truth:.4e}, and 100 estimates {mean:.4e}")
    print(
        f"    {covered} of the 95% intervals cover it; {sum(x.is_trusted for x in floors)} trusted"
    )
    with half_of_the_catalogue():
        print("Tanner at 8 dB, half the sets:", line(estimate(bj.tanner(), FIXED_CAP, 8.0)[0]))


def tanner() -> None:
    began, code = time.perf_counter(), bj.tanner()
    (floor,) = estimate(code, FIXED_CAP, 9.2)
    print(f"Tanner at 9.2 dB, {time.perf_counter() - began:.0f} s in all: {line(floor)}")
    counts = bj.trapping_sets(code, FIXED_CAP, max_steps=STEPS).counts()
    print({kind: counts[kind] for kind in ((5, 3), (8, 2))})


def deep() -> None:
    print("MacKay at 8.2 dB:", line(estimate(mackay(), FIXED_CAP, 8.2, accuracy=0.15)[0]))


def known_sets() -> None:
    ethernet = bj.load_code(published("10GBPS-ETHERNET_1723_2048.alist"))
    for code, kinds in (bj.margulis(), [(12, 4), (14, 4)]), (ethernet, [(8, 8)]):
        began = time.perf_counter()
        sets = bj.trapping_sets(code, FIXED_CAP, max_steps=30, max_frames=100_000)
        counts = {kind: sets.counts()[kind] for kind in kinds}
        print(code, sets, f"{counts} in {time.perf_counter() - began:.0f} s", sep="\n")


def decoders() -> None:
    each = {
        "BP": bj.BP(),
        "BP, fixed cap 15": FIXED_CAP,
        "BP, fixed cap 30": bj.BP(max_llr=30),
        "CCCP": bj.CCCP(),
        "BL": bj.BL(),
    }
    for name, decoder in each.items():
        for floor in estimate(bj.tanner(), decoder, [8.0], accuracy=0.2, max_seconds=900):
            report(f"{name}, {floor.level:g} dB", line(floor))


def picture() -> None:
    code = bj.tanner()
    points = bj.sweep(
        code, {"BP": FIXED_CAP}, [2, 3, 4, 5], max_frames=3 * 10**6, max_errors=100, max_steps=STEPS
    )
    floors = estimate(code, FIXED_CAP, [5, 6.5, 8])

    def draw(axes: Any) -> None:
        bj.plot_error_floor(floors, points, axes[0])
        bj.plot_trapping_set(code, floors[-1].causes[0].bits, axes[1])

    save_plot(FIGURES / "tanner_floor.png", draw, panels=2)


if __name__ == "__main__":
    parts = against_counts, calibration, tanner, deep, known_sets, decoders, picture
    run_parts("studies.floors", {part.__name__: (part, 2) for part in parts})

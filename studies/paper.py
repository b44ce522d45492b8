"""The figures behind each of the paper's claims, from the counts of `bethejax reproduce`.

python -m studies.paper [COUNTS]
"""

import itertools
import sys

import numpy as np

import bethejax as bj
from benchmarks.common import ROOT

COST = {"BP": 1, "CCCP": 6, "BL": 6}  # of one step, by the paper
LIMITS = np.r_[1:100, 100:1000:10, 1000:10_001:100]  # where `rates_after` is exact


def mean_steps(point: bj.Point) -> float:
    """A correct frame's steps are stored rounded up to two digits."""
    tallies = [tally for own in point.tallies.values() for tally in own]
    correct = sum(steps * count for tally in tallies for steps, count in tally.steps.items())
    return (correct + sum(tally.failures[:, 3].sum() for tally in tallies)) / point.frames


def pairs(points: list[bj.Point]) -> None:
    for one, other in itertools.combinations(points, 2):
        if one.ebn0_db == other.ebn0_db:
            chance = bj.compare(one, other).p_value
            print(f"{one.ebn0_db:g} dB, {one.decoder} against {other.decoder}: p = {chance:.2g}")


def progress(points: dict[str, bj.Point]) -> None:
    wrong = {name: point.rates_after(LIMITS)[0] for name, point in points.items()}
    for name, point in points.items():
        counts = point.rates_after([10, 500, 10_000])[0] * point.frames
        cost = COST[name] * mean_steps(point) / mean_steps(points["BP"])
        print(
            f"{name}: errors after 10, 500 and 10,000 steps {counts.round()};",
            f"{mean_steps(point):.0f} steps on average, which cost {cost:.1f} times BP's",
        )
    for name in "CCCP", "BP":
        print(f"BL is last level with {name} or behind at step", end=" ")
        print(LIMITS[wrong["BL"] >= wrong[name]].max(initial=0))


if __name__ == "__main__":
    (path,) = sys.argv[1:] or [ROOT / "docs" / "reproduction" / "counts.csv"]
    results = bj.load_results(path)
    print(results)
    pairs(results)
    print("At 2 dB:")
    progress({point.decoder: point for point in results if point.ebn0_db == 2})

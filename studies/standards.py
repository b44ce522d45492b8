"""The standard codes against published curves, and BL's floor on them."""

import csv
import itertools

import numpy as np
from scipy.stats import fisher_exact

import bethejax as bj
from benchmarks.common import published, report, run_parts


def curves() -> None:
    rows = csv.DictReader(published("../standards/curves.csv").read_text().splitlines())
    names = "family", "n", "k", "schedule", "max_steps"
    for (family, n, k, schedule, steps), curve in itertools.groupby(
        rows, lambda row: [row[name] for name in names]
    ):
        table = [(row["ebn0_db"], row["frames"], row["frame_errors"]) for row in curve]
        levels, frames, errors = np.array(table, float).T
        if family == "5G":
            code = bj.nr_code(int(k), int(n))
        else:
            code = bj.dvb_s2_code(int(n), {"11880": "3/4", "14400": "8/9"}[k])
        limits = {"max_frames": np.clip(frames, 500, 60_000), "max_steps": int(steps)}
        points = bj.sweep(code, bj.BP(schedule=schedule), levels, information_bits=True, **limits)
        for point, bad, total in zip(points, errors, frames, strict=True):
            counts = [[point.block_errors, point.frames - point.block_errors], [bad, total - bad]]
            report(
                f"{code.standard.name} at {point.ebn0_db} dB",
                f"{point.block_errors}/{point.frames} against {bad:.0f}/{total:.0f}",
                f"ratio {point.block_error_rate * total / bad:.2f}, "
                f"p {fisher_exact(counts).pvalue:.3f}",
            )


def floors() -> None:
    cases = [
        (bj.nr_code(160, 320), [4, 6]),
        (bj.nr_code(352, 1056), [3, 5]),
        (bj.wifi_code(648, "1/2"), [3.25, 5]),
        (bj.wifi_code(648, "5/6"), [5.25]),
        (bj.wimax_code(576, "1/2"), [3.5]),
    ]
    for code, levels in cases:
        points = bj.sweep(
            code, {"bp": bj.BP(), "bl": bj.BL()}, levels, max_frames=1e5, max_steps=200
        )
        paper = bj.sweep(
            code, {"paper": bj.BL(paper_rule=True)}, levels, max_frames=1000, max_steps=200
        )
        print(code, bj.Results([*points, *paper]), sep="\n", flush=True)


if __name__ == "__main__":
    run_parts("studies.standards", {part.__name__: (part, 1) for part in (curves, floors)})

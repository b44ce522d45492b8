"""Our error rates over AFF3CT's published ones, at their points above 1e-3."""

import csv
import itertools

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import fisher_exact

import bethejax as bj
from benchmarks.common import FIGURES, published

SETTINGS = ("code", "channel", "rule", "schedule", "max_steps")


def main() -> None:
    rows = list(csv.DictReader(published("reference_curves.csv").read_text().splitlines()))
    rows = [row for row in rows if int(row["frame_errors"]) > 1e-3 * int(row["frames"])]
    figure = Figure((13, 6.5), layout="constrained")
    curves = itertools.groupby(rows, lambda row: [row[name] for name in SETTINGS])
    for ax, ((name, channel, rule, schedule, steps), group) in zip(
        figure.subplots(2, 4).flat, curves, strict=True
    ):
        levels, counts, errors = np.array(
            [(r["noise"], r["frames"], r["frame_errors"]) for r in group], float
        ).T
        weight = float(rule.partition(" x")[2] or 0) or None
        decoder = bj.BP(rule=rule.split()[0], weights=weight, schedule=schedule)
        axis = {"ebn0_db": levels} if channel == "awgn" else {"noise": levels, "channel": bj.bsc}
        points = bj.sweep(
            bj.load_code(published(name)),
            {"bethejax": decoder},
            max_frames=np.maximum(counts, 500),
            max_steps=int(steps),
            information_bits=True,
            **axis,
        )
        ratios = np.array([point.block_error_rate for point in points]) / (errors / counts)
        p_values = [
            fisher_exact(
                [[point.block_errors, point.frames - point.block_errors], [bad, total - bad]]
            ).pvalue
            for point, bad, total in zip(
                points, errors.astype(int), counts.astype(int), strict=True
            )
        ]
        print(
            name,
            channel,
            rule,
            schedule,
            "ratios",
            ratios.round(2),
            "p",
            np.round(p_values, 3),
            flush=True,
        )
        bj.plot_error_rates(points, ax, bit_errors=False)
        (theirs,) = ax.plot(levels, errors / counts, "s", mfc="none", ms=9, color="#d55e00")
        ax.legend([ax.containers[0], theirs], ["bethejax", "AFF3CT"])
        ax.set_title(
            f"{name.split('.')[0]}, {channel.upper()}\n"
            f"{rule.split(' (')[0]}, {schedule}, {steps} steps",
            size=9,
        )
    figure.savefig(FIGURES / "published_curves.png", dpi=90)


if __name__ == "__main__":
    main()

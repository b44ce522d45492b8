"""Models of the UAI 2014 competition, a product code, and iterating with a demapper."""

import collections
import csv

import jax
import numpy as np

import bethejax as bj
from benchmarks.common import published, report, run_parts
from tests.factors.extremes import tally


def competition() -> None:
    jax.config.update("jax_enable_x64", True)
    path = published("../uai/references.csv")
    for row in csv.DictReader(path.read_text().splitlines()):
        model = path.with_name(row["file"])
        code, llr, energy = bj.load_uai(model, evidence=f"{model}.evid")
        print(f"{row['file']}: ln Z {row['ln_z'] or '?'}, Bethe {row['bethe_ln_z'] or '?'}")
        decoders = {
            "BP, damping 0.5": bj.BP(damping=0.5, energy=energy),
            "CCCP": bj.CCCP(energy=energy),
            "BL": bj.BL(energy=energy),
        }
        if row["remark"] and "clauses" not in row["remark"]:
            decoders["BL, the paper's rule"] = bj.BL(0.1, energy=energy, paper_rule=True)
        for name, decoder in decoders.items():
            point = bj.fixed_point(decoder, code, llr, 10_000, tolerance=1e-7)
            value = -bj.lagrangian(code, llr, point.fields, energy=energy)
            state = "converged" if point.converged else "NOT converged"
            report(f"  {name}", f"-G {value:.4f}", f"{state}, {point.steps} steps")


def paired(code: bj.Code, energy: bj.Energy, levels: list[float], **options: object) -> None:
    decoders = {"plain": bj.BP(), "with factors": bj.BP(energy=energy)}
    points = bj.sweep(code, decoders, levels, max_frames=10_000, max_steps=50, **options)
    print(code, points, sep="\n")
    for pair in zip(points[: len(levels)], points[len(levels) :], strict=True):
        print(bj.compare(*pair))


def product_code() -> None:
    grid, hamming = np.arange(225).reshape(15, 15), bj.hamming(4)
    paired(*bj.generalised_code([(grid, hamming), (grid.T, hamming)]), [2.5, 3.5])


def demapping() -> None:
    channel = bj.QAM(64, keep_symbols=True)
    paired(bj.nr_code(512, 1020), bj.Energy(factors=channel.factors), [6.5], channel=channel)


def extremes() -> None:
    """The property test's random trees, on more models: how often is a result flagged?"""
    for kind, count in (bj.BP, 300), (bj.CCCP, 100), (bj.BL, 100):
        counts = sum((tally(kind, seed, count) for seed in (10, 11, 12)), collections.Counter())
        for (is_consistent, result, outcome), number in sorted(counts.items()):
            about = kind.__name__, "Z > 0" if is_consistent else "Z = 0", result, outcome
            print(*about, number, sep="\t", flush=True)


if __name__ == "__main__":
    parts = competition, product_code, demapping, extremes
    run_parts("studies.factors", {x.__name__: (x, 1) for x in parts})

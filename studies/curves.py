"""Our error rates over AFF3CT's published ones, at their points above 1e-3."""

import csv
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import fisher_exact

import bethejax as bj
from benchmarks.common import FIGURES, published

SETTINGS = ("code", "channel", "rule", "schedule", "max_steps")
# The files for WiMAX and AR4JA are not the standards' matrices.
BUILT_IN = {
    "WIFI_540_648.alist": bj.wifi_code(648, "5/6"),
    "CCSDS_64_128.alist": bj.ccsds_code(128),
}


def approximate_min_star(fields: jax.Array, parity: None) -> jax.Array:
    """Two sizes for each check, with log(1 + exp(-x)) replaced by two straight lines."""

    def bend(x: jax.Array) -> jax.Array:
        return jnp.where(x < 1, 0.6825 - 0.375 * x, jnp.maximum(0.5 - 0.1875 * x, 0))

    def combine(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.minimum(a, b) + bend(a + b) - bend(abs(a - b)), 0)

    sizes, signs = 2 * abs(fields), jnp.where(fields < 0, -1.0, 1.0)
    weakest, rest = sizes[0], jnp.full_like(sizes[0], 1e3)
    for size in sizes[1:]:
        weakest, rest = jnp.minimum(weakest, size), combine(rest, jnp.maximum(weakest, size))
    return signs * signs.prod(0) * jnp.where(sizes == weakest, rest, combine(rest, weakest)) / 2


class ApproximateBP(bj.Decoder):
    """The decoder behind the one published curve that is not exact sum-product or min-sum."""

    def step(self, graph: bj.Graph, state: bj.Fields, index: jax.Array) -> bj.Fields:
        u = graph.check_fields(state.edge, approximate_min_star)
        h = graph.theta + graph.sum_at_bits(u)
        return bj.Fields(h, jnp.clip(graph.to_edges(h) - u, -50, 50))


def decoders_for(rule: str, schedule: str) -> dict[str, bj.Decoder]:
    if "approximation" in rule:
        return {"bethejax, same rule": ApproximateBP(), "bethejax, exact": bj.BP()}
    weight = float(rule.partition(" x")[2] or 0) or None
    return {"bethejax": bj.BP(rule=rule.split()[0], weights=weight, schedule=schedule)}


def draw(ax: Any, rows: list[dict[str, str]]) -> None:
    name, channel, rule, schedule, steps = (rows[0][setting] for setting in SETTINGS)
    columns = [(row["noise"], row["frames"], row["frame_errors"]) for row in rows]
    levels, frames, errors = np.array(columns, float).T
    decoders = decoders_for(rule, schedule)
    axis = {"ebn0_db": levels} if channel == "awgn" else {"noise": levels, "channel": bj.bsc}
    points = bj.sweep(
        BUILT_IN.get(name) or bj.load_code(published(name)),
        decoders,
        max_frames=np.maximum(frames, 500),
        max_steps=int(steps),
        information_bits=True,
        **axis,
    )
    for point, bad, total in zip(points, itertools.cycle(errors), itertools.cycle(frames)):
        table = [[point.block_errors, point.frames - point.block_errors], [bad, total - bad]]
        ratio = point.block_error_rate * total / bad
        print(name, rule, point, f"ratio {ratio:.2f}, p {fisher_exact(table).pvalue:.3f}")
    bj.plot_error_rates(points, ax, bit_errors=False)
    (theirs,) = ax.plot(levels, errors / frames, "s", mfc="none", ms=9, color="#d55e00")
    ax.legend([*ax.containers, theirs], [*decoders, "AFF3CT"])
    title = f"{name.split('.')[0]}, {channel.upper()}\n{rule.split(' (')[0]}, {schedule}"
    ax.set_title(f"{title}, {steps} steps", size=9)


def main() -> None:
    rows = list(csv.DictReader(published("reference_curves.csv").read_text().splitlines()))
    rows = [row for row in rows if int(row["frame_errors"]) > 1e-3 * int(row["frames"])]
    figure = Figure((13, 6.5), layout="constrained")
    curves = itertools.groupby(rows, lambda row: [row[name] for name in SETTINGS])
    for ax, (_, curve) in zip(figure.subplots(2, 4).flat, curves, strict=True):
        draw(ax, list(curve))
    figure.savefig(FIGURES / "published_curves.png", dpi=90)


if __name__ == "__main__":
    main()

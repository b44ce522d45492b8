"""Codes over GF(q): BP beside maximum likelihood, the three decoders, and why BL needs help."""

import csv
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import bethejax as bj
from benchmarks.common import FIGURES, frames, published, run_parts

FILES = {
    "N96_K48_GF64": [1, 1.5, 2, 2.5, 3, 3.5],
    "N128_K64_GF256": [1, 1.5, 2, 2.5, 3],
    "N576_K480_GF64": [2, 2.5, 3, 3.5],
}


def curves() -> None:
    rows = list(csv.DictReader(published("../limits/ml_curves.csv").read_text().splitlines()))
    _, axes = plt.subplots(1, 3, figsize=(10, 3.3), sharey=True, layout="constrained")
    for ax, (name, levels) in zip(axes, FILES.items(), strict=True):
        code = bj.load_code(published(f"../galois/{name}.txt"), entries="exponents")
        points = bj.sweep(code, {"BP": bj.BP()}, levels, max_frames=400_000, max_errors=50)
        label = f"gf{code.q} {code.num_bits} {code.dimension}"
        best = {
            float(x["ebn0_db"]): int(x["block_errors"]) / int(x["frames"])
            for x in rows
            if x["code"] == label and float(x["ebn0_db"]) in levels
        }
        for x in points:
            ratio = x.block_error_rate / best[x.setting.level]
            print(f"{name}, {x.setting.level} dB: {x.block_errors} of {x.frames}, {ratio:.1f} x ML")
        bj.plot_error_rates(points, ax, bit_errors=False)
        (line,) = ax.plot(best.keys(), best.values(), "k--")
        ax.legend([ax.get_legend().legend_handles[0], line], ["BP", "ML, published"])
        ax.set_title(f"({code.num_bits},{code.dimension}) over GF({code.q})")
        ax.label_outer()
    plt.savefig(FIGURES / "galois.png", dpi=130)


def floor() -> None:
    """A failure that rounding has caused would go in float64."""
    code = bj.beidou_code("B-CNAV2")
    for point in bj.sweep(code, bj.BP(), [2.5, 3.5, 7], max_frames=100_000):
        llr, words, *_ = bj.failed_frames(code, bj.BP(), point)
        with jax.enable_x64(True):
            left = (bj.decode(bj.BP(), code, np.float64(llr)).bits != words).any(1).sum()
        print(f"{point.setting.level} dB: {point.block_errors} errors, and {left} stay in float64")


class HalfRounds(bj.PaperBL):
    """The paper's rule, with inner rounds that go half way."""

    def inner(self, graph: bj.Graph, h: jax.Array, edge: bj.Field, rounds: int) -> bj.Field:
        def half(_: int, edge: jax.Array) -> jax.Array:
            return (edge + bj.PaperBL.inner(self, graph, h, edge, 1)) / 2

        return jax.lax.fori_loop(0, rounds, half, edge)


def decoders() -> None:
    code = bj.beidou_code("B-CNAV2")
    cases = {
        "BP": (bj.BP(), 1000),
        "CCCP(2)": (bj.CCCP(2), 1000),
        "BL()": (bj.BL(), 1000),
        "BL(1.0)": (bj.BL(1.0), 1000),
        "the paper's BL": (bj.BL(paper_rule=True), 100),
        "with half rounds": (HalfRounds(), 100),
    }
    llr = frames(code, 1000, 1.25)
    for name, (decoder, most) in cases.items():
        own = llr if most > 100 else llr[:200]
        for steps in sorted({100, most}):
            bj.decode(decoder, code, own, 1)
            began = time.perf_counter()
            errors = int(bj.decode(decoder, code, own, steps).bits.any(1).sum())
            each = 1e3 * (time.perf_counter() - began) / len(own)
            print(f"{name}, {steps} steps: {errors} of {len(own)}, {each:.1f} ms", flush=True)


def inner_loop() -> None:
    """Two ways in which the inner loop can fail, after three steps of BP."""
    binary = bj.regular(jax.random.key(0), 576, 3, 6)
    for code, ebn0_db, degree in (binary, 2.0, 6), (bj.beidou_code("B-CNAV2"), 1.25, 4):
        with jax.enable_x64(True):
            graph = bj.make_graph(code, np.float64(frames(code, 8, ebn0_db)))
            print(
                code,
                *(f"{float(x):.2f}" for x in jax.jit(_faults, static_argnums=1)(graph, degree)),
            )


def _faults(graph: bj.Graph, degree: int) -> tuple[jax.Array, ...]:
    """The shares of the checks whose rounds are unstable, and of those that have no solution."""
    cap, bp, size = 12.0, bj.BP(max_llr=12.0), getattr(graph, "size", 1)
    state = jax.lax.fori_loop(0, 3, lambda at, x: bp.step(graph, x, at[None]), bp.init(graph))
    h, edge = bp.fields(graph, state)

    def by_check(rows: jax.Array) -> jax.Array:
        return rows.reshape(size * degree, -1, rows.shape[-1])

    # Each check's own beliefs give a problem with the solution `edge`. Rounds follow -∂u/∂edge.
    _, jacobian = jax.linearize(graph.check_fields, edge)

    def power(_: int, old: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        new = by_check(jacobian(old[0]))
        growth = jnp.linalg.norm(new, axis=0)
        return (new / growth).reshape(edge.shape), growth

    start = jax.random.normal(jax.random.key(0), edge.shape), by_check(edge)[0]
    growth = jax.lax.fori_loop(0, 30, power, start)[1]

    # Quarter rounds are stable. Where they leave a check at odds with its bits, it has no solution.
    def quarter(_: int, edge: jax.Array) -> jax.Array:
        return (3 * edge + graph.clip(graph.to_edges(h) - graph.check_fields(edge), cap)) / 4

    def means(fields: jax.Array) -> jax.Array:
        own = 2 * fields.reshape(size, -1, fields.shape[-1])
        return by_check(jax.nn.softmax(own, 0) if size > 1 else jax.nn.sigmoid(own))

    edge = jax.lax.fori_loop(0, 150, quarter, edge)
    gaps = abs(means(edge + graph.check_fields(edge)) - means(graph.to_edges(h))).max(0)
    return (growth > 1).mean(), jnp.median(growth), (gaps > 0.01).mean()


if __name__ == "__main__":
    run_parts("studies.galois", {x.__name__: (x, 1) for x in (inner_loop, decoders, floor, curves)})

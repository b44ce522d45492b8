"""How close the decoders come to maximum likelihood, and at what cost."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

import bethejax as bj
from benchmarks import peers
from benchmarks.common import FIGURES, frames, published, run_parts
from bethejax.paper.experiment import ENSEMBLE
from bethejax.plots.style import save_plot, styles_for

DECODERS = {"BP": bj.BP(), "near-ml": bj.preset("near-ml")}


def ensemble() -> None:
    print(bj.sweep(ENSEMBLE, DECODERS, 2.0, max_frames=20_000, max_steps=1000))


def short_code() -> None:
    code = bj.load_code(published("CCSDS_64_128.alist"))
    decoders = {"BP": bj.BP(), "near-ml-short": bj.preset("near-ml-short")}
    print(bj.sweep(code, decoders, 3.0, max_frames=20_000, max_steps=1000))


def suspects() -> None:
    """What a narrower search saves, and what it costs."""
    code = bj.gallager(jax.random.key(0), 486, 3, 6)
    llr = frames(code, 8000, 2.0)
    for count in None, 128, 64:
        decoder = dataclasses.replace(bj.preset("near-ml"), suspects=count)
        bj.decode(decoder, code, np.abs(llr), 1000).bits.block_until_ready()
        began = time.perf_counter()
        errors = int(bj.decode(decoder, code, llr, 1000).bits.any(1).sum())
        print(f"{count} suspects: {errors} errors, {time.perf_counter() - began:.1f} s", flush=True)


def budgets() -> None:
    """Errors against time, on one matrix and the same frames."""
    code = bj.gallager(jax.random.key(0), 486, 3, 6)
    llr = frames(code, 3000, 2.0)
    ladders = {
        "BP": (bj.BP(), (30, 100, 1000, 10_000)),
        "damped BP": (bj.BP(damping=0.5), (30, 100, 1000)),
        "CCCP": (bj.CCCP(), (100, 1000)),
        "BL": (bj.BL(), (100, 1000, 10_000)),
        "BP+OSD": (bj.OSD(bj.BP(), 2, 20), (20, 100, 400)),
        "BL+OSD": (bj.OSD(bj.BL(), 2, 50), (100, 300, 1000)),
    }
    curves: dict[str, list[tuple[float, float]]] = {}

    def measure(name: str, setting: int, run: Any, *arguments: Any) -> None:
        began = time.perf_counter()
        errors = int(np.asarray(run(*arguments)).any(1).sum())
        cost = (time.perf_counter() - began) / len(llr) * 1e3
        curves.setdefault(name, []).append((cost, errors / len(llr)))
        print(f"{name:<12}{setting:>6}{errors:>5} errors{cost:7.2f} ms", flush=True)

    for name, (decoder, limits) in ladders.items():
        bj.decode(decoder, code, llr, limits[0]).bits.block_until_ready()  # failures compile too
        for limit in limits:
            measure(name, limit, lambda *given: bj.decode(*given).bits, decoder, code, llr, limit)
    if peers.has("ldpc"):
        for order in 10, 60:
            measure("ldpc BP+OSD", order, peers.ldpc(code, 100, order), llr)

    def draw(ax: Any) -> None:
        for name, style in styles_for(curves).items():
            ax.loglog(*np.transpose(curves[name]), label=name, **style)
        ax.set(xlabel="time per frame (ms, one core)", ylabel="block error rate")
        ax.grid(alpha=0.3)
        ax.legend(handlelength=3)

    save_plot(FIGURES / "errors_against_time.png", draw)


if __name__ == "__main__":
    parts = {ensemble: 2, short_code: 2, suspects: 1, budgets: 1}
    run_parts("studies.near_ml", {part.__name__: (part, cores) for part, cores in parts.items()})

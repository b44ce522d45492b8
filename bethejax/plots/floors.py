"""Pictures of an error floor and its causes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import shortest_path

from bethejax.codes import Code, bit_positions
from bethejax.drivers.unroll import Trace
from bethejax.errors import InputError
from bethejax.floors.report import Floor
from bethejax.plots.curves import AXIS_LABELS, by_curve, draw_rates
from bethejax.plots.style import Axes, add_legend, axes_for, styles_for
from bethejax.results import Point


def plot_error_floor(
    floors: Sequence[Floor] | Mapping[str, Sequence[Floor]],
    points: Iterable[Point] = (),
    ax: Axes | None = None,
    *,
    confidence: float = 0.99,
) -> Axes:
    """Estimates with open markers on a dotted line, after a sweep's counts with filled ones.

    `floors` is what `error_floor` returned, or {label: that} for several decoders. An estimate that
    is not trusted is drawn as an arrow from its lower bound.
    """
    points = list(points)
    curves = by_curve(points) if points else {}
    if not isinstance(floors, Mapping):
        floors = {next(iter(curves)) if len(curves) == 1 else "floor": floors}
    axes = {x.axis for own in floors.values() for x in own} | {x.setting.axis for x in points}
    if len(axes) != 1:
        raise InputError(f"the estimates and counts need one axis, but have {sorted(axes)}")
    ax, legend = axes_for(ax), {}
    for label, style in styles_for(dict.fromkeys([*curves, *floors])).items():
        if label in curves:
            levels = [x.setting.level for x in curves[label]]
            legend[f"{label}, counted"] = draw_rates(
                ax, levels, curves[label], "block", confidence, style
            )
        own = sorted(floors.get(label, ()), key=lambda floor: floor.level)
        rows = [(x.level, x.block_error_rate, *x.block_error_interval(confidence)) for x in own]
        levels, rates, low, high = np.reshape(rows, (-1, 4)).T
        if (good := np.array([x.is_trusted for x in own], bool)).any():
            bars = [(rates - low)[good], (high - rates)[good]]
            hollow: dict[str, Any] = style | {"mfc": "white", "ls": ":"}
            legend[f"{label}, estimated"] = ax.errorbar(
                levels[good], rates[good], bars, capsize=2, **hollow
            )
        if (bound := ~good & (low > 0)).any():
            arrow = {"ls": "", "marker": r"$\uparrow$", "ms": 9, "color": style["color"]}
            (legend[f"{label}, lower bound"],) = ax.plot(levels[bound], low[bound], **arrow)
    ax.set(xlabel=AXIS_LABELS[axes.pop()], ylabel="block error rate", yscale="log")
    return add_legend(ax, legend)


def plot_causes(floor: Floor, ax: Axes | None = None, *, most: int = 8) -> Axes:
    """The share of the error rate for each kind of set, the `most` common ones and all the rest."""
    shares = {"({}, {})".format(*cause.kind): cause.share for cause in floor.causes[:most]}
    if floor.causes[most:]:
        shares["all others"] = 1 - sum(shares.values())
    ax = axes_for(ax)
    ax.barh(list(shares), list(shares.values()), color="0.4")
    ax.invert_yaxis()
    ax.set(xlabel="share of the block errors", ylabel="(wrong bits, odd checks)")
    return ax


def plot_trapping_set(code: Code, bits: ArrayLike, ax: Axes | None = None) -> Axes:
    """The bits as numbered circles, and their checks as squares, which are filled if odd."""
    from matplotlib.collections import LineCollection

    bits = np.unique(bit_positions(code, getattr(bits, "bits", bits)))
    if not len(bits):
        raise InputError("the set has no bits to draw")
    part = code.to_matrix()[:, bits].toarray()
    part = part[part.any(1)]
    places = _layout(np.block([[0 * part.T @ part, part.T], [part, 0 * part @ part.T]]))
    at_bits, at_checks, is_odd = places[: len(bits)], places[len(bits) :], part.sum(1) % 2 == 1
    ax, lines = axes_for(ax), [(at_checks[a], at_bits[b]) for a, b in np.argwhere(part)]
    ax.add_collection(LineCollection(lines, colors="0.5", linewidths=1, zorder=1))
    ax.plot(*at_checks[~is_odd].T, "s", color="black", mfc="white", ms=6)
    ax.plot(*at_checks[is_odd].T, "s", color="#d55e00", ms=8)
    for bit, (x, y) in zip(bits, at_bits, strict=True):
        circle = {"boxstyle": "circle", "fc": "white", "ec": "black"}
        ax.text(x, y, str(bit), ha="center", va="center", fontsize="x-small", bbox=circle)
    ax.set(title=f"({len(bits)}, {is_odd.sum()}) trapping set", aspect="equal")
    ax.margins(0.1)
    ax.set_axis_off()
    return ax


def _layout(adjacency: np.ndarray) -> np.ndarray:
    """Points whose distances come close to those in the graph, by stress majorisation."""
    hops = shortest_path(adjacency, unweighted=True)
    hops = np.minimum(hops, hops[np.isfinite(hops)].max() + 2)
    weights = np.where(hops > 0, np.maximum(hops, 1) ** -2.0, 0)
    solver = np.linalg.pinv(np.diag(weights.sum(1)) - weights)
    starts, best = np.random.default_rng(0).normal(size=(8, len(hops), 2)), (np.inf, np.zeros(0))
    for places in starts:
        for _ in range(150):
            gaps = np.maximum(np.linalg.norm(places[:, None] - places, axis=2), 1e-9)
            pull = weights * hops / gaps
            places = solver @ (np.diag(pull.sum(1)) - pull) @ places
        best = min(best, ((weights * (gaps - hops) ** 2).sum(), places), key=lambda x: x[0])
    return best[1]


def plot_wrong_bits(
    trace: Trace, word: ArrayLike, ax: Axes | None = None, *, most: int = 30
) -> Axes:
    """One frame's LLRs step by step, for the `most` bits that are wrong longest. Red is wrong.

    `trace` is from `unroll`, and `word` is the codeword that was sent.
    """
    llr, word = np.asarray(trace.llr), np.asarray(word)
    if llr.ndim != 2 or word.shape != llr.shape[1:]:
        raise InputError(
            f"this takes one frame, but the trace has shape {llr.shape} and the word {word.shape}"
        )
    margins = (llr * (1 - 2 * word)).T
    counts = (margins <= 0).sum(1)
    bits = np.argsort(-counts, kind="stable")[: max(min(most, np.count_nonzero(counts)), 1)]
    ax, size = axes_for(ax), np.abs(margins[bits]).max()
    edges = 0.5, len(llr) + 0.5, len(bits) - 0.5, -0.5
    image = ax.imshow(
        margins[bits],
        "RdBu",
        vmin=-size,
        vmax=size,
        aspect="auto",
        extent=edges,
        interpolation="none",
    )
    ax.figure.colorbar(image, ax=ax, label="LLR in favour of the bit that was sent")
    ax.set_yticks(range(len(bits)), bits.astype(str), fontsize="x-small")
    ax.set(xlabel="step", ylabel="bit")
    return ax

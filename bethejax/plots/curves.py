"""Error rates and free energies. Each plot takes axes, or makes them, and returns them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bethejax.codes import Code, GallagerEnsemble
from bethejax.drivers.unroll import Trace
from bethejax.errors import InputError
from bethejax.plots.limits import draw_bounds, draw_ml_bound
from bethejax.plots.style import Axes, Style, add_legend, axes_for, draw_arrows, styles_for
from bethejax.results import GUESSES, WIDENS, Point
from bethejax.transport import TransportBlock

AXIS_LABELS = {"ebn0_db": "$E_b/N_0$ (dB)", "esn0_db": "$E_s/N_0$ (dB)", "noise": "noise level"}


def plot_error_rates(
    points: Iterable[Point],
    ax: Axes | None = None,
    *,
    bit_errors: bool = True,
    ml_bound: bool = False,
    bounds: Code | GallagerEnsemble | TransportBlock | tuple[int, int] | None = None,
    confidence: float = 0.99,
) -> Axes:
    """Error rates against the noise level: blocks with filled markers, and bits with open ones.

    A point without errors shows only the upper end of its interval, as an arrow. For a journal's
    column, pass the axes of a figure of that size, such as 3.5 by 2.8 inches.

    Args:
        ml_bound: add the highest lower bound on maximum likelihood's block error rate that the
            decoders found.
        bounds: the code, or its (n, k). Adds the three curves of `finite_length_bound`.
    """
    curves = by_curve(points)
    every = [point for curve in curves.values() for point in curve]
    if len(axes := {point.setting.axis for point in every}) > 1:
        raise InputError(
            f"the points lie on different axes ({', '.join(sorted(axes))}): plot them apart"
        )
    ax = axes_for(ax)
    legend: dict[str, object] = {}
    for label, style in styles_for(curves).items():
        levels = [point.setting.level for point in curves[label]]
        legend[label] = draw_rates(ax, levels, curves[label], "block", confidence, style)
        if bit_errors:
            hollow = style | {"mfc": "white", "lw": 0.9}
            draw_rates(ax, levels, curves[label], "bit", confidence, hollow)
    if ml_bound:
        legend |= draw_ml_bound(ax, every)
    if bounds is not None:
        legend |= draw_bounds(ax, every, bounds)
    what = "BLER (filled), BER (open)" if bit_errors else "block error rate"
    ax.set(xlabel=AXIS_LABELS[axes.pop()], ylabel=what, yscale="log")
    return add_legend(ax, legend)


def draw_rates(
    ax: Axes,
    at: Sequence[float],
    points: Sequence[Point],
    kind: str,
    confidence: float,
    style: Style,
) -> object:
    """Block or bit error rates with their intervals. Return the handle for a legend."""
    places, rates = np.array(at), np.array([getattr(x, f"{kind}_error_rate") for x in points])
    low, high = np.transpose([getattr(x, f"{kind}_error_interval")(confidence) for x in points])
    seen = rates > 0
    bars = np.maximum([(rates - low)[seen], (high - rates)[seen]], 0)
    handle = ax.errorbar(places[seen], rates[seen], bars, capsize=2, elinewidth=0.8, **style)
    if kind == "block" and not seen.all():
        draw_arrows(ax, places[~seen], high[~seen], style["color"])
    return handle


def plot_steps(points: Iterable[Point], ax: Axes | None = None) -> Axes:
    """Against outer steps: frames not correctly decoded (filled) and wrongly decoded (open)."""
    curves = by_curve(points)
    ax, legend = axes_for(ax), {}
    every = [(label, point) for label, curve in curves.items() for point in curve]
    names = [
        label if len(every) == len(curves) else f"{label} at {point.setting.level:g}"
        for label, point in every
    ]
    styles = styles_for(names)
    for index, (name, (_, point)) in enumerate(zip(names, every, strict=True)):
        limit = point.setting.max_steps
        steps = np.unique(
            [min(float(f"{x:.2g}"), limit) // 1 for x in np.geomspace(1, 1.1 * limit, 80)]
        )
        missing, wrong = (np.where(rate > 0, rate, np.nan) for rate in point.rates_after(steps))
        style: Style = styles[name] | {"markevery": (0.03 * index, 0.12)}
        (legend[name],) = ax.plot(steps, missing, **style)
        if point.undetected_errors:
            ax.plot(steps, wrong, **style, mfc="white", lw=0.9)
    ax.set(xlabel="outer steps", xscale="log", yscale="log")
    ax.set_ylabel("not correctly (filled) and wrongly (open) decoded")
    return add_legend(ax, legend)


def plot_free_energy(traces: Mapping[str, Trace], ax: Axes | None = None) -> Axes:
    """F against outer steps, for {label: trace} from `unroll` with `diagnostics=True`."""
    if any(trace.free_energy is None for trace in traces.values()):
        raise InputError("the traces hold no free energy: call unroll with diagnostics=True")
    ax, legend, styles = axes_for(ax), {}, styles_for(traces)
    for index, (label, trace) in enumerate(traces.items()):
        values = np.asarray(trace.free_energy)
        steps = np.arange(1, values.shape[-1] + 1)
        style: Style = styles[label] | {"markevery": (0.03 * index, 0.12)}
        legend[label] = ax.plot(steps, values.reshape(-1, len(steps)).T, **style)[0]
    ax.set(xlabel="outer steps", ylabel="free energy F (nats)")
    return add_legend(ax, legend)


def by_curve(points: Iterable[Point]) -> dict[str, list[Point]]:
    """Points by curve. Different settings under one label get a number each."""
    points = list(points)
    if not all(isinstance(point, Point) for point in points):
        raise InputError("this plot takes a sweep's counts. For estimates, use plot_error_floor")
    present = {(point.setting.curve, point.setting.level) for point in points}
    marks = WIDENS, GUESSES, WIDENS + GUESSES

    def key_of(point: Point) -> tuple[str, str, bool]:
        """Counts stand apart where the same level also has them under a corrected key."""
        setting = point.setting
        is_outdated = any((setting.curve + mark, setting.level) in present for mark in marks)
        return point.decoder, setting.family, is_outdated

    groups: dict[tuple[str, str, bool], list[Point]] = {}
    for point in sorted(points, key=lambda point: point.setting.level):
        groups.setdefault(key_of(point), []).append(point)
    if not groups:
        raise InputError("there are no counts to plot")
    curves: dict[str, list[Point]] = {}
    for key in sorted(dict.fromkeys(map(key_of, points)), key=lambda key: key[2]):
        label, copy = key[0], 1
        while label in curves:
            label = f"{key[0]} ({(copy := copy + 1)})"
        curves[label] = groups[key]
    return curves

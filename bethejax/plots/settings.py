"""Error rates against a setting of the decoder."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterable

from bethejax.errors import InputError
from bethejax.plots.curves import draw_rates
from bethejax.plots.style import Axes, add_legend, axes_for, styles_for
from bethejax.results import Point

_NUMBER = r"(-?\d[\d.]*(?:e[+-]?\d+)?)(?=[,)])"


def plot_setting(
    points: Iterable[Point], name: str, ax: Axes | None = None, *, confidence: float = 0.99
) -> Axes:
    """Block error rates against one number of the decoders, such as "step_size".

    Points that agree in all else make a curve. Decoders without that setting are left out.
    """
    points, pattern = list(points), re.compile(rf"\b{re.escape(name)}={_NUMBER}")
    groups = collections.defaultdict(list)
    for point in points:
        setting = point.setting
        if match := pattern.search(setting.settings):
            rest = pattern.sub("", setting.settings, 1), setting.source, setting.max_steps
            groups[rest, setting.axis, setting.level].append((float(match[1]), point))
    if not groups:
        found = (re.findall(rf"(\w+)={_NUMBER}", point.setting.settings) for point in points)
        known = ", ".join(sorted({key for pairs in found for key, _ in pairs})) or "none"
        raise InputError(f"no decoder has a number {name!r}; they have {known}")

    curves: dict[str, list[tuple[float, Point]]] = {}
    for (_, axis, level), pairs in groups.items():
        label = re.sub(rf"[:, ]?\b{re.escape(name)}=[^,+ ]*", "", pairs[0][1].decoder)
        label += f" at {level:g}" + " dB" * (axis != "noise")
        curves[label if label not in curves else f"{label} ({len(curves) + 1})"] = pairs
    ax, legend = axes_for(ax), {}
    for label, style in styles_for(curves).items():
        values, own = zip(*sorted(curves[label], key=lambda pair: pair[0]), strict=True)
        legend[label] = draw_rates(ax, values, own, "block", confidence, style)
    ax.set(xlabel=name, ylabel="block error rate", yscale="log")
    return add_legend(ax, legend)

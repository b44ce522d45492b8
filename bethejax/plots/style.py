"""What the plots share. Curves differ in marker and dash too, to stay legible in greyscale."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from bethejax.files import disk

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = "matplotlib.axes.Axes"  # Importing bethejax must not load Matplotlib.

Style = dict[str, Any]  # the keyword arguments of a curve
Legend = Mapping[str, Any]  # for each label, whatever Matplotlib returned when it was drawn

_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_OURS = {"bp": 0, "cccp": 1, "bl": 2}
_MARKERS = "os^Dv<>PX"
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_ARROWS, _SLANTS = "upper bounds", (0, 28, -28, 56, -56)
_NARROW_INCHES = 5


def curve_style(index: int) -> Style:
    cycles = {"color": _COLOURS, "marker": _MARKERS, "ls": _DASHES}
    return {name: values[index % len(values)] for name, values in cycles.items()} | {"ms": 5}


def styles_for(labels: Iterable[str]) -> dict[str, Style]:
    """BP, CCCP and BL look the same in every plot. Other labels take the other styles first."""
    labels, styles = list(labels), {}
    waiting = [*range(len(_OURS), len(_COLOURS)), *range(len(_OURS))]
    waiting += range(len(_COLOURS), len(labels))
    for label in sorted(labels, key=lambda label: label.lower() not in _OURS):
        own = _OURS.get(label.lower())
        waiting.remove(index := own if own is not None and own in waiting else waiting[0])
        styles[label] = curve_style(index)
    return {label: styles[label] for label in labels}


def axes_for(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def draw_arrows(ax: Axes, x: ArrayLike, y: ArrayLike, colour: str) -> None:
    """Arrows that hang from these upper bounds.

    Curves with equally many frames have the same bounds, so each one's arrows get their own slant.
    """
    from matplotlib.markers import MarkerStyle
    from matplotlib.path import Path as Outline

    earlier = sum(line.get_gid() == _ARROWS for line in ax.lines)
    arrow = Outline([(0, 0), (0, -1), (-0.13, -0.72), (0, -1), (0.13, -0.72), (0, -1)])
    marker = MarkerStyle(arrow).rotated(deg=_SLANTS[earlier % len(_SLANTS)])
    size = 26 + 10 * (earlier // len(_SLANTS))
    ax.plot(x, y, ls="", marker=marker, ms=size, mfc="none", color=colour, gid=_ARROWS)
    ax.margins(0.08, 0.12)


def _legend_box(ax: Axes, legend: Legend, **options: Any) -> Any:
    # Labels are set afterwards, as plain text: "$x$" is no formula, and "_x" is not hidden.
    labels = ["label"] * len(legend)
    box = ax.legend(list(legend.values()), labels, handlelength=3, fontsize="small", **options)
    for text, label in zip(box.get_texts(), legend, strict=True):
        text.set(text=label, parse_math=False)
    return box


def add_legend(ax: Axes, legend: Legend) -> Axes:
    """In a corner that no curve crosses, or else beside the axes; in a narrow figure, above."""
    ax.grid(alpha=0.3)
    box = _legend_box(ax, legend)
    ax.autoscale_view()
    drawn = [(line.get_path(), line.get_transform()) for line in ax.lines]
    drawn += [(path, x.get_transform()) for x in ax.collections for path in x.get_paths()]
    paths = [transform.transform_path(path) for path, transform in drawn if len(path)]
    for corner in "upper right", "lower left", "upper left", "lower right":
        box.set_loc(corner)
        place = box.get_window_extent().padded(6)
        if not any(path.intersects_bbox(place, filled=False) for path in paths):
            return ax
    if (width := ax.figure.bbox.width) > _NARROW_INCHES * ax.figure.dpi:
        _legend_box(ax, legend, loc="upper left", bbox_to_anchor=(1, 1))
        return ax
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "columnspacing": 1}
    for columns in 4, 3, 2, 1:
        box = _legend_box(ax, legend, ncols=columns, borderaxespad=0, **above)
        if box.get_window_extent().width < 0.9 * width:
            break
    return ax


def save_plot(
    path: Path, draw: Callable[..., object], panels: int = 1, width: float | None = None
) -> None:
    """Draw on new axes and write them to a file, without needing a display.

    A `width` in inches is for print, and gets a finer resolution.
    """
    from matplotlib.figure import Figure

    size, dpi = ((1.4 + 5 * panels, 4.8), 130) if width is None else ((width, 0.85 * width), 300)
    figure = Figure(size, layout="constrained")
    draw(figure.subplots(1, panels))
    figure.savefig(image := io.BytesIO(), format=path.suffix[1:].lower() or "png", dpi=dpi)
    disk.write_bytes(path, image.getvalue())

"""What the plots share. Curves differ in marker and dash too, to stay legible in greyscale."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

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


def add_legend(ax: Axes, legend: Legend) -> Axes:
    """In a corner that no curve crosses, or else beside the axes."""
    ax.grid(alpha=0.3)
    # Labels are set afterwards, as plain text: "$x$" is no formula, and "_x" is not hidden.
    box = ax.legend(
        list(legend.values()), ["label"] * len(legend), handlelength=3, fontsize="small"
    )
    for text, label in zip(box.get_texts(), legend, strict=True):
        text.set(text=label, parse_math=False)
    ax.autoscale_view()
    drawn = [(line.get_path(), line.get_transform()) for line in ax.lines]
    drawn += [(path, x.get_transform()) for x in ax.collections for path in x.get_paths()]
    paths = [transform.transform_path(path) for path, transform in drawn if len(path)]
    for corner in "upper right", "lower left", "upper left", "lower right":
        box.set_loc(corner)
        place = box.get_window_extent().padded(6)
        if not any(path.intersects_bbox(place, filled=False) for path in paths):
            return ax
    box.set_loc("upper left")
    box.set_bbox_to_anchor((1, 1))
    return ax


def save_plot(path: Path, draw: Callable[..., object], panels: int = 1) -> None:
    """Draw on new axes and write them to a file, without needing a display."""
    from matplotlib.figure import Figure

    figure = Figure((1.4 + 5 * panels, 4.8), layout="constrained")
    draw(figure.subplots(1, panels))
    figure.savefig(image := io.BytesIO(), format=path.suffix[1:].lower() or "png", dpi=130)
    disk.write_bytes(path, image.getvalue())

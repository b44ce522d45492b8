"""Pictures of a code."""

from __future__ import annotations

import numpy as np

from bethejax.codes import Code, tanner_matrix
from bethejax.plots.style import Axes, axes_for
from bethejax.values import GaloisCode


def plot_matrix(code: Code, ax: Axes | None = None) -> Axes:
    """The ones of the parity-check matrix."""
    matrix, ax = tanner_matrix(code), axes_for(ax)
    ax.spy(
        matrix,
        markersize=float(np.clip(250 / code.num_bits, 0.3, 14)),
        color="black",
        mew=0,
    )
    ax.set(xlabel=_unit(code), ylabel="check")
    ax.xaxis.set_ticks_position("bottom")
    return ax


def plot_tanner_graph(code: Code, ax: Axes | None = None) -> Axes:
    """Checks as squares above, and bits as circles below. Meant for small codes."""
    from matplotlib.collections import LineCollection

    ax, entries = axes_for(ax), tanner_matrix(code).tocoo()
    checks, bits = ((np.arange(count) + 0.5) / count for count in entries.shape)
    lines = [
        [(checks[check], 1), (bits[bit], 0)] for check, bit in zip(*entries.coords, strict=True)
    ]
    ax.add_collection(LineCollection(lines, colors="0.4", linewidths=0.8, zorder=1))
    size = float(np.clip(250 / code.num_bits, 1, 14))
    ax.plot(checks, np.ones_like(checks), "s", color="black", ms=size)
    ax.plot(bits, np.zeros_like(bits), "o", color="black", mfc="white", ms=size)
    ax.set(
        xticks=[],
        yticks=[0, 1],
        yticklabels=[f"{_unit(code)}s", "checks"],
        ylim=(-0.15, 1.15),
        frame_on=False,
    )
    ax.tick_params(length=0)
    return ax


def _unit(code: Code) -> str:
    return "symbol" if isinstance(code, GaloisCode) else "bit"

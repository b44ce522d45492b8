"""The experiment of Inoue, Komiya and Kabashima."""

from pathlib import Path
from typing import Any

from bethejax.codes import GallagerEnsemble
from bethejax.decoders import BL, BP, CCCP, Decoder
from bethejax.plots.curves import plot_error_rates, plot_steps
from bethejax.plots.style import save_plot
from bethejax.results import Results
from bethejax.sweeps.sweep import sweep

ENSEMBLE = GallagerEnsemble(486, 3, 6)
DECODERS: dict[str, Decoder] = {
    "BP": BP(),
    "CCCP": CCCP(inner_steps=6),
    "BL": BL(step_size=0.3, inner_steps=6),
}
# Frames at each Eb/N0, and the limit on outer steps.
FULL = {1.0: 1e3, 1.5: 3e3, 2.0: 1e4, 2.5: 3e4, 3.0: 1e5, 3.5: 3e5, 4.0: 1e6}, 10_000
QUICK = {1.0: 200, 1.5: 400, 2.0: 2000, 2.5: 2000, 3.0: 4000}, 1000


def reproduce(out: Path, quick: bool, **options: Any) -> tuple[Results, list[Path]]:
    """Run or resume the experiment. Return its counts, and the files that it wrote in `out`."""
    frames, max_steps = QUICK if quick else FULL
    prefix = "quick_" if quick else ""
    files = [out / f"{prefix}{name}" for name in ("counts.csv", "error_rates.png", "steps.png")]
    points = sweep(
        ENSEMBLE,
        DECODERS,
        list(frames),
        max_frames=list(frames.values()),
        max_steps=max_steps,
        store=files[0],
        **options,
    )
    save_plot(files[1], lambda ax: plot_error_rates(points, ax))
    at_2_db = [point for point in points if point.ebn0_db == 2]
    save_plot(files[2], lambda ax: plot_steps(at_2_db, ax).set_title("$E_b/N_0$ = 2 dB"))
    return points, files

"""Tell the user where a fixed cap has shaped a sweep's counts."""

import numpy as np

from bethejax.cap import screening, signs
from bethejax.errors import CapWarning, warn
from bethejax.machinery.batch import cap_of
from bethejax.results.points import Point
from bethejax.results.tally import CAPPED
from bethejax.sweeps.engine import Engine, draw
from bethejax.sweeps.jobs import Job

_SAMPLE = 128


def warn_of_capped_points(points: list[Point], jobs: list[Job], engines: list[Engine]) -> None:
    """Warn once, of the points whose capped errors are as many as the count's standard error."""
    shaped = [
        (point, job)
        for point, job in zip(points, jobs, strict=True)
        if point.capped_errors >= max(point.block_errors**0.5, 1)
    ]
    if not shaped:
        return
    point, job = max(shaped, key=lambda pair: pair[0].capped_errors / pair[0].block_errors)
    cap = cap_of(engines[job.engine].decoder)
    enough = max(_enough_cap(job, engines[job.engine]) for _, job in shaped)
    warn(
        f"max_llr={float(cap.max_llr):g} is too small for {len(shaped)} of {len(points)} "
        f"points: see their `capped_errors`. {point.decoder} at {job.setting.level:g} has "
        f"{point.capped_errors} of {point.block_errors} errors with a wrong LLR beyond it. "
        f"{signs.advice(enough)}",
        CapWarning,
    )


def _enough_cap(job: Job, engine: Engine) -> float:
    """From some of the frames, drawn again: they may have been counted long ago."""
    failures = np.concatenate([tally.failures for tally in job.counted])
    high, low = np.divmod(failures[failures[:, 2] >= CAPPED, 0], 2**32)
    numbers = np.array([engine.seed, high[0], 0], np.uint32)
    rows = np.resize(low[high == high[0]], _SAMPLE).astype(np.uint32)
    batch, _ = draw(engine.source, np.float32(job.noise), numbers, rows)
    return float(screening.enough_cap(batch).max())

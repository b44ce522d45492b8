"""Confidence intervals for error rates."""

import numpy as np
from scipy.special import betaincinv

from bethejax.errors import check_confidence


def binomial_interval(errors: float, trials: float, confidence: float) -> tuple[float, float]:
    """The exact (Clopper-Pearson) interval."""
    check_confidence(confidence)
    tail = (1 - confidence) / 2
    low = betaincinv(errors, trials - errors + 1, tail) if errors > 0 else 0
    high = betaincinv(errors + 1, trials - errors, 1 - tail) if errors < trials else 1
    return float(low), float(high)


def burst_interval(
    bursts: np.ndarray, frames: int, bits: int, confidence: float
) -> tuple[float, float]:
    """An interval for the bit error rate, given the bit errors of each failed frame.

    Frames are independent and their bits are not. So this is the binomial interval for bursts of
    the one size that gives the same mean and variance. The upper end allows for one more burst,
    as large as those seen leave plausible: a whole frame if there were none.
    """
    if not len(bursts):
        return binomial_interval(0, frames, confidence)
    total, squares = float(bursts.sum()), float((bursts**2.0).sum())
    size = squares / total
    low, _ = binomial_interval(total / size, frames * bits / size, confidence)
    # The confidence bound on the top of a uniform distribution, from the largest of its samples.
    extra = min(float(bursts.max()) * (2 / (1 - confidence)) ** (1 / len(bursts)), bits)
    size = (squares + extra**2) / (total + extra)
    _, high = binomial_interval((total + extra) / size - 1, frames * bits / size, confidence)
    return low, high

"""On the binary symmetric channel, all patterns of the lowest weights can be tried."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from scipy.stats import binom

from bethejax.floors.estimators import Failures, joined
from bethejax.floors.noise import Noise
from bethejax.floors.trials import Trials

# A weight with fewer patterns than this gets several random words for each of them.
_FRAMES_FOR_A_WEIGHT = 4096


class Enumeration:
    """Every pattern of flips up to weight `heaviest`, on random words.

    Attributes:
        failures: those that failed, with their shares of the probability as mass.
        variance: of their sum. It comes from patterns that fail on some words only.
    """

    def __init__(self, trials: Trials, noise: Noise, rng: Generator, max_patterns: int) -> None:
        totals = itertools.accumulate(math.comb(noise.size, w) for w in range(noise.size + 1))
        self.heaviest = len(list(itertools.takewhile(lambda x: x <= max_patterns, totals))) - 1
        nothing = np.zeros((0, noise.size), np.float32)
        parts = [Failures(nothing, trials.words(rng, 0), np.zeros(0))]
        for weight in range(self.heaviest + 1):
            repeats = max(_FRAMES_FOR_A_WEIGHT // math.comb(noise.size, weight), 1)
            for flips in _patterns(noise.size, weight, repeats, trials.batch_size):
                mass = np.exp(noise.log_density(flips, noise.level)) / repeats
                frames = Failures(flips, trials.words(rng, len(flips)), mass)
                parts.append(frames.take(trials.fails(noise.llr(flips), frames.words)))
        self.failures = joined(parts)
        self.variance = _variance(trials, noise, rng, self.failures)

    def beyond(self, frames: Failures) -> Failures:
        """Those of the frames that are too heavy to have been tried."""
        return frames.take(frames.noise.sum(1) > self.heaviest)


def _patterns(size: int, weight: int, repeats: int, count: int) -> Iterator[np.ndarray]:
    """All patterns of one weight, so many times over, in batches of up to `count`."""
    patterns = (x for _ in range(repeats) for x in itertools.combinations(range(size), weight))
    while part := list(itertools.islice(patterns, count)):
        flips = np.zeros((len(part), size), np.float32)
        np.put_along_axis(flips, np.array(part, int).reshape(len(part), weight), 1, 1)
        yield flips


def _variance(trials: Trials, noise: Noise, rng: Generator, failures: Failures) -> float:
    """Σ mass² · P(the pattern passes on another word), with that chance from new words."""
    squares = failures._replace(mass=failures.mass**2).resampled(rng, 4 * trials.batch_size)
    if not len(squares.mass):
        return 0.0
    passes = ~trials.fails(noise.llr(squares.noise), trials.words(rng, len(squares.mass)))
    # Unless the decoder is impartial, we allow for one pass more than we saw.
    return float(squares.mass[0] * (passes.sum() + (not trials.is_impartial)))


def by_weight(frames: Failures) -> np.ndarray:
    """The mass of the frames at each number of flips."""
    return np.bincount(frames.noise.sum(1).astype(int), frames.mass, frames.noise.shape[1] + 1)


def failing_shares(masses: np.ndarray, level: float, heaviest: int) -> dict[int, float]:
    """For the weights that were enumerated or that matter, the share of patterns that fail."""
    matters = (masses > 1e-3 * masses.sum()) | (np.arange(len(masses)) <= heaviest)
    (weights,) = np.nonzero(matters)
    shares = masses[weights] / np.maximum(binom.pmf(weights, len(masses) - 1, level), 1e-300)
    return dict(zip(weights.tolist(), np.minimum(shares, 1).tolist(), strict=True))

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


class Enumeration:
    """Every pattern of flips up to weight `heaviest`, each on a random word.

    Attributes:
        failures: those that failed, with their probabilities as mass.
        variance: of their sum. It is 0 if we know the decoder to be impartial, and no tie shows.
    """

    def __init__(self, trials: Trials, noise: Noise, rng: Generator, max_patterns: int) -> None:
        totals = itertools.accumulate(math.comb(noise.size, w) for w in range(noise.size + 1))
        self.heaviest = len(list(itertools.takewhile(lambda x: x <= max_patterns, totals))) - 1
        nothing = np.zeros((0, noise.size), np.float32)
        parts = [Failures(nothing, trials.words(rng, 0), np.zeros(0))]
        for flips in _patterns(noise.size, self.heaviest, trials.batch_size):
            frames = Failures(
                flips, trials.words(rng, len(flips)), np.exp(noise.log_density(flips, noise.level))
            )
            parts.append(frames.take(trials.fails(noise.llr(flips), frames.words)))
        self.failures = found = joined(parts)
        some = found.noise[rng.permutation(len(found.noise))[: trials.batch_size]]
        again = (trials.fails(noise.llr(some), trials.words(rng, len(some))) for _ in range(4))
        is_certain = trials.is_impartial and all(fails.all() for fails in again)
        self.variance = 0.0 if is_certain else float((found.mass**2).sum())

    def beyond(self, frames: Failures) -> Failures:
        """Those of the frames that are too heavy to have been tried."""
        return frames.take(frames.noise.sum(1) > self.heaviest)


def _patterns(size: int, heaviest: int, count: int) -> Iterator[np.ndarray]:
    for weight in range(heaviest + 1):
        patterns = itertools.combinations(range(size), weight)
        while part := list(itertools.islice(patterns, count)):
            flips = np.zeros((len(part), size), np.float32)
            np.put_along_axis(flips, np.array(part, int).reshape(len(part), weight), 1, 1)
            yield flips


def by_weight(frames: Failures) -> np.ndarray:
    """The mass of the frames at each number of flips."""
    return np.bincount(frames.noise.sum(1).astype(int), frames.mass, frames.noise.shape[1] + 1)


def failing_shares(masses: np.ndarray, level: float, heaviest: int) -> dict[int, float]:
    """For the weights that were enumerated or that matter, the share of patterns that fail."""
    matters = (masses > 1e-3 * masses.sum()) | (np.arange(len(masses)) <= heaviest)
    (weights,) = np.nonzero(matters)
    shares = masses[weights] / np.maximum(binom.pmf(weights, len(masses) - 1, level), 1e-300)
    return dict(zip(weights.tolist(), np.minimum(shares, 1).tolist(), strict=True))

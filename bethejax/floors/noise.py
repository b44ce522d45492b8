"""The two channels, in the terms that the estimators need. Arrays are (frames, bits on the air)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, log_ndtr, logit

from bethejax.floors import draws
from bethejax.floors.trials import Trials

# A move proposes a neighbour of each frame, from (rng, frames, level, boldness from 0 to 1). It is
# reversible under the channel's law, so keeping just the proposals that fail keeps the law of
# failures.
Move = Callable[[Generator, np.ndarray, float, float], np.ndarray]
# Neighbouring rungs of a ladder differ by this many standard deviations of a frame's log weight.
_RUNG = 0.7


class Tilt(NamedTuple):
    """For each set, a law q that favours its bits: ln(q / p) = slope · (noise on them) + offset."""

    slope: np.ndarray
    offset: np.ndarray
    mean: np.ndarray  # of the noise on those bits
    log_chance: np.ndarray  # a rough guess of the set's share in the error rate


class Noise:
    """`level` is the one whose error rate is wanted. LLRs suit it, whatever drew the noise."""

    loudest: float

    def __init__(self, level: float, size: int) -> None:
        self.level, self.size = level, size

    def llr(self, noise: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def draw(self, rng: Generator, count: int, level: float) -> np.ndarray:
        raise NotImplementedError

    def log_density(self, noise: np.ndarray, level: float) -> np.ndarray:
        """Up to a constant."""
        raise NotImplementedError

    def next_rung(self, level: float) -> float:
        raise NotImplementedError

    def moves(self) -> list[Move]:
        raise NotImplementedError

    def distances(self, trials: Trials, rng: Generator, sets: np.ndarray) -> np.ndarray:
        """How much noise on each set, a row of flags, makes the decoder fail; inf if none does."""
        raise NotImplementedError

    def tilt(self, sizes: np.ndarray, distances: np.ndarray) -> Tilt:
        raise NotImplementedError

    def tilted(self, rng: Generator, means: np.ndarray) -> np.ndarray:
        """Noise with these means, where 0 stands for the channel's own."""
        raise NotImplementedError

    def redraw_some(
        self, rng: Generator, old: np.ndarray, level: float, share: float
    ) -> np.ndarray:
        """Where a few bits cause a failure, this often spares them and renews much of the rest."""
        new, count = old.copy(), max(round(share * self.size), 1)
        bits = rng.integers(0, self.size, (len(old), count))
        bits += self.size * np.arange(len(old))[:, None]  # A flat index is much the faster.
        new.reshape(-1)[bits.ravel()] = type(self)(level, count).draw(rng, len(old), level).ravel()
        return new


class Gaussian(Noise):
    """The receiver sees 1 - noise."""

    loudest = 30.0
    _AMPLITUDES = np.array([0, 0.8, 1.1, 1.4, 1.9, 2.7, 4], np.float32)

    def llr(self, noise: np.ndarray) -> np.ndarray:
        return (1 - noise) * np.float32(2 / self.level**2)

    def draw(self, rng: Generator, count: int, level: float) -> np.ndarray:
        return np.float32(level) * draws.normal(rng, (count, self.size))

    def log_density(self, noise: np.ndarray, level: float) -> np.ndarray:
        return -_squares(noise) / (2 * level**2) - self.size * math.log(level)

    def next_rung(self, level: float) -> float:
        return level * math.exp(-_RUNG / math.sqrt(2 * self.size))

    def moves(self) -> list[Move]:
        return [self.redraw_radius, self.redraw_some, self.drift, self.redraw_some]

    def redraw_radius(self, rng: Generator, old: np.ndarray, level: float, _: float) -> np.ndarray:
        scale = level * np.sqrt(rng.chisquare(self.size, len(old)) / _squares(old))
        return old * scale.astype(np.float32)[:, None]

    def drift(self, rng: Generator, old: np.ndarray, level: float, share: float) -> np.ndarray:
        """The move of Crank and Nicolson."""
        return math.sqrt(1 - share) * old + self.draw(rng, len(old), math.sqrt(share) * level)

    def distances(self, trials: Trials, rng: Generator, sets: np.ndarray) -> np.ndarray:
        """Raise equal noise on all the set's bits until decoding fails, and then bisect."""
        words = trials.words(rng, len(sets))
        low, high = np.zeros(len(sets), np.float32), np.full(len(sets), np.inf, np.float32)

        def attempt(which: np.ndarray, amplitude: np.ndarray) -> None:
            fails = trials.fails(self.llr(sets[which] * amplitude[:, None]), words[which])
            high[which[fails]], low[which[~fails]] = amplitude[fails], amplitude[~fails]

        for amplitude in self._AMPLITUDES[1:]:
            attempt(which := np.flatnonzero(np.isinf(high)), np.full(len(which), amplitude))
        which = np.flatnonzero(np.isfinite(high))
        for _ in range(5):
            attempt(which, (low + high)[which] / 2)
        return high * np.sqrt(sets.sum(1))

    def tilt(self, sizes: np.ndarray, distances: np.ndarray) -> Tilt:
        # Noise on the other bits helps, so most failures lie a little short of the distance.
        reach, variance = 0.9 * distances, self.level**2
        mean = reach / np.sqrt(sizes)
        return Tilt(
            mean / variance, -(reach**2) / (2 * variance), mean, log_ndtr(-reach / self.level)
        )

    def tilted(self, rng: Generator, means: np.ndarray) -> np.ndarray:
        return self.draw(rng, len(means), self.level) + means


class Flips(Noise):
    """The noise is 1 on a flipped bit, and 0 on the others."""

    loudest = 0.5
    _TRIES = 24

    def llr(self, noise: np.ndarray) -> np.ndarray:
        return (1 - 2 * noise) * np.float32(-logit(self.level))

    def draw(self, rng: Generator, count: int, level: float) -> np.ndarray:
        return (rng.random((count, self.size)) < level).astype(np.float32)

    def log_density(self, noise: np.ndarray, level: float) -> np.ndarray:
        return noise.sum(1, dtype=float) * logit(level) + self.size * math.log1p(-level)

    def next_rung(self, level: float) -> float:
        return float(expit(logit(level) - _RUNG / math.sqrt(1 + self.size * level)))

    def moves(self) -> list[Move]:
        return [self.move_one, self.redraw_some]

    def move_one(self, rng: Generator, old: np.ndarray, *_: float) -> np.ndarray:
        """Exchange a flipped bit with any bit."""
        new, rows = old.copy(), np.arange(len(old))
        source = (old * rng.random(old.shape, np.float32)).argmax(1)
        target = rng.integers(0, self.size, len(old))
        new[rows, source], new[rows, target] = old[rows, target], old[rows, source]
        return new

    def distances(self, trials: Trials, rng: Generator, sets: np.ndarray) -> np.ndarray:
        """The fewest flips that failed, among random parts of the set."""
        least = np.full(len(sets), np.inf)
        for share in np.linspace(1, 0.3, self._TRIES):
            flips = (sets & (rng.random(sets.shape, np.float32) < share)).astype(np.float32)
            (which,) = np.nonzero((flips.sum(1) < least) & flips.any(1))
            fails = trials.fails(self.llr(flips[which]), trials.words(rng, len(which)))
            least[which[fails]] = flips[which[fails]].sum(1)
        return least

    def tilt(self, sizes: np.ndarray, distances: np.ndarray) -> Tilt:
        mean = np.maximum(np.minimum(distances / sizes, 0.85), self.level)
        offset = sizes * (np.log1p(-mean) - math.log1p(-self.level))
        return Tilt(logit(mean) - logit(self.level), offset, mean, distances * logit(self.level))

    def tilted(self, rng: Generator, means: np.ndarray) -> np.ndarray:
        return (rng.random(means.shape) < np.where(means > 0, means, self.level)).astype(np.float32)


def _squares(noise: np.ndarray) -> np.ndarray:
    return np.einsum("fb,fb->f", noise, noise).astype(float)


def level_that_fails(trials: Trials, noise: Noise, rng: Generator, share: float) -> float:
    """A level, not below the wanted one, at which about this share of the frames fails."""
    low, high = noise.level, max(noise.loudest, noise.level)
    for _ in range(12):
        middle, count = math.sqrt(low * high), trials.batch_size
        fails = trials.fails(noise.llr(noise.draw(rng, count, middle)), trials.words(rng, count))
        low, high = (middle, high) if fails.mean() < share else (low, middle)
    return high if low > noise.level else low

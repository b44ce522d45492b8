"""What happened to a range of frames. Failures are listed one by one, so ranges cut exactly."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

# Verdicts on a failed frame. A likelier codeword would have fooled maximum likelihood too.
NO_CODEWORD, WRONG_CODEWORD, LIKELIER = 0, 1, 2
# Added to the verdict where a fixed cap is the likely cause.
CAPPED = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Tally:
    """Frames start to stop - 1 of one point and seed."""

    start: int
    stop: int
    failures: np.ndarray  # for each, in order: frame number, bit errors, verdict, steps
    steps: Counter[int]  # how many correct frames took so many steps, rounded up to two digits
    seconds: float

    @classmethod
    def from_scores(cls, start: int, scores: np.ndarray, seconds: float) -> Self:
        """From each frame's bit errors, verdict and steps."""
        (failed,) = np.nonzero(scores[:, 0])
        steps: Counter[int] = Counter()
        values, counts = np.unique(scores[scores[:, 0] == 0, 2], return_counts=True)
        for value, count in zip(values.tolist(), counts.tolist(), strict=True):
            unit = 10 ** max(len(str(value)) - 2, 0)
            steps[-(-value // unit) * unit] += count
        failures = np.column_stack([start + failed, scores[failed]])
        return cls(start, start + len(scores), failures, steps, seconds)

    @classmethod
    def joined(cls, tallies: Sequence[Self]) -> Self:
        """Consecutive tallies as one."""
        return cls(
            tallies[0].start,
            tallies[-1].stop,
            np.concatenate([tally.failures for tally in tallies]),
            sum((tally.steps for tally in tallies), Counter()),
            sum(tally.seconds for tally in tallies),
        )

    @property
    def frames(self) -> int:
        return self.stop - self.start

    def cut(self, start: int, stop: int) -> Self:
        """The part within a range. It keeps the whole histogram of steps, which cannot be cut."""
        start, stop = max(start, self.start), min(stop, self.stop)
        failures = self.failures[slice(*np.searchsorted(self.failures[:, 0], [start, stop]))]
        seconds = self.seconds * (stop - start) / self.frames
        return dataclasses.replace(self, start=start, stop=stop, failures=failures, seconds=seconds)

    def without(self, others: Iterable["Tally"]) -> list[Self]:
        """The parts that none of `others` covers."""
        parts, start = [], self.start
        overlapping = (other for other in others if other.start < self.stop and other.stop > start)
        for other in sorted(overlapping, key=lambda other: other.start):
            if other.start > start:
                parts.append(self.cut(start, other.start))
            start = max(start, other.stop)
        return parts + ([self.cut(start, self.stop)] if start < self.stop else [])


def disjoint(tallies: Iterable[Tally]) -> list[Tally]:
    """The same frames in order, each once."""
    kept: list[Tally] = []
    for tally in sorted(tallies, key=lambda tally: (tally.start, -tally.stop)):
        covered = kept[-1].stop if kept else 0
        if tally.stop > covered:
            kept.append(tally.cut(covered, tally.stop))
    return kept

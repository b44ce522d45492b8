"""Hand out a sweep's frames, and take them back in order.

Counts grow only over an unbroken run of frames from 0. So the stop rules do not depend on who
finished first, and frames that end early, which are the good ones, gain no weight.
"""

import dataclasses
import threading
import time
from typing import NamedTuple

import numpy as np

from bethejax.results import Point, Row, Setting, Tally, make_point
from bethejax.sweeps.engine import Done, Piece

# Points take turns of this length, so that one without an end holds up no other.
_TURN_SECONDS = 2.0
# A longer piece would spare Python little, and run further past a limit on errors.
_PIECE_SECONDS = 0.15


class Budget(NamedTuple):
    frames: int
    errors: float
    seconds: float


@dataclasses.dataclass
class Job:
    """One decoder at one noise level."""

    engine: int
    noise: float
    setting: Setting
    budget: Budget
    stored: dict[int, Tally]  # the file's counts that are not yet added, by first frame
    is_watched: bool = False
    issued: int = 0  # frames below this are counted, stored or at work
    errors_seen: int = 0  # the errors among those frames, also if not yet counted
    frames: int = 0
    errors: int = 0
    new_frames: int = 0
    new_seconds: float = 0
    spent: float | None = None  # seconds in its own turns, from its first result on
    early: dict[int, Done] = dataclasses.field(default_factory=dict)
    counted: list[Tally] = dataclasses.field(default_factory=list)
    unsaved: list[Tally] = dataclasses.field(default_factory=list)

    @property
    def pace(self) -> float:
        """Frames a second on one thread, or 0 if that is not known yet."""
        return self.new_seconds and self.new_frames / self.new_seconds

    def next_range(self, size: int) -> tuple[int, int] | None:
        self.skip_stored()
        if not self.wants_more():
            return None
        start = self.issued
        # Pieces end at multiples of 2**32, where a frame's number carries.
        ends = [start + size, (start // 2**32 + 1) * 2**32, self.budget.frames]
        self.issued = min(ends + [first for first in self.stored if first > start])
        return start, self.issued - start

    def skip_stored(self) -> None:
        while self.issued in self.stored:
            tally = self.stored[self.issued]
            self.issued, self.errors_seen = tally.stop, self.errors_seen + len(tally.failures)
        self._count()

    def finish(self, done: Done) -> None:
        self.early[done.piece.start] = done
        self.errors_seen += int(np.count_nonzero(done.scores[:, 0]))
        self.new_frames += done.piece.frames
        self.new_seconds += done.seconds
        self.skip_stored()

    def wants_more(self) -> bool:
        return (
            self.issued < self.budget.frames
            and self.errors_seen < self.budget.errors
            and (self.spent or 0) < self.budget.seconds
        )

    def _count(self) -> None:
        while (
            self.frames < min(self.budget.frames, self.issued) and self.errors < self.budget.errors
        ):
            done = self.early.pop(self.frames, None)
            if done is not None:
                tally = Tally.from_scores(self.frames, done.scores, done.seconds)
            elif self.frames in self.stored:
                tally = self.stored.pop(self.frames)
            else:
                return
            stop = self.budget.frames
            if self.errors + len(tally.failures) >= self.budget.errors:
                stop = min(
                    stop, int(tally.failures[int(self.budget.errors) - self.errors - 1, 0]) + 1
                )
            if stop < tally.stop:
                tally = tally.cut(0, stop)
                if done is not None:
                    tally = Tally.from_scores(
                        tally.start, done.scores[: tally.frames], tally.seconds
                    )
            self.frames, self.errors = tally.stop, self.errors + len(tally.failures)
            self.counted.append(tally)
            if len(self.counted) > 256:
                self.counted = [Tally.joined(self.counted)]
            if done is not None:
                self.unsaved.append(tally)

    def expected_frames(self) -> float:
        """How many frames the job will have counted in the end, as far as can be told."""
        if self.errors >= self.budget.errors or (
            not self.wants_more() and self.frames >= self.issued
        ):
            return self.frames
        guesses = [float(self.budget.frames)]
        if self.errors:
            guesses.append(self.frames * self.budget.errors / self.errors)
        if self.spent and self.new_frames:
            guesses.append(
                self.frames + self.new_frames * max(self.budget.seconds / self.spent - 1, 0)
            )
        return min(guesses)


class Schedule:
    """The jobs of a sweep, shared between threads."""

    def __init__(self, jobs: list[Job], seed: int, chunk: int) -> None:
        self.jobs, self.seed, self.chunk = jobs, seed, chunk
        self._lock = threading.Lock()
        self._turn, self._turn_began = 0, time.monotonic()
        self._charged = self._turn_began
        for job in jobs:
            job.skip_stored()

    def engines_in_turn(self) -> list[int]:
        """The engines that still have frames to draw, starting with the one whose turn it is."""
        with self._lock:
            return list(dict.fromkeys(self.jobs[index].engine for index in self._in_turn()))

    def next_piece(self, engine: int, most_chunks: int = 1) -> Piece | None:
        with self._lock:
            for index in self._in_turn():
                job = self.jobs[index]
                size = self.chunk * int(
                    min(max(job.pace * _PIECE_SECONDS / self.chunk, 1), most_chunks)
                )
                if job.engine == engine and (frames := job.next_range(size)):
                    return Piece(index, job.noise, *frames, job.is_watched)
        return None

    def _in_turn(self) -> list[int]:
        """Charge the time that has passed, pass the turn on if due, and list the open jobs."""
        now, job = time.monotonic(), self.jobs[self._turn]
        if job.spent is not None:
            job.spent += now - self._charged
        self._charged = now
        is_over = job.spent is not None and now - self._turn_began >= _TURN_SECONDS
        order = np.roll(np.arange(len(self.jobs)), -self._turn - is_over).tolist()
        order = [index for index in order if self.jobs[index].wants_more()]
        if order and (is_over or order[0] != self._turn):
            self._turn, self._turn_began = order[0], now
        return order

    def finish(self, done: Done) -> None:
        with self._lock:
            job = self.jobs[done.piece.job]
            if job.spent is None:
                # Its clock and its turn start only now, since the time so far went on compiling.
                self._in_turn()
                job.spent = 0.0
                if done.piece.job == self._turn:
                    self._turn_began = time.monotonic()
            job.finish(done)

    def unsaved(self) -> tuple[list[Row], list[int]]:
        """The counts not yet in the file, and a receipt for `mark_saved`."""
        rows = []
        with self._lock:
            for job in self.jobs:
                runs: list[list[Tally]] = []
                for tally in job.unsaved:
                    if not runs or runs[-1][-1].stop != tally.start:
                        runs.append([])
                    runs[-1].append(tally)
                rows += [Row(job.setting, self.seed, Tally.joined(run)) for run in runs]
            return rows, [len(job.unsaved) for job in self.jobs]

    def mark_saved(self, receipt: list[int]) -> None:
        with self._lock:
            for job, count in zip(self.jobs, receipt, strict=True):
                del job.unsaved[:count]

    def points(self) -> list[Point]:
        with self._lock:
            return [make_point(job.setting, {self.seed: list(job.counted)}) for job in self.jobs]

"""Estimate error rates that are too low to count."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bethejax.channels import Channel, as_channel, awgn, bsc, checked_sigma, noise_levels
from bethejax.codes import Code
from bethejax.decoders import Decoder
from bethejax.errors import InputError, warn, whole_number
from bethejax.floors.level import Level, Replica
from bethejax.floors.noise import Flips, Gaussian, Noise
from bethejax.floors.report import LEAST_REPLICAS, Floor, Floors
from bethejax.floors.search import Search, moderate_sigma
from bethejax.floors.trials import OutOfTime, Trials
from bethejax.interrupts import held
from bethejax.machinery import make_plan
from bethejax.sweeps.progress import show_progress
from bethejax.sweeps.sweep import SweepInterrupted
from bethejax.thread_pool import thread_pool

Value = TypeVar("Value")
_TICK_SECONDS = 0.2
# Where the sets cover too little, the estimate will not be trusted, however long we go on.
_HOPELESS_COVERAGE = 0.3


def error_floor(
    code: Code,
    decoder: Decoder,
    ebn0_db: ArrayLike | None = None,
    *,
    esn0_db: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    channel: Channel | str = awgn,
    max_steps: int = 100,
    accuracy: float = 0.1,
    max_seconds: float = 300.0,
    max_patterns: int = 200_000,
    seed: int = 0,
    progress: bool | None = None,
) -> Floors:
    """Estimate the block error rate at each level, also where it is far too low to count.

    It samples around the decoder's trapping sets, and checks that against sequential Monte Carlo.
    Where the check fails it warns, and that `Floor` is a lower bound. Ctrl-C raises
    `SweepInterrupted`, whose `results` hold the estimates so far.

    Args:
        code, decoder, ebn0_db, esn0_db, noise, max_steps, progress: as in `sweep`.
        channel: `awgn` or `bsc`.
        accuracy: end a level once its 95% interval is within this share of the rate.
        max_seconds: or after this long.
        max_patterns: on the BSC, try every pattern of as many of the lowest weights as this allows.
        seed: the same seed gives the same estimates on any number of cores, unless time runs out.

    Returns a `Floor` for each level.
    """
    if (channel := as_channel(channel)) is not awgn and channel is not bsc:
        raise InputError("error_floor takes the channel awgn or bsc. For others, count with sweep")
    trials = Trials(code, decoder, max_steps, has_ties=channel is bsc)
    axis, values, levels = noise_levels(
        code, channel, ebn0_db=ebn0_db, esn0_db=esn0_db, noise=noise
    )
    if channel is bsc and not all(0 < level < 0.5 for level in levels):
        raise InputError(f"a crossover probability must lie between 0 and 0.5, not {levels}")
    checked_sigma(levels)
    if not (accuracy > 0 and max_seconds > 0):
        raise InputError(
            f"accuracy and max_seconds must be positive, not {accuracy} and {max_seconds}"
        )
    goal = _Goal(accuracy, max_seconds, whole_number("max_patterns", max_patterns, least=0))
    work = _Work(trials, goal, whole_number("seed", seed, least=0))
    kind = Gaussian if channel is awgn else Flips
    try:
        with work.running(len(levels), progress):
            for value, level in zip(values, levels, strict=True):
                at = {axis: value}
                blank = Floor(at.get("ebn0_db"), at.get("esn0_db"), at.get("noise"))
                work.add_level(blank, kind(level, code.num_sent))
    except KeyboardInterrupt:
        raise SweepInterrupted(Floors(x for x in work.floors if x.replicas)) from None
    for floor in (x for x in work.floors if not x.is_trusted):
        warn(f"the estimate at {floor.level:g} is only a lower bound: {'; '.join(floor.doubts)}")
    return work.floors


@dataclasses.dataclass
class _Goal:
    accuracy: float
    seconds: float
    patterns: int

    def is_reached(self, floor: Floor) -> bool:
        is_precise = floor.accuracy(0.95) <= self.accuracy
        is_hopeless = not floor.coverage >= _HOPELESS_COVERAGE and floor.accuracy(0.95) < 0.5
        is_empty = not floor.block_error_rate
        return len(floor.replicas) >= LEAST_REPLICAS and (is_precise or is_hopeless or is_empty)


class _Work:
    """Threads do the decoding. The caller's thread waits, shows progress and takes Ctrl-C."""

    def __init__(self, trials: Trials, goal: _Goal, seed: int) -> None:
        self.trials, self.goal, self.seed = trials, goal, seed
        self.floors, self.found = Floors(), Search(trials)
        self.threads = make_plan(None, trials.code.num_edges).threads
        self.tick: Callable[[], object] = lambda: None

    @contextlib.contextmanager
    def running(self, count: int, progress: bool | None) -> Iterator[None]:
        def status(_: float) -> tuple[float, str]:
            if not self.floors or not (floor := self.floors[-1]).replicas:
                return max(len(self.floors) - 1, 0) / count, "searching for trapping sets"
            share = min(
                max(self.goal.accuracy / floor.accuracy(0.95), floor.seconds / self.goal.seconds), 1
            )
            text = f"at {floor.level:g}: {floor.block_error_rate:.1e}, {len(floor.replicas)} runs"
            return (len(self.floors) - 1 + share) / count, text

        with (
            held() as deliver,
            show_progress(status, progress) as redraw,
            thread_pool(self.threads) as self.pool,
        ):
            self.tick = lambda: (deliver(), redraw())  # type: ignore[func-returns-value]
            try:
                yield
            finally:
                self.trials.stop.set()

    def add_level(self, blank: Floor, noise: Noise) -> None:
        began = time.monotonic()
        self.trials.deadline = began + self.goal.seconds
        self.floors.append(blank)
        # A level's numbers depend on the level itself, and not on which others were asked for.
        entropy = [self.seed, int(np.float64(noise.level).view(np.uint64))]
        replicas: list[Replica] = []
        try:
            level = self._wait(
                self.pool.submit(self._pilot, noise, np.random.default_rng([*entropy, 0]))
            )
        except OutOfTime:
            return
        turns = (np.random.default_rng([*entropy, number]) for number in itertools.count(1))
        running = collections.deque(
            self.pool.submit(level.replica, next(turns)) for _ in range(self.threads)
        )
        try:
            while not self.goal.is_reached(self.floors[-1]):
                replicas.append(self._wait(running.popleft()))
                running.append(self.pool.submit(level.replica, next(turns)))
                floor = dataclasses.replace(blank, seconds=time.monotonic() - began)
                self.floors[-1] = level.estimate(floor, replicas)
        except OutOfTime:
            pass
        finally:
            self.trials.deadline = 0
            concurrent.futures.wait(running)
            self.floors[-1] = level.with_causes(self.floors[-1], replicas)

    def _pilot(self, noise: Noise, rng: np.random.Generator) -> Level:
        if not self.found.sightings:
            first = np.random.default_rng(self.seed)
            found = Search(self.trials)
            found.by_impulses(first, moderate_sigma(self.trials, first))
            self.found = found
        search = Search(self.trials)
        search.sightings = self.found.sightings.copy()
        return Level(search, noise, rng, self.goal.patterns)

    def _wait(self, future: concurrent.futures.Future[Value]) -> Value:
        while not concurrent.futures.wait([future], _TICK_SECONDS).done:
            self.tick()
        self.tick()
        return future.result()

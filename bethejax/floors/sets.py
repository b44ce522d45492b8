"""Trapping sets, as users get them."""

from __future__ import annotations

import collections
from typing import NamedTuple

import numpy as np

from bethejax.channels import awgn, noise_levels
from bethejax.codes import Code
from bethejax.decoders import Decoder
from bethejax.errors import whole_number
from bethejax.floors.noise import Gaussian
from bethejax.floors.search import Search, as_rows, moderate_sigma, odd_checks
from bethejax.floors.symmetry import Bits
from bethejax.floors.trials import Trials
from bethejax.sweeps import shortcuts


class TrappingSet(NamedTuple):
    """Some bits, and the checks that hold an odd number of them.

    `distance` is the length of the weakest noise that made the decoder fail, if it is equal on
    these bits and 0 on the others. Its unit is the signal's amplitude, so a codeword of weight w
    has √w.
    """

    bits: Bits
    odd_checks: Bits
    distance: float

    @property
    def kind(self) -> tuple[int, int]:
        """The customary (a, b): the numbers of bits and of odd checks."""
        return len(self.bits), len(self.odd_checks)


class TrappingSets(list[TrappingSet]):
    """A list of `TrappingSet`, the nearest first. It prints as a table of its first kinds."""

    def counts(self) -> collections.Counter[tuple[int, int]]:
        """How many sets there are of each kind."""
        return collections.Counter(found.kind for found in self)

    def __repr__(self) -> str:
        nearest, counts = {x.kind: x.distance for x in reversed(self)}, self.counts()
        rows = [f"{kind!s:>18}{n:>8}{nearest[kind]:>10.2f}" for kind, n in counts.items()]
        more = [f"and {len(rows) - 12} more kinds"] * (len(rows) > 12)
        return "\n".join(
            [f"{'(bits, odd checks)':>18}{'sets':>8}{'distance':>10}", *rows[:12], *more]
        )


def trapping_sets(
    code: Code,
    decoder: Decoder,
    ebn0_db: float | None = None,
    *,
    max_steps: int = 100,
    max_frames: int | None = None,
    seed: int = 0,
) -> TrappingSets:
    """Search for the sets of bits on which the decoder fails over Gaussian noise.

    The search is random, so it may miss some. It keeps about 40,000 at most, of up to 64 bits.
    On a quasi-cyclic code it finds each set once, and lists all its shifts.

    Args:
        code, decoder, max_steps, seed: as in `sweep`.
        ebn0_db: the level that the LLRs are scaled for; by default 2.4 dB above the waterfall.
        max_frames: frames to try. By default as many as the code needs, or as take some seconds.
    """
    trials = Trials(code, decoder, max_steps, has_ties=False)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    count = None if max_frames is None else whole_number("max_frames", max_frames)
    if ebn0_db is None:
        sigma = moderate_sigma(trials, rng)
    else:
        sigma = noise_levels(code, awgn, ebn0_db=ebn0_db)[2][0]
    search, noise = Search(trials), Gaussian(sigma, code.num_sent)
    search.by_impulses(rng, sigma, count)
    parts = search.nearest(rng, noise, search.grown(rng, count)), search.ranked(rng, noise)
    found = {bits: distance for part in parts for bits, distance in zip(*part, strict=True)}
    sets, distances = list(found), np.array(list(found.values()))
    if search.z > 1 and not shortcuts.is_our_decoder(decoder):  # It may tell the shifts apart.
        distances = search.distances(rng, noise, sets)
    order = [at for at in np.argsort(distances, kind="stable") if distances[at] < np.inf]
    return described(trials, [sets[at] for at in order], distances[order])


def described(trials: Trials, sets: list[Bits], distances: np.ndarray) -> TrappingSets:
    odd = odd_checks(trials.matrix, as_rows(sets, trials.code.num_bits))
    checks = (tuple(x.tolist()) for x in np.split(odd.indices, odd.indptr[1:-1]))
    return TrappingSets(map(TrappingSet, sets, checks, distances.tolist()))

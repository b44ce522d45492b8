"""Decode the two bases in turn, each with priors from the other, and keep the likeliest answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

from bethejax.aliases import EitherArray
from bethejax.codes import Code
from bethejax.drivers.decode import Decoded
from bethejax.quantum.sides import Side, favours_joint_faults, priors, surprise, tie

# From the second round on the priors get noise, so that the rounds try different words. Its sizes
# take turns: weak noise polishes an answer, and strong noise finds another.
_SHAKES = 0.7, 0.7, 1.3
# A shot leaves once enough rounds have named its best answer, and no other is this near.
_MARGIN = 6.0
# Up to so many rounds, a shot also leaves if both sides stopped early in the first.
_FEW_ROUNDS = 5
_NO_WORD = 1e4  # the surprise of a side whose checks are not met

# From a code, priors and syndromes to the result, and whether each frame stopped before the limit.
Solver = Callable[[Code, EitherArray, np.ndarray], tuple[Decoded, np.ndarray]]


class Word(NamedTuple):
    """What the decoder made of one side, with a row for each shot."""

    llr: np.ndarray
    bits: np.ndarray
    is_codeword: np.ndarray


class Round(NamedTuple):
    """The last word of side 0, and the observables and the surprise of each pair of words."""

    last: Word
    flips: np.ndarray  # (shots, pairs, observables)
    scores: np.ndarray
    is_easy: np.ndarray


class Turns:
    """Side 0 has observables, and goes last in each round. Batches of one size share a program."""

    def __init__(
        self, sides: tuple[Side, Side], whole: Code, llr: np.ndarray, solve: Solver, size: int
    ) -> None:
        self.sides, self.ties, self.solve, self.size = sides, tie(sides, llr), solve, size
        self.effects = [scipy.sparse.csr_array(x.observables, dtype=np.int32) for x in sides]
        # Where Y faults rule, neither side makes sense alone. The whole model then has a say too.
        self.whole = (whole, llr) if favours_joint_faults(*self.ties) else None

    def predict(self, syndromes: np.ndarray, rounds: int) -> np.ndarray:
        count, votes = len(syndromes), _votes(rounds)
        flips = np.zeros((count, rounds, 2, self.effects[0].shape[0]), bool)
        scores, waiting, last = np.full((count, rounds, 2), np.inf), np.arange(count), None
        for number in range(rounds):
            last, flips[waiting, number], scores[waiting, number], is_easy = self.round(
                number, syndromes[waiting], last
            )
            so_far = waiting, slice(number + 1)
            leaves = _is_settled(flips[so_far], scores[so_far], votes)
            leaves |= is_easy & (number == 0) & (rounds <= _FEW_ROUNDS)
            if leaves.all():
                break
            waiting, last = waiting[~leaves], jax.tree.map(lambda x: x[~leaves], last)  # noqa: B023
        return _likeliest(flips, scores)

    def round(self, number: int, syndromes: np.ndarray, last: Word | None) -> Round:
        def batch(first: int) -> Round:
            def filled(rows: np.ndarray) -> np.ndarray:
                """With empty shots, whose other side is sure that nothing has happened."""
                own = rows[first : first + self.size]
                spare = np.full(
                    (self.size - len(own), *own.shape[1:]), 15 * (own.dtype.kind == "f"), own.dtype
                )
                return np.concatenate([own, spare])

            found = self._batch(number, *jax.tree.map(filled, (syndromes, last)))
            return jax.tree.map(lambda x: x[: len(syndromes) - first], found)

        parts = map(batch, range(0, len(syndromes), self.size))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _batch(self, number: int, syndromes: np.ndarray, last: Word | None) -> Round:
        def decoded(at: int, other: Word | None) -> tuple[Word, np.ndarray]:
            side, ties = self.sides[at], self.ties[at]
            prior = -np.log(ties.usual)
            if other is not None:
                noise = np.random.default_rng([number, at]).standard_normal(len(prior), np.float32)
                size = _SHAKES[(number - 1) % len(_SHAKES)] * (number > 0)
                prior = priors(ties, self.ties[1 - at], other.llr, noise * np.float32(size))
            found, is_quick = self.solve(side.code, prior, syndromes[:, side.checks])
            return Word(*map(np.asarray, (found.llr, found.bits, found.is_codeword))), is_quick

        if last is None and self.effects[1].nnz:  # Side 1's observables need the other's help too.
            last = decoded(0, None)[0]
        second, is_quick = decoded(1, last)
        first, is_also_quick = decoded(0, second)
        new = rival = self._judged(first, second)
        if number == 0 and self.whole is not None:
            rival = self._judged(*self._split(self.solve(*self.whole, syndromes)[0]))
        elif last is not None:
            rival = self._judged(last, second)
        flips, scores = (np.stack(pair, 1) for pair in zip(new, rival, strict=True))
        return Round(first, flips, scores, is_quick & is_also_quick)

    def _split(self, whole: Decoded) -> Iterator[Word]:
        shots, faults = np.nonzero(np.asarray(whole.bits))
        for side in self.sides:
            bits = np.zeros((len(whole.bits), side.code.num_bits + 1), np.int8)
            np.bitwise_xor.at(bits, (shots, side.parts[faults]), 1)  # No part goes to the last.
            yield Word(bits[:, :0], bits[:, :-1], np.asarray(whole.is_codeword))

    def _judged(self, *words: Word) -> tuple[np.ndarray, np.ndarray]:
        """The observables that a pair of words flips, and its surprise."""
        score = np.asarray(surprise(*self.ties, *(word.bits == 1 for word in words)), float)
        score += _NO_WORD * (2 * ~words[0].is_codeword + ~words[1].is_codeword)
        pairs = zip(self.effects, words, strict=True)
        flips = sum((x @ word.bits.T for x, word in pairs if x.nnz), np.zeros((1, len(score)), int))
        return flips.T % 2 == 1, score


def _votes(rounds: int) -> int:
    """How many rounds must name a shot's best answer before it may leave.

    Even the easiest shot takes that many, so the number grows slowly with the limit. Up to 16
    rounds, a higher limit is then spent mostly on the few unclear shots.
    """
    return max(2, rounds // 4, rounds - 12)


def _likeliest(flips: np.ndarray, scores: np.ndarray) -> np.ndarray:
    best = scores.reshape(len(scores), -1).argmin(1)
    return flips[np.arange(len(best)), best // 2, best % 2]


def _is_settled(flips: np.ndarray, scores: np.ndarray, votes: int) -> np.ndarray:
    agrees = (flips == _likeliest(flips, scores)[:, None, None]).all(-1)
    rival = np.where(agrees, np.inf, scores).min((1, 2))
    return (agrees[..., 0].sum(1) >= votes) & (rival > scores.min((1, 2)) + _MARGIN)

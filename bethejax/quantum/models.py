"""A quantum memory as a decoding problem: faults are bits, and detectors are checks."""

from __future__ import annotations

import collections
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit

from bethejax.aliases import EitherArray, Indices
from bethejax.arguments import binary_rows
from bethejax.codes import Code, binary_matrix, from_edges
from bethejax.decoders import Decoder
from bethejax.errors import InputError, check_choice, whole_number
from bethejax.machinery import Tiling
from bethejax.pytree import Frozen, replace, static
from bethejax.quantum import bases, confidence, css, faults
from bethejax.quantum.jobs import Job
from bethejax.quantum.sides import Side, flipped

USUAL_ROUNDS = 4


class ErrorModel(Frozen):
    """Independent faults, each of which flips some detectors and observables.

    Attributes:
        code: a check for each detector in use, and a bit for each fault.
        llr: the priors, log P(no fault)/P(fault).
        observables: what each fault flips, shape (observables, faults).
        detectors: the place in a shot of each check's detector.
        num_detectors: the length of a shot.
        sides: the two bases, if `predict` is to decode them in turn.

    >>> steane = bj.hamming(3).to_matrix()
    >>> model = bj.ErrorModel.from_css(steane, steane, 0.01)
    >>> model.predict(bj.preset("quantum"), [[0, 0, 0], [1, 1, 0]]).shape
    (2, 1)
    """

    code: Code
    llr: np.ndarray
    observables: np.ndarray
    detectors: Indices
    num_detectors: int = static()
    sides: tuple[Side, Side] | None = None

    @classmethod
    def from_stim(cls, source: faults.Source, *, detectors: str | ArrayLike = "all") -> Self:
        """Read a Stim circuit or detector error model, given as an object or a path.

        Faults that flip the same things are merged, and detectors that none flips are left out.

        Args:
            detectors: "all"; their numbers; or "basis", for those in the basis of the observables.
                BP does better without the others, whose shared faults make many short cycles.
                Unless the model shows which those others are, "basis" keeps them. With "both",
                `predict` decodes the two bases in turn, which makes the fewest errors. A model that
                does not split into two is then decoded as for "all".
        """
        is_named = isinstance(detectors, str)
        if is_named and detectors not in ("all", "basis", "both"):
            raise InputError(
                f"detectors must be 'all', 'basis', 'both' or numbers, not {detectors!r}"
            )
        model = faults.error_model(source := faults.read(source))
        found, dropped, other = list(faults.faults_of(model)), set(), set()
        if is_named and detectors != "all":
            given = [fault.symptom for fault in found], faults.elementary_symptoms(source)
            if detectors == "basis":
                dropped = bases.other_basis(*given)
            else:
                other = bases.second_side(*given)
            # Stim lists a circuit's faults in another order when it decomposes them.
            found.sort(key=lambda fault: sorted(fault.symptom - dropped))
        elif not is_named:
            last = model.num_detectors - 1
            kept = {whole_number("a detector", x, 0, last) for x in np.ravel(detectors)}
            dropped = set(range(model.num_detectors)) - kept

        chances: dict[faults.Symptom, float] = collections.defaultdict(float)
        for chance, symptom in found:
            if symptom := symptom - dropped:
                chances[symptom] += chance * (1 - 2 * chances[symptom])
        return cls._of(chances, model.num_detectors, model.num_observables, other)

    @classmethod
    def _of(
        cls, chances: dict[faults.Symptom, float], size: int, num_observables: int, other: set[int]
    ) -> Self:
        """`other` holds the detectors and observables of the second side, if there is one."""
        code, observables, used = _as_code(list(chances), num_observables)
        model = cls(code, _priors(list(chances.values())), observables, used, size)
        halves = [[x - other for x in chances], [x & other for x in chances]]
        if not any(a and b for a, b in zip(*halves, strict=True)):
            return model

        def side(half: list[faults.Symptom]) -> Side:
            numbers = {
                part: at for at, part in enumerate(sorted(set(filter(None, half)), key=sorted))
            }
            code, observables, own = _as_code(list(numbers), num_observables)
            parts = np.array([numbers.get(part, -1) for part in half])
            return Side(code, np.searchsorted(used, own), observables, parts)

        return replace(model, sides=(side(halves[0]), side(halves[1])))

    @classmethod
    def from_css(
        cls, hx: Any, hz: Any, probability: ArrayLike, *, detectors: str = "basis"
    ) -> Self:
        """Errors on the qubits of a CSS code, seen by perfect checks.

        Args:
            probability: of an error, one for all qubits or one for each.
            detectors: "basis" models bit flips, seen by `hz`; for phase flips, swap the matrices.
                "both" and "all" model depolarising noise, and are as in `from_stim`. A shot then
                lists the checks of `hz` and of `hx`, and the observables are the logical operators
                that bit flips change, followed by those that phase flips change.
        """
        check_choice("detectors", detectors, "basis", "both", "all")
        hx, hz = (binary_matrix(x.to_matrix() if isinstance(x, Code) else x) for x in (hx, hz))
        if hx.shape[1] != hz.shape[1]:
            raise InputError(f"hx has {hx.shape[1]} qubits, but hz has {hz.shape[1]}")
        overlaps = (hx @ hz.T).tocoo()
        for at in np.flatnonzero(overlaps.data % 2)[:1]:
            raise InputError(
                f"hx and hz do not commute: their rows {overlaps.row[at]} and {overlaps.col[at]} "
                "share an odd number of qubits"
            )
        chances = np.asarray(probability, float)
        if chances.shape not in ((), hz.shape[1:]) or not (abs(chances - 0.5) <= 0.5).all():
            raise InputError(
                f"probability must be from 0 to 1: one, or one for {hz.shape[1]} qubits"
            )
        chances = np.broadcast_to(chances, hz.shape[1:])
        if detectors != "basis":
            found, count, other = css.depolarising(hx, hz, chances)
            return cls._of(
                found, hx.shape[0] + hz.shape[0], count, other if detectors == "both" else set()
            )
        logicals, size = css.logical_operators(hx, hz).astype(np.int8), hz.shape[0]
        return cls(Code.from_matrix(hz), _priors(chances), logicals, np.arange(size), size)

    def syndromes(self, shots: ArrayLike) -> EitherArray:
        """The `syndrome=` for `code`, from detection events of shape (..., num_detectors)."""
        return binary_rows("shots", shots, self.num_detectors, "detectors")[..., self.detectors]

    def predict(
        self,
        decoder: Decoder,
        shots: ArrayLike,
        max_steps: int | None = None,
        *,
        rounds: int = USUAL_ROUNDS,
        batch_size: int | None = None,
        tiling: Tiling | None = None,
    ) -> np.ndarray:
        """Which observables have flipped: booleans of shape (..., observables).

        Args:
            decoder: any.
            shots: detection events, shape (..., num_detectors).
            max_steps: by default all of Relay's legs, and otherwise 100. With two sides it is the
                limit for each turn, and by default an `OSD` gets one window.
            rounds: with two sides, how often each may be decoded. 1 is the fastest, and 24 is
                thorough. A shot leaves as soon as its answer is clear.
            batch_size: shots for each call of `decode`, filled up with empty ones. One size is
                compiled once, whatever the number of shots.
            tiling: as in `decode`.
        """
        job = Job.of(self, decoder, shots, max_steps, rounds, batch_size, tiling)
        if self.sides is None:
            parts = [flipped(self.observables, word.bits) for word in job.at_once()]
        else:
            parts = [turns.predict(rows, job.rounds) for turns, rows in job.in_turns(self.sides)]
        return job.as_flips(parts)

    def predict_with_confidence(
        self,
        decoder: Decoder,
        shots: ArrayLike,
        max_steps: int | None = None,
        *,
        rounds: int = USUAL_ROUNDS,
        batch_size: int | None = None,
        tiling: Tiling | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `predict`, with each shot's gap: how much likelier its answer is than any other.

        The gap is ln of the odds between the likeliest faults found and the likeliest that flip
        other observables, shape (...). It is 0 where the decoder explained nothing, and infinite
        where there is no other class. If the search for that class finds likelier faults than the
        decoder's, those give the answer, so a few shots may differ from `predict`'s.

        >>> steane = bj.hamming(3).to_matrix()
        >>> model = bj.ErrorModel.from_css(steane, steane, 0.01)
        >>> model.predict_with_confidence(bj.preset("quantum"), [[0, 0, 0], [1, 1, 0]])[1].round(1)
        array([13.8,  4.6])
        """
        job = Job.of(self, decoder, shots, max_steps, rounds, batch_size, tiling)
        for part in self.sides or [self]:
            confidence.check_size(part.code)
        if self.sides is None or confidence.is_small(self.code):
            given = self.code, self.observables, job.prior
            found = (confidence.at_once(*given, word) for word in job.at_once())
        else:
            found = (confidence.in_turns(*x, job.rounds) for x in job.in_turns(self.sides))
        parts = list(map(confidence.decided, found))
        gaps = np.concatenate([np.zeros(0), *(gap for _, gap in parts)])
        return job.as_flips([flips for flips, _ in parts]), gaps.reshape(job.shape)


def _as_code(
    symptoms: list[faults.Symptom], num_observables: int
) -> tuple[Code, np.ndarray, Indices]:
    """A bit for each symptom: the code, the observables, and the detector of each check."""
    pairs = [(row, at) for at, symptom in enumerate(symptoms) for row in symptom]
    rows, columns = np.array(pairs, int).reshape(-1, 2).T
    if not (is_seen := rows >= 0).any():
        raise InputError("no fault flips a detector: the model has no noise, or no detectors")
    used, checks = np.unique(rows[is_seen], return_inverse=True)
    observables = np.zeros((num_observables, len(symptoms)), np.int8)
    observables[-1 - rows[~is_seen], columns[~is_seen]] = 1
    return from_edges(checks, columns[is_seen], len(used), len(symptoms)), observables, used


def _priors(chances: ArrayLike) -> np.ndarray:
    return -logit(chances).astype(np.float32)

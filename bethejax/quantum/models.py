"""A quantum memory as a decoding problem: faults are bits, and detectors are checks."""

from __future__ import annotations

import collections
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.special import logit

from bethejax.aliases import EitherArray, Indices
from bethejax.arguments import binary_rows
from bethejax.codes import Code, binary_matrix, from_edges
from bethejax.decoders import OSD, Decoder
from bethejax.drivers.decode import decode
from bethejax.errors import InputError, whole_number
from bethejax.machinery import Tiling
from bethejax.pytree import Frozen, static
from bethejax.quantum import bases, css, faults

# For a decoder that does not say how long it runs. The preset was tuned with this many.
_DEFAULT_STEPS = 100
_VALUES_AT_ONCE = 2**24


class ErrorModel(Frozen):
    """Independent faults, each of which flips some detectors and observables.

    Attributes:
        code: a check for each detector in use, and a bit for each fault.
        llr: the priors, log P(no fault)/P(fault).
        observables: what each fault flips, shape (observables, faults).
        detectors: the place in a shot of each check's detector.
        num_detectors: the length of a shot.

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

    @classmethod
    def from_stim(cls, source: faults.Source, *, detectors: str | ArrayLike = "all") -> Self:
        """Read a Stim circuit or detector error model, given as an object or a path.

        Faults that flip the same things are merged, and detectors that none flips are left out.

        Args:
            detectors: "all"; their numbers; or "basis", for those in the basis of the observables.
                BP does better without the others, whose shared faults make many short cycles.
                Unless the model shows which those others are, "basis" keeps them.
        """
        is_named = isinstance(detectors, str)
        if is_named and detectors not in ("all", "basis"):
            raise InputError(f"detectors must be 'all', 'basis' or numbers, not {detectors!r}")
        model = faults.error_model(source := faults.read(source))
        found, dropped = list(faults.faults_of(model)), set()
        if is_named and detectors == "basis":
            symptoms = (fault.symptom for fault in found)
            dropped = bases.other_basis(symptoms, faults.elementary_symptoms(source))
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
        pairs = [(row, at) for at, symptom in enumerate(chances) for row in symptom]
        rows, columns = np.array(pairs, int).reshape(-1, 2).T
        if not (is_seen := rows >= 0).any():
            raise InputError("no fault flips a detector: the model has no noise, or no detectors")
        used, checks = np.unique(rows[is_seen], return_inverse=True)
        code = from_edges(checks, columns[is_seen], len(used), len(chances))
        observables = np.zeros((model.num_observables, len(chances)), np.int8)
        observables[-1 - rows[~is_seen], columns[~is_seen]] = 1
        return cls(code, _priors(list(chances.values())), observables, used, model.num_detectors)

    @classmethod
    def from_css(cls, hx: Any, hz: Any, probability: ArrayLike) -> Self:
        """Bit flips on a CSS code, seen by perfect checks `hz`. For phase flips, swap the two.

        `probability` is one for all qubits, or one for each.
        """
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
        llr, logicals = (
            _priors(np.broadcast_to(chances, hz.shape[1:])),
            css.logical_operators(hx, hz),
        )
        return cls(
            Code.from_matrix(hz), llr, logicals.astype(np.int8), np.arange(hz.shape[0]), hz.shape[0]
        )

    def syndromes(self, shots: ArrayLike) -> EitherArray:
        """The `syndrome=` for `code`, from detection events of shape (..., num_detectors)."""
        return binary_rows("shots", shots, self.num_detectors, "detectors")[..., self.detectors]

    def predict(
        self,
        decoder: Decoder,
        shots: ArrayLike,
        max_steps: int | None = None,
        *,
        batch_size: int | None = None,
        tiling: Tiling | None = None,
    ) -> np.ndarray:
        """Which observables have flipped: booleans of shape (..., observables).

        Args:
            decoder: any.
            shots: detection events, shape (..., num_detectors).
            max_steps: by default all of Relay's legs, and otherwise 100.
            batch_size: shots for each call of `decode`, filled up with empty ones. One size is
                compiled once, whatever the number of shots.
            tiling: as in `decode`.
        """
        syndromes = np.asarray(self.syndromes(shots), bool)
        rows = syndromes.reshape(-1, self.code.num_checks)
        if batch_size is None:
            calls = max(-(-len(rows) * self.code.num_bits // _VALUES_AT_ONCE), 1)
            batch_size = max(-(-len(rows) // calls), 1)
        size = whole_number("batch_size", batch_size)
        steps = _usual_steps(decoder) if max_steps is None else max_steps
        flips = np.zeros((len(rows), len(self.observables)), bool)
        effects = scipy.sparse.csr_array(self.observables, dtype=np.int32)
        for first in range(0, len(rows), size):
            own = rows[first : first + size]
            filled = np.pad(own, [(0, size - len(own)), (0, 0)])
            result = decode(decoder, self.code, self.llr, steps, syndrome=filled, tiling=tiling)
            found = scipy.sparse.csr_array(np.asarray(result.bits)[: len(own)])
            flips[first : first + size] = (found @ effects.T).toarray() % 2
        return flips.reshape(*syndromes.shape[:-1], len(self.observables))


def _priors(chances: ArrayLike) -> np.ndarray:
    return -logit(chances).astype(np.float32)


def _usual_steps(decoder: Decoder) -> int:
    while isinstance(decoder, OSD):
        decoder = decoder.decoder
    return getattr(decoder, "total_steps", _DEFAULT_STEPS)

"""The logical operators of a CSS code, and the faults of its qubits."""

import collections

import numpy as np
import scipy.sparse

from bethejax.codes import Code, Encoder
from bethejax.errors import InputError
from bethejax.quantum.faults import Symptom


def logical_operators(hx: scipy.sparse.csr_array, hz: scipy.sparse.csr_array) -> np.ndarray:
    """A basis of the words that commute with `hx` and are no product of rows of `hz`."""
    encoder = Encoder.from_code(Code.from_matrix(hx))
    words = np.asarray(encoder.encode(np.eye(encoder.dimension, dtype=np.int8)), np.uint8)
    pivots: dict[int, int] = {}

    def is_new(row: np.ndarray) -> bool:
        value = int.from_bytes(np.packbits(row).tobytes())
        while value.bit_length() in pivots:
            value ^= pivots[value.bit_length()]
        if value:
            pivots[value.bit_length()] = value
        return value > 0

    for row in hz.astype(np.uint8).toarray():
        is_new(row)
    return words[[is_new(word) for word in words]]


def depolarising(
    hx: scipy.sparse.csr_array, hz: scipy.sparse.csr_array, chances: np.ndarray
) -> tuple[dict[Symptom, float], int, set[int]]:
    """Independent X, Y and Z faults that add up to this noise.

    Also the number of observables, and the detectors and observables that Z faults set off.
    """
    if (chances > 0.75).any():
        raise InputError("depolarising noise has a probability of at most 0.75")
    first, second = logical_operators(hx, hz), logical_operators(hz, hx)
    rows = np.split(np.arange(hz.shape[0] + hx.shape[0]), [hz.shape[0]])
    observables = np.split(-1 - np.arange(len(first) + len(second)), [len(first)])
    names = [np.append(*pair) for pair in zip(rows, observables, strict=True)]
    effects = [
        scipy.sparse.vstack([a, scipy.sparse.csr_array(b)]).tocsc()
        for a, b in ((hz, first), (hx, second))
    ]
    found: dict[Symptom, float] = collections.defaultdict(float)
    for qubit, chance in enumerate((1 - np.sqrt(1 - 4 * chances / 3)) / 2):
        x, z = (
            Symptom(own[effect[:, [qubit]].indices].tolist())
            for own, effect in zip(names, effects, strict=True)
        )
        for symptom in filter(None, (x, x | z, z)):
            found[symptom] += chance * (1 - 2 * found[symptom])
    return found, len(first) + len(second), set(names[1].tolist())

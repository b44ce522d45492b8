"""The logical operators of a CSS code."""

import numpy as np
import scipy.sparse

from bethejax.codes import Code, Encoder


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

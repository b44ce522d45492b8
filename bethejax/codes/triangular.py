"""Sparse elimination over GF(2), on the host: the source of rank and of the encoder."""

import heapq
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from bethejax.aliases import Indices


class Triangulation(NamedTuple):
    """How the parity bits follow from the information bits."""

    information: Indices
    dense_bits: Indices  # each is the parity of the bits that its mask selects
    dense_masks: NDArray[np.uint8]  # [dense bit, byte], little-endian over all bits
    sparse_bits: Indices  # after those, each in turn is the parity of the rest of its row
    sparse_rows: Indices


def triangulate(matrix: scipy.sparse.csr_array) -> Triangulation:
    """Bring most rows to triangular form without fill-in, and reduce the rest densely.

    Parity bits are taken from the right, so the information of a standard code comes first.
    A staircase leaves no row to the dense part.
    """
    rows = [bits.tolist() for bits in np.split(matrix.indices, matrix.indptr[1:-1])]
    pivots, leftover = _peel(matrix, rows)

    # Clear the pivot columns from the leftover rows. Each column is an integer, a bit for each row.
    columns = [0] * matrix.shape[1]
    for place, row in enumerate(leftover):
        for bit in rows[row]:
            columns[bit] |= 1 << place
    for row, pivot in pivots:
        if holders := columns[pivot]:
            for bit in rows[row]:
                columns[bit] ^= holders

    dense_bits, dense_masks = _reduce(_transpose(columns, len(leftover)))
    sparse_rows, sparse_bits = np.array(pivots[::-1], int).reshape(-1, 2).T
    information = np.setdiff1d(np.arange(matrix.shape[1]), np.union1d(dense_bits, sparse_bits))
    return Triangulation(information, dense_bits, dense_masks, sparse_bits, sparse_rows)


def _peel(
    matrix: scipy.sparse.csr_array, rows: list[list[int]]
) -> tuple[list[tuple[int, int]], list[int]]:
    """Pair rows with columns that no later row holds. Return the pairs and the rows left over."""
    num_checks, num_bits = matrix.shape
    by_bit = matrix.tocsc()
    degrees = np.diff(by_bit.indptr).tolist()
    first = max(num_bits - num_checks, 0)
    queue = sorted((degrees[bit], -bit) for bit in range(first, num_bits))
    is_open = [True] * num_checks
    pivots = []
    while queue:
        degree, negated = heapq.heappop(queue)
        pivot = -negated
        if degree == 0 or degree != degrees[pivot]:
            continue
        holders = by_bit.indices[by_bit.indptr[pivot] : by_bit.indptr[pivot + 1]].tolist()
        holders = [row for row in holders if is_open[row]]
        pivots.append((holders[0], pivot))
        for row in holders:
            is_open[row] = False
            for bit in rows[row]:
                degrees[bit] -= 1
                if bit >= first:
                    heapq.heappush(queue, (degrees[bit], -bit))
    return pivots, sorted(set(range(num_checks)) - {row for row, _ in pivots})


def _transpose(columns: list[int], height: int) -> NDArray[np.uint8]:
    """Packed rows, a whole number of 32-bit words wide, from columns held as integers."""
    size = -(-height // 8)
    padded = columns + [0] * (-len(columns) % 32)
    data = np.frombuffer(b"".join(column.to_bytes(size, "little") for column in padded), np.uint8)
    data = data.reshape(len(padded), size)
    packed = np.empty((height, len(padded) // 8), np.uint8)
    for row in range(height):
        packed[row] = np.packbits(data[:, row // 8] >> row % 8 & 1, bitorder="little")
    return packed


def _reduce(packed: NDArray[np.uint8]) -> tuple[Indices, NDArray[np.uint8]]:
    """Gauss-Jordan elimination with rightmost pivots. Return the pivots and their rows."""
    pivots, kept = [], []
    for index, row in enumerate(packed):
        for byte in np.flatnonzero(row)[-1:]:
            shift = int(row[byte]).bit_length() - 1
            others = np.flatnonzero(packed[:, byte] >> shift & 1)
            packed[others[others != index], : byte + 1] ^= row[: byte + 1]
            pivots.append(8 * byte + shift)
            kept.append(index)
    return np.array(pivots, int), packed[kept]

"""A binary linear code, stored as the index arrays of its Tanner graph."""

import functools
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from jax import Array
from numpy.typing import ArrayLike, NDArray

from bethejax.codes.layering import disjoint_layers
from bethejax.codes.triangular import triangulate
from bethejax.errors import InputError
from bethejax.pytree import Frozen, is_traced, static

MAX_NODES = 2**22
MAX_EDGES = 2**26

# (degree, number of nodes with that degree), by rising degree.
Groups = tuple[tuple[int, int], ...]


class Code(Frozen):
    """A parity-check matrix of any degrees. Build one with `Code.from_matrix`.

    The index arrays are leaves, so `vmap` runs over matrices with the same degrees.

    >>> code = bj.Code.from_matrix([[1, 1, 1, 0], [0, 1, 1, 1]])
    >>> code.num_bits, code.num_checks, code.rate
    (4, 2, 0.5)
    """

    # Inside, bits and checks are sorted by degree, and each group of checks lays its edges out
    # as [slot, check], with slots in the order of the user's columns. The three orders translate
    # to the user's numbering, and are None where there is only one degree.
    _bit_groups: Groups = static()
    _check_groups: Groups = static()
    _edge_bits: Array  # the bit at each edge
    _bit_edges: Array  # for each group of bits, its edges as [slot, bit]
    _layers: Array | None  # [layer, place]: checks that share no bit, padded with num_checks
    _bit_order: Array | None = None
    _check_order: Array | None = None
    _edge_order: Array | None = None
    _punctured: Array | None = None
    _has_couplings: bool = static(default=False)  # it came from `ising`, and needs `check_llr`

    @classmethod
    def from_matrix(cls, matrix: Any) -> Self:
        """Build a code from a 0/1 matrix (checks, bits): dense, or in any SciPy sparse format."""
        rows = binary_matrix(matrix)
        bit_order, bit_groups = _by_degree(np.bincount(rows.indices, minlength=rows.shape[1]))
        check_order, check_groups = _by_degree(np.diff(rows.indptr))
        edge_order = _slot_major(rows.indptr[check_order], check_groups)
        edge_bits = np.argsort(bit_order)[rows.indices[edge_order]]
        by_bit = np.lexsort((edge_order, edge_bits))
        bit_starts = np.searchsorted(edge_bits[by_bit], np.arange(rows.shape[1]))

        def indices(values: NDArray[Any]) -> Array:
            with jax.ensure_compile_time_eval():
                return jax.device_put(values.astype(np.int32))

        return cls(
            bit_groups,
            check_groups,
            indices(edge_bits),
            indices(by_bit[_slot_major(bit_starts, bit_groups)]),
            indices(disjoint_layers(rows, np.argsort(check_order))),
            indices(bit_order) if len(bit_groups) > 1 else None,
            indices(check_order) if len(check_groups) > 1 else None,
            indices(edge_order) if len(check_groups) > 1 else None,
        )

    @property
    def num_bits(self) -> int:
        """Columns of the matrix, punctured ones included."""
        return sum(count for _, count in self._bit_groups)

    @property
    def num_checks(self) -> int:
        """Rows of the matrix, redundant ones included."""
        return sum(count for _, count in self._check_groups)

    @property
    def num_edges(self) -> int:
        """Ones in the matrix."""
        return sum(degree * count for degree, count in self._check_groups)

    @property
    def punctured(self) -> NDArray[np.int32]:
        """Positions of the bits that are not transmitted."""
        return np.asarray([] if self._punctured is None else self._punctured, np.int32)

    @functools.cached_property
    def dimension(self) -> int:
        """Information bits in a codeword: `num_bits` minus the rank over GF(2)."""
        return len(triangulate(self.to_matrix()).information)

    @property
    def rate(self) -> float:
        """The true rate: information bits over transmitted bits."""
        return self.dimension / (self.num_bits - len(self.punctured))

    @property
    def design_rate(self) -> float:
        """The rate if no check were redundant."""
        return (self.num_bits - self.num_checks) / (self.num_bits - len(self.punctured))

    def to_matrix(self) -> scipy.sparse.csr_array:
        """The parity-check matrix, as a SciPy sparse array."""
        if is_traced(self) or self._edge_bits.ndim > 1:
            raise InputError("this needs one concrete code, not a batch or a code traced by JAX")
        bits, checks = np.asarray(self._edge_bits), edge_checks(self._check_groups)
        if self._bit_order is not None:
            bits = np.asarray(self._bit_order)[bits]
        if self._check_order is not None:
            checks = np.asarray(self._check_order)[checks]
        shape = (self.num_checks, self.num_bits)
        return scipy.sparse.csr_array((np.ones(len(bits), int), (checks, bits)), shape=shape)

    def puncture(self, bits: ArrayLike) -> Self:
        """The same code with these positions not transmitted: `sweep` gives them an LLR of 0."""
        punctured = np.union1d(self.punctured, self._positions(bits)).astype(np.int32)
        if len(punctured) == self.num_bits:
            raise InputError("cannot puncture every bit")
        return self._with(_punctured=jax.device_put(punctured) if len(punctured) else None)

    def shorten(self, bits: ArrayLike) -> Self:
        """The code in which these positions are fixed to 0 and left out."""
        kept = np.setdiff1d(np.arange(self.num_bits), self._positions(bits))
        shorter = self.from_matrix(self.to_matrix()[:, kept])
        return shorter.puncture(np.flatnonzero(np.isin(kept, self.punctured)))

    def _positions(self, bits: ArrayLike) -> NDArray[Any]:
        positions = np.ravel(bits)
        if positions.size and (
            positions.dtype.kind not in "iu"
            or positions.min() < 0
            or positions.max() >= self.num_bits
        ):
            raise InputError(f"bit positions must be integers from 0 to {self.num_bits - 1}")
        return positions

    def __repr__(self) -> str:
        def degrees(groups: Groups) -> str:
            low, high = groups[0][0], groups[-1][0]
            return str(low) if low == high else f"{low}-{high}"

        batch = getattr(self._edge_bits, "shape", ())[:-1]
        return (
            f"Code({self.num_bits} bits of degree {degrees(self._bit_groups)}, "
            f"{self.num_checks} checks of degree {degrees(self._check_groups)}"
            + ("" if self._punctured is None else f", {self._punctured.shape[-1]} punctured")
            + (f", batch {batch})" if batch else ")")
        )


def check_size(num_checks: int, num_bits: int, num_edges: int = 0) -> None:
    """Raise if a matrix is empty or beyond the limits. Call it before allocating one."""
    if num_checks < 1 or num_bits < 1:
        raise InputError(f"a matrix needs a check and a bit; its shape is {num_checks, num_bits}")
    if max(num_checks, num_bits) > MAX_NODES:
        raise InputError(
            f"{num_checks:,} checks by {num_bits:,} bits is beyond the limit of {MAX_NODES:,} each"
        )
    if num_edges > MAX_EDGES:
        raise InputError(f"{num_edges:,} ones in the matrix is beyond the limit of {MAX_EDGES:,}")


def binary_matrix(matrix: Any) -> scipy.sparse.csr_array:
    """A checked copy in canonical CSR form."""
    if is_traced(matrix):
        raise InputError("a code is built from a concrete matrix: build it outside jit and vmap")
    if not scipy.sparse.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError as error:
            raise InputError("the matrix has rows of different lengths") from error
    if matrix.ndim != 2:
        raise InputError(f"the matrix must be 2-D (checks, bits); its shape is {matrix.shape}")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"the matrix must be binary; its dtype is {matrix.dtype}")
    check_size(*matrix.shape)
    entries = scipy.sparse.coo_array(matrix.astype(float) if matrix.dtype == "f2" else matrix)
    entries = entries.astype(float)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    for at in np.flatnonzero(entries.data != 1)[:1]:
        raise InputError(
            f"the matrix must be binary (0 or 1), but row {entries.row[at]}, "
            f"column {entries.col[at]} holds {entries.data[at]:g}"
        )
    check_size(entries.shape[0], entries.shape[1], entries.nnz)
    return entries.astype(np.int32).tocsr().sorted_indices()


def node_degrees(groups: Groups) -> NDArray[np.int32]:
    """The degree of each node, in the sorted order."""
    degrees, counts = np.transpose(groups)
    return np.repeat(degrees, counts).astype(np.int32)


def edge_checks(groups: Groups) -> NDArray[np.int32]:
    """The check at each edge, in the sorted order."""
    degrees = node_degrees(groups)
    checks = np.repeat(np.arange(len(degrees), dtype=np.int32), degrees)
    return checks[_slot_major(np.cumsum(degrees) - degrees, groups)]


def _by_degree(degrees: NDArray[Any]) -> tuple[NDArray[Any], Groups]:
    values, counts = np.unique(degrees, return_counts=True)
    groups = tuple(zip(values.tolist(), counts.tolist(), strict=True))
    return np.argsort(degrees, kind="stable"), groups


def _slot_major(starts: NDArray[Any], groups: Groups) -> NDArray[Any]:
    """List start + slot for every node, as [slot, node] within each group."""
    parts = np.split(starts, np.cumsum([count for _, count in groups])[:-1])
    slots = (np.arange(degree)[:, None] for degree, _ in groups)
    return np.concatenate([(slot + part).ravel() for slot, part in zip(slots, parts, strict=True)])

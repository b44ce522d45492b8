"""Counting numbers that make the free energy convex (Wainwright, Jaakkola and Willsky)."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components

from bethejax.bethe.energy import Energy
from bethejax.codes import Code, SpinModel, refuse_symbols
from bethejax.errors import InputError

_MOST_DENSE_SPINS = 4096
_LEAST_FORESTS = 32


def tree_reweighted(model: SpinModel | Code) -> Energy:
    """The energy whose c_μ is the chance that coupling μ lies in a random spanning forest.

    It is convex, and its `log_partition` is never below the true ln Z. For pairs of up to 4,096
    spins all spanning forests are equally likely. Otherwise the chances are those in a set of
    greedy forests that covers every coupling, for which the bound holds as well.

    >>> triangle = bj.ising({(0, 1): 1.0, (1, 2): 1.0, (0, 2): -1.0}, jnp.zeros(3))
    >>> bj.tree_reweighted(triangle).check_counting.round(3).tolist()
    [0.667, 0.667, 0.667]
    """
    code = model.code if isinstance(model, SpinModel) else model
    if not isinstance(code, Code):
        raise InputError(f"tree_reweighted takes a model from ising, or a Code, not {model!r}")
    refuse_symbols(code, "tree_reweighted")
    matrix = code.to_matrix()
    is_small = np.diff(matrix.indptr).max() <= 2 and code.num_bits <= _MOST_DENSE_SPINS
    return Energy(check_counting=(_resistances if is_small else _shares)(matrix))  # type: ignore[arg-type]


def _resistances(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """By Kirchhoff's theorem, the chance of an edge is the resistance between its ends."""
    is_pair = np.diff(matrix.indptr) == 2
    shared = (matrix[is_pair].T @ matrix[is_pair]).toarray().astype(float)
    laplacian = 2 * np.diag(shared.diagonal()) - shared
    grounded = np.unique(connected_components(shared)[1], return_index=True)[1]
    laplacian[grounded, grounded] += 1
    inverse = scipy.linalg.inv(laplacian)
    a, b = matrix[is_pair].indices.reshape(-1, 2).T
    chances = np.ones(len(is_pair))
    chances[is_pair] = inverse[a, a] + inverse[b, b] - 2 * inverse[a, b]
    return chances


def _shares(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """Grow forests, each from the couplings used least so far, and count."""
    terms = [spins.tolist() for spins in np.split(matrix.indices, matrix.indptr[1:-1])]
    uses, forests = np.zeros(len(terms)), 0
    while forests < _LEAST_FORESTS or not uses.all():
        trees = DisjointSet(range(matrix.shape[1]))
        for term in np.argsort(uses, kind="stable").tolist():
            if len({trees[spin] for spin in terms[term]}) == len(terms[term]):
                uses[term] += 1
                for spin in terms[term][1:]:
                    trees.merge(terms[term][0], spin)
        forests += 1
    return uses / forests

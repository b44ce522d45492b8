"""Short cycles of the Tanner graph."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from bethejax.codes.code import Code, tanner_matrix


def four_cycles(code: Code) -> int:
    """The number of cycles of length 4."""
    matrix = tanner_matrix(code)
    by_checks = (np.bincount(matrix.indices) ** 2).sum() <= (np.diff(matrix.indptr) ** 2.0).sum()
    overlaps = scipy.sparse.triu(matrix @ matrix.T if by_checks else matrix.T @ matrix, 1).data
    return int((overlaps * (overlaps - 1) // 2).sum())


def girth(code: Code) -> float:
    """The length of the shortest cycle, or infinity for a tree.

    >>> bj.girth(bj.tanner())
    8
    """
    matrix = tanner_matrix(code)
    graph = scipy.sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
    parts = scipy.sparse.csgraph.connected_components(graph, return_labels=False)
    shortest = math.inf
    if matrix.nnz == graph.shape[0] - parts:
        return shortest
    # Search outwards from many checks at once, counting the paths to each new node. The first node
    # with two paths closes a cycle.
    starts = scipy.sparse.eye_array(code.num_checks, graph.shape[0], dtype=int, format="csr")
    for first in range(0, code.num_checks, 256):
        before = front = starts[first : first + 256]
        depth = 1
        while front.nnz and 2 * depth < shortest:
            paths = front @ graph
            before, front = front, paths - paths.multiply(before)
            if front.nnz and front.data.max() > 1:
                shortest = 2 * depth
            depth += 1
    return shortest

"""Split the checks into layers that share no bit, for the sequential schedules."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray


def disjoint_layers(matrix: scipy.sparse.csr_array, names: NDArray[Any]) -> NDArray[Any]:
    """A table [layer, place] of the checks' `names`, padded with their number.

    Taking each check into the first layer with room finds the bands of a Gallager matrix and the
    block rows of a quasi-cyclic one. For other matrices the number of layers is rounded up to a
    multiple of the largest bit degree, so that matrices of one family share a table shape, and
    with it their compiled code.
    """
    checks = [bits.tolist() for bits in np.split(matrix.indices, matrix.indptr[1:-1])]
    taken = [0] * matrix.shape[1]  # for each bit, a mask of the layers that hold it
    layer_of = []

    def first_free(bits: list[int], closed: int = 0) -> int:
        for bit in bits:
            closed |= taken[bit]
        return (~closed & (closed + 1)).bit_length() - 1

    def toggle(bits: list[int], layer: int) -> None:
        for bit in bits:
            taken[bit] ^= 1 << layer

    for bits in checks:
        layer_of.append(first_free(bits))
        toggle(bits, layer_of[-1])

    degree = int(np.bincount(matrix.indices, minlength=1).max()) or 1
    count = min(len(checks), math.ceil((max(layer_of) + 1) / degree) * degree)
    width = math.ceil(len(checks) / count)
    sizes = np.bincount(layer_of, minlength=count).tolist()
    # Even out the sizes, since every layer costs as much as the widest.
    full = sum(1 << layer for layer, size in enumerate(sizes) if size >= width)
    for check in reversed(range(len(checks))):
        source = layer_of[check]
        if sizes[source] > width and (target := first_free(checks[check], full)) < count:
            toggle(checks[check], source)
            toggle(checks[check], target)
            layer_of[check] = target
            sizes[source] -= 1
            sizes[target] += 1
            full |= (sizes[target] >= width) << target
    if count > degree and count < len(checks):
        width += width // 16 + 1

    table = np.full((count, max(width, *sizes)), len(checks))
    order = np.argsort(layer_of, kind="stable")
    table[np.arange(table.shape[1]) < np.array(sizes)[:, None]] = names[order]
    return table

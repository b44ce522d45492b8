"""Split the checks into layers that share no bit, for the sequential schedules."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bethejax.aliases import Indices

# A run must save this share of the edges, and at least so many entries.
_PRICE_OF_A_RUN, _LEAST_PRICE = 0.01, 64
_MOST_RUNS, _MOST_CUTS = 8, 96


class _Layers:
    """A set of layers: all below `first_gap`, and some `beyond` it.

    A bit mask would be simpler, but one bit of high degree makes as many layers, and then the
    masks of all the others are as long.
    """

    __slots__ = ("beyond", "first_gap")

    def __init__(self) -> None:
        self.first_gap = 0
        self.beyond: set[int] | tuple[int, ...] = ()  # a tuple while it is short

    def add(self, layer: int) -> None:
        if isinstance(self.beyond, set):
            self.beyond.add(layer)
        elif layer != self.first_gap:
            self.beyond = (*self.beyond, layer) if len(self.beyond) < 16 else {*self.beyond, layer}
        self.first_gap += layer == self.first_gap
        while self.first_gap in self.beyond:
            self.first_gap += 1

    def remove(self, layer: int) -> None:
        self.beyond = {*self.beyond, *range(layer, self.first_gap)} - {layer}
        self.first_gap = min(self.first_gap, layer)


def disjoint_layers(matrix: scipy.sparse.csr_array, names: Indices) -> Indices:
    """A table [layer, place] of the checks' `names`, padded with their number.

    Taking each check into the first layer with room finds the bands of a Gallager matrix and the
    block rows of a quasi-cyclic one. For other matrices the number of layers is rounded up to a
    multiple of the largest bit degree, so that matrices of one family share a table shape, and
    with it their compiled code.
    """
    checks = [bits.tolist() for bits in np.split(matrix.indices, matrix.indptr[1:-1])]
    taken = [_Layers() for _ in range(matrix.shape[1])]  # for each bit, the layers that hold it
    layer_of = []

    def first_free(closed: list[_Layers]) -> int:
        layer = max((own.first_gap for own in closed), default=0)
        few = set().union(*(own.beyond for own in closed if isinstance(own.beyond, tuple)))
        many = [own.beyond for own in closed if isinstance(own.beyond, set)]
        while layer in few or any(layer in beyond for beyond in many):
            layer += 1
        return layer

    for bits in checks:
        layer_of.append(first_free([taken[bit] for bit in bits]))
        for bit in bits:
            taken[bit].add(layer_of[-1])

    degree = int(np.bincount(matrix.indices, minlength=1).max()) or 1
    count = min(len(checks), math.ceil((max(layer_of) + 1) / degree) * degree)
    width = math.ceil(len(checks) / count)
    sizes = np.bincount(layer_of, minlength=count).tolist()
    # Even out the sizes, since every layer costs as much as the widest.
    full = _Layers()
    for layer in np.flatnonzero(np.array(sizes) >= width).tolist():
        full.add(layer)
    for check in reversed(range(len(checks))):
        source, own = layer_of[check], [taken[bit] for bit in checks[check]]
        if sizes[source] > width and (target := first_free([full, *own])) < count:
            for layers in own:
                layers.remove(source)
                layers.add(target)
            layer_of[check] = target
            sizes[source] -= 1
            sizes[target] += 1
            if sizes[target] >= width:
                full.add(target)
    if count > degree and count < len(checks):
        width += width // 16 + 1

    table = np.full((count, max(width, *sizes)), len(checks))
    order = np.argsort(layer_of, kind="stable")
    table[np.arange(table.shape[1]) < np.array(sizes)[:, None]] = names[order]
    return table


def layers_by_blocks(matrix: scipy.sparse.csr_array, blocks: Indices) -> list[Indices]:
    """A layer for each block of checks, in order. A block whose checks share bits is split."""
    layers = []
    for block in np.unique(blocks):
        checks = np.flatnonzero(blocks == block)
        part = matrix[checks]
        if np.bincount(part.indices, minlength=1).max() <= 1:
            layers.append(checks)
            continue
        table = disjoint_layers(part[:, np.unique(part.indices)], np.arange(len(checks)))
        layers += [checks[row[row < len(checks)]] for row in table if row[0] < len(checks)]
    return layers


class RunShape(NamedTuple):
    """Consecutive layers that share one compiled loop, each padded to this shape."""

    layers: int
    places: int
    slots: int
    has_short_checks: bool


def cut_into_runs(table: Indices, degrees: Indices) -> tuple[RunShape, ...] | None:
    """Cut the layers into a few runs with little padding. `degrees` has each check's.

    None stands for a single run, with the shape of the table.
    """
    is_check = table < len(degrees)
    own = degrees[np.minimum(table, len(degrees) - 1)]
    sizes = np.stack([is_check.sum(1), np.where(is_check, own, 0).max(1)], 1).clip(1)

    def padded(sizes: Indices) -> Indices:
        """The entries of a run that ends after each of these layers."""
        return np.maximum.accumulate(sizes).prod(1) * np.arange(1, len(sizes) + 1)

    # Each run is compiled on its own, so it must save some work. `best[end]` holds the cheapest
    # cuts of the layers before `end`. With very many layers we cut only at some of them.
    price = max(int(degrees.sum() * _PRICE_OF_A_RUN), _LEAST_PRICE)
    ends = np.unique(np.linspace(0, len(table), _MOST_CUTS + 1).astype(int)).tolist()
    while True:
        best = {0: (0, [0])}
        for at, end in enumerate(ends[1:], 1):
            costs = padded(sizes[:end][::-1])
            best[end] = min(
                (best[x][0] + costs[end - x - 1] + price, [*best[x][1], end]) for x in ends[:at]
            )
        if len(cuts := best[len(table)][1]) <= _MOST_RUNS + 1:
            break
        price += price // 2

    def shape(start: int, end: int) -> RunShape:
        places, slots = sizes[start:end].max(0).tolist()
        is_short = is_check[start:end] & (own[start:end] < slots)
        return RunShape(end - start, places, slots, bool(is_short.any()))

    return tuple(itertools.starmap(shape, itertools.pairwise(cuts))) if len(cuts) > 2 else None

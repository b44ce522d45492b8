"""Find a matrix's circulant blocks, and fill each vector with neighbouring nodes of one frame.

Each bit, check and edge gets a block and a position in it. Where a check's neighbour has the next
bit in every slot, the two share a vector, and a shift is an unaligned load. A block's first vector
is repeated after its end, so that a load may run over. Any labels give the right answer: lanes that
do not fit the pattern are masked, and have a vector of their own.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from bethejax.aliases import Indices
from bethejax.codes import Code
from bethejax.engines.native.expressions import BIT, CHECK, EDGE
from bethejax.engines.native.wiring import Case, Nodes, Records, Wiring, list_nodes, packed

_LEAST_BLOCK, _GUESSES = 8, 3


class Labels(NamedTuple):
    block: Indices
    position: Indices


def along_circulants(code: Code, most_lanes: int) -> Wiring | None:
    """None if the matrix has no such structure. A block must hold two vectors."""
    rows = code.to_matrix()
    rows.sort_indices()
    columns = rows.tocsc()
    tried = [(size, x, _bit_labels(columns, size, x)) for size, x in _guesses(columns)]
    tried = [x for x in tried if (x[2].block.max() + 1) * x[0] <= 2 * code.num_bits]
    if not tried or rows.nnz != code.num_edges:
        return None
    size, checks, bits = min(tried, key=lambda x: x[2].block.max())
    check, bit = np.repeat(np.arange(code.num_checks), np.diff(rows.indptr)), rows.indices
    shift = (bits.position[bit] - checks.position[check]) % size
    diagonals = _numbered(checks.block[check], bits.block[bit], shift)
    labels = {BIT: bits, CHECK: checks, EDGE: Labels(diagonals, checks.position[check])}

    width = min(most_lanes, 1 << (size // 2).bit_length() - 1)
    empty = Wiring(None, width, size, (0, 0, 0), ())  # type: ignore[arg-type]
    counts = [width + (int(x.block.max()) + 1) * empty.pitch for x in labels.values()]
    if counts[2] > min(16 * code.num_edges, 2**31 - 1):
        return None
    wiring = Wiring(None, width, size, tuple(counts), ())  # type: ignore[arg-type]
    walks = {
        name: [_vectors(wiring, name, x, labels) for x in nodes]
        for name, nodes in list_nodes(code.layout, np).items()
    }
    offsets = {place: _offsets(wiring, *own) for place, own in labels.items()}
    return packed(wiring, walks, offsets, np)


def _guesses(columns: scipy.sparse.csc_array) -> list[tuple[int, Labels]]:
    """Sizes of circulants, each with labels for the checks.

    From one column to the next, a circulant's ones move down by 1, or back by its size less 1.
    DVB-S2 interleaves the rows of its blocks, so there they move down by the number of blocks.
    """
    count, degrees = columns.shape[0], np.diff(columns.indptr)
    is_alike = np.append(degrees[1:] == degrees[:-1], False)
    edges = np.flatnonzero(np.repeat(is_alike, degrees))
    moves = columns.indices[edges + np.repeat(degrees, degrees)[edges]] - columns.indices[edges]
    values, votes = np.unique(moves, return_counts=True)
    values, votes = values[order := np.argsort(-votes, kind="stable")], votes[order]
    rows, found = np.arange(count), []
    for step in values[votes > columns.nnz / 4].tolist():
        if step == 1:
            sizes = (1 - values[values < 0])[:_GUESSES].tolist()
            found += [(size, Labels(rows // size, rows % size)) for size in sizes]
        elif step > 1 and count % step == 0:
            found.append((count // step, Labels(rows % step, rows // step)))
    return [x for x in found if x[0] >= _LEAST_BLOCK]


def _bit_labels(columns: scipy.sparse.csc_array, size: int, checks: Labels) -> Labels:
    """Columns that are rotations of each other make a block. We compare their hashes."""
    count = columns.shape[1]
    bit = np.repeat(np.arange(count), np.diff(columns.indptr))
    block, position = (x[columns.indices] for x in checks)
    anchor = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(anchor, bit, block * size + position)
    anchor = np.where(np.diff(columns.indptr) > 0, anchor, np.arange(count)) % size
    salt = np.random.default_rng(0).integers(2**40, size=(checks.block.max() + 1) * size)
    pattern = np.zeros(count, np.int64)
    np.add.at(pattern, bit, salt[block * size + (position - anchor[bit]) % size])
    # Equal columns go to different blocks, and a block starts at its first column.
    order = np.argsort(same := _numbered(pattern, anchor), kind="stable")
    copy = np.empty(count, np.int64)
    copy[order] = np.arange(count) - np.searchsorted(same[order], same[order])
    blocks = _numbered(pattern, copy)
    return Labels(blocks, (anchor - anchor[np.unique(blocks, return_index=True)[1]][blocks]) % size)


def _numbered(*keys: Indices) -> Indices:
    """The rank of each combination of keys."""
    order = np.lexsort(keys[::-1])
    is_new = np.any([key[order][1:] != key[order][:-1] for key in keys], 0)
    ranks = np.zeros(len(order), np.int64)
    ranks[order[1:]] = np.cumsum(is_new)
    return ranks


def _offsets(wiring: Wiring, block: Indices, position: Indices) -> Indices:
    return wiring.width + block * wiring.pitch + position


def _vectors(wiring: Wiring, walk: str, nodes: Nodes, labels: dict[str, Labels]) -> Records:
    size, width, slots = wiring.block, wiring.width, nodes.far.shape[1]
    own, far = (labels[BIT], labels[EDGE]) if walk == "bits" else (labels[CHECK], labels[BIT])
    is_kept = (nodes.degree > 0) | (walk != "layers")
    degree, layer = nodes.degree[is_kept], (0 * nodes.own + nodes.layer)[is_kept]
    block, position = (x[nodes.own[is_kept]] for x in own)
    is_real = np.arange(slots) < degree[:, None]
    far_block, far_position = (x[nodes.far[is_kept]] for x in far)
    far_block, shift = far_block * is_real, (far_position - position[:, None]) % size * is_real

    vector = _numbered(layer, block, degree, *(far_block * size + shift).T, position // width)
    first = np.unique(vector, return_index=True)[1]
    mask = np.zeros((len(first), width), np.int8)
    mask[vector, position % width] = -1
    start = position[first, None] // width * width
    edges = nodes.near[is_kept][first] + np.arange(slots) if walk != "bits" else start[:, :0]
    near = _offsets(wiring, labels[EDGE].block.take(edges, mode="clip"), start)
    at = (start + shift[first]) % size
    offsets = _offsets(wiring, far_block[first], at)
    twins = np.where(at < width, offsets + size, np.where(at + width > size, offsets - size, 0))
    kinds, case = np.unique(2 * degree[first] + ~mask.all(1), return_inverse=True)
    cases = tuple(Case(slots, x // 2, bool(x % 2)) for x in kinds.tolist()) or (Case(slots, 0),)
    own_offsets = _offsets(wiring, block[first], start[:, 0])
    twins_if_any = twins if walk == "layers" else None
    return Records(
        cases, case, own_offsets, near, offsets, layer[first], twins_if_any, mask.view(np.int32)
    )

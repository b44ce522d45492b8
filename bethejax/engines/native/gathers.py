"""Fill each vector with any nodes of one frame that have the same degree.

A vector's own values and those of a check's edges lie together, in an order of the tile's own.
What crosses between bits and checks is gathered lane by lane, from the offsets in `links`. Only
those depend on the matrix, so frames with different regular matrices share all else.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import Indices
from bethejax.codes import Layout
from bethejax.engines.native.expressions import BIT, CHECK, EDGE, UntranslatableError
from bethejax.engines.native.wiring import Case, Nodes, Records, Wiring, list_nodes, packed
from bethejax.pytree import replace

_MOST_LANES = 8  # More would gain little, since each has its own load.


class _Vectors(NamedTuple):
    """Some `nodes`, with their numbers in `seats` as [vector, lane], and -1 in an empty lane."""

    nodes: Nodes
    seats: Indices
    degree: Indices
    own: Indices  # the offset of each vector
    first_edge: Indices  # of each vector of checks
    first_link: int
    stride: int  # from the links of one slot to those of the next

    def records(self, is_check: bool, slots: int, which: Any = slice(None)) -> Records:
        degrees, case = np.unique(self.degree[which], return_inverse=True)
        cases = tuple(Case(slots, x, is_masked=True) for x in degrees.tolist() or [0])
        far = (self.own[which, None] - self.own[:1]) + self.stride * np.arange(slots)
        layer = np.broadcast_to(self.nodes.layer, len(self.nodes.far))[self.seats[which, 0]]
        mask = np.ascontiguousarray(self.seats[which] >= 0).view(np.int32)
        near = self.first_edge[which, None][:, :is_check]
        return Records(cases, case, self.own[which], near, self.first_link + far, layer, None, mask)

    def edges(self) -> tuple[Indices, Indices]:
        """The numbers of a tile's edges in turn, and the seats of their checks."""
        vector, slot = np.nonzero(np.arange(self.nodes.far.shape[1]) < self.degree[:, None])
        seats = self.seats[vector]
        return (self.nodes.near[seats, 0] + slot[:, None]).ravel(), seats.ravel()

    def links(self, offsets: Indices, empty: int) -> Indices:
        seats = self.seats.ravel()[: self.stride]
        found = offsets.take(self.nodes.far[seats].T, mode="clip")
        return np.where(seats < 0, empty, found).ravel()


def gathering(layout: Layout, lanes: int) -> Wiring:
    """If there are layers, the checks lie in their order."""
    walks, width = list_nodes(layout, np), min(lanes, _MOST_LANES)
    layers, checks = walks.get("layers", []), walks["checks"]
    checks = [*layers, *(x for x in checks if not layers or x.degrees == (0,))]
    by_check, num_checks, num_edges, num_links = _seated(checks, len(layers), width, 0)
    by_bit, num_bits, _, _ = _seated(walks["bits"], 0, width, num_links + width)
    rows = {EDGE: _offsets([x.edges() for x in by_check])}
    for place, side in (BIT, by_bit), (CHECK, by_check):
        rows[place] = _offsets([(x.nodes.own[x.seats.ravel()], x.seats.ravel()) for x in side])

    # An empty lane of a layer writes to a spare bit.
    end = np.zeros(width, int)
    links = [*(x.links(rows[BIT], num_bits) for x in by_check), end]
    links += [*(x.links(rows[EDGE], 0) for x in by_bit), end]
    records = {
        "bits": [x.records(False, x.nodes.far.shape[1]) for x in by_bit],
        "checks": [
            x.records(True, d, x.degree == d) for x in by_check for d in set(x.degree.tolist())
        ],
    }
    if layers:
        records["layers"] = [x.records(True, x.nodes.far.shape[1]) for x in by_check[: len(layers)]]
    counts = num_bits + width, num_checks, num_edges + width * layout.check_degrees[-1]
    wiring = Wiring(None, width, 0, counts, (), np.concatenate(links).astype(np.int32))  # type: ignore[arg-type]
    return packed(wiring, records, rows, np)


def for_each_matrix(layouts: Any, lanes: int) -> Wiring:
    """For a flat batch of matrices, which JAX traces. Any one of their shape gives the table."""
    count, has_layers = layouts.num_checks, layouts.layers is not None
    has_gaps = has_layers and (math.prod(layouts.layers.shape[1:]) != count or layouts.layer_runs)
    if layouts.bit_order is not None or layouts.check_order is not None or has_gaps:
        raise UntranslatableError(
            "the code is a batch of matrices with irregular degrees or layers"
        )
    any_one = jax.tree.map(lambda x: np.arange(x.size // len(x)).reshape(x.shape[1:]), layouts)
    with jax.core.eval_context():
        wiring = gathering(any_one, lanes)
    width, degree = wiring.width, layouts.check_degrees[0]

    def links(layout: Layout) -> Array:
        bits = jnp.minimum(layout.edge_bits.astype(np.uint32), layout.num_bits - 1)
        edges = jnp.minimum(layout.bit_edges.astype(np.uint32), layout.num_edges - 1)
        slot, check = divmod(edges, np.uint32(count))
        if (layers := layout.layers) is not None:
            spare = -layers.shape[1] % width
            bits = bits.reshape(degree, count).take(layers, 1, mode="clip")
            bits = jnp.pad(
                bits, [(0, 0), (0, 0), (0, spare)], constant_values=wiring.size(BIT) - width
            )
            layer, place = np.indices(layers.shape, np.uint32)
            offsets = layer * (layers.shape[1] + spare) + place
            check = jnp.zeros(count, np.uint32).at[layers].set(offsets, mode="drop")[check]
        edges = (check // width * degree + slot) * width + check % width
        end = np.zeros(width, np.uint32)
        return jnp.concatenate([bits.ravel(), end, edges, end])

    # With layers, each matrix has its own order of checks and edges, which no one list can give.
    parts = tuple(
        x for x in wiring.parts if not has_layers or x.name.split()[0] not in (CHECK, EDGE)
    )
    return replace(wiring, parts=parts, links=jax.vmap(links)(layouts))


def _offsets(parts: list[tuple[Indices, Indices]]) -> Indices:
    """Where each node or edge lies, from the numbers and the seats of all that lie in a row."""
    numbers, seats = map(np.concatenate, zip(*parts, strict=True))
    (at,) = np.nonzero(seats >= 0)
    return at[np.argsort(numbers[at])]


def _seated(
    groups: list[Nodes], num_runs: int, width: int, link: int
) -> tuple[list[_Vectors], int, int, int]:
    """The vectors, and where their nodes, edges and links end. The first groups are layers."""
    found, own, edge = [], 0, 0
    for number, nodes in enumerate(groups):
        kinds = nodes.layer * (nodes.far.shape[1] + 1) + nodes.degree
        order = np.argsort(kinds, kind="stable")
        order = order[(nodes.degree[order] > 0) | (number >= num_runs)]
        lane = (np.arange(len(order)) - np.searchsorted(kinds[order], kinds[order])) % width
        seats = np.full((np.count_nonzero(lane == 0), width), -1)
        seats[np.cumsum(lane == 0) - 1, lane] = order
        degree = nodes.degree[seats[:, 0]]
        offsets = own + width * np.arange(len(seats)), edge + width * (np.cumsum(degree) - degree)
        # Empty lanes that only read can use the links that follow, or the zeros at the end.
        stride = seats.size if number < num_runs else seats.size - (width - 1 - int(lane[-1]))
        found.append(_Vectors(nodes, seats, degree, *offsets, link, stride))
        own, edge = own + seats.size, edge + width * int(degree.sum())
        link += stride * nodes.far.shape[1]
    return found, own, edge, link

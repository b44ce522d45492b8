"""Fill each vector with any nodes of one frame that have the same degree.

A vector's own values and those of a check's edges lie together, in an order of the tile's own.
What crosses between bits and checks is gathered lane by lane, from the offsets in `links`. Only
those depend on the matrix, so frames with different regular matrices share all else.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
    first: Indices  # and that of its first slot, among the edges or the links

    def records(self, is_check: bool, slots: int, which: Any = slice(None)) -> Records:
        degrees, case = np.unique(self.degree[which], return_inverse=True)
        cases = tuple(Case(slots, x, is_masked=True) for x in degrees.tolist() or [0])
        first, width = self.first[which, None], self.seats.shape[1]
        mask = np.ascontiguousarray(self.seats[which] >= 0).view(np.int32)
        far = first + width * np.arange(slots)
        layer = np.broadcast_to(self.nodes.layer, len(self.nodes.far))[self.seats[which, 0]]
        return Records(cases, case, self.own[which], first[:, :is_check], far, layer, None, mask)

    def slots(self) -> tuple[Indices, Indices]:
        """The node and the slot of each link."""
        vector, slot = np.nonzero(np.arange(self.nodes.far.shape[1]) < self.degree[:, None])
        return self.seats[vector].ravel(), np.repeat(slot, self.seats.shape[1])


def gathering(layout: Layout, lanes: int) -> Wiring:
    return _wired(layout, min(lanes, _MOST_LANES), np)


def for_each_matrix(layouts: Layout, lanes: int) -> Wiring:
    """For a flat batch of matrices, which JAX traces."""
    has_gaps = layouts.layers is not None and layouts.layers[0].size != layouts.num_checks
    if layouts.bit_order is not None or layouts.check_order is not None or has_gaps:
        raise UntranslatableError(
            "the code is a batch of matrices with irregular degrees or layers"
        )
    found = []

    def links(layout: Layout) -> Any:
        found.append(wiring := _wired(layout, min(lanes, _MOST_LANES), jnp))
        return wiring.links

    rows = jax.vmap(links)(layouts)
    return replace(found[0], links=rows)


def _wired(layout: Layout, width: int, xp: ModuleType) -> Wiring:
    """If there are layers, the checks lie in their order."""
    walks = list_nodes(layout, xp)
    layers, checks = walks.get("layers", []), walks["checks"]
    checks = [*layers, *(x for x in checks if not layers or x.degrees == (0,))]
    by_check, num_checks, num_edges = _seated(checks, len(layers), width, 0, xp)
    by_bit, num_bits, _ = _seated(walks["bits"], 0, width, num_edges, xp)

    def offsets(parts: list[tuple[Any, Indices]]) -> Any:
        """Where each node or edge lies, from the numbers of those that lie one after another."""
        numbers, seats = (
            xp.concatenate([x for x, _ in parts]),
            np.concatenate([x for _, x in parts]),
        )
        (at,) = np.nonzero(seats >= 0)
        if xp is np:
            return at[np.argsort(numbers[at])]
        return jnp.zeros(len(at), np.int32).at[numbers[at]].set(at.astype(np.int32))

    def linked(own: _Vectors, place: str, empty: int) -> Any:
        node, slot = own.slots()
        found = xp.take(rows[place], own.nodes.far[node, slot], mode="clip")
        return xp.where(node < 0, empty, found).astype(np.int32)

    edges = [(x.nodes.near[node, 0] + slot, node) for x in by_check for node, slot in [x.slots()]]
    rows = {EDGE: offsets(edges)}
    for place, side in (BIT, by_bit), (CHECK, by_check):
        rows[place] = offsets([(x.nodes.own[x.seats.ravel()], x.seats.ravel()) for x in side])
    # An empty lane of a layer writes to a spare bit.
    links = [linked(x, BIT, num_bits) for x in by_check] + [linked(x, EDGE, 0) for x in by_bit]

    records = {
        "bits": [x.records(False, x.nodes.far.shape[1]) for x in by_bit],
        "checks": [
            x.records(True, d, x.degree == d) for x in by_check for d in set(x.degree.tolist())
        ],
    }
    if layers:
        records["layers"] = [x.records(True, x.nodes.far.shape[1]) for x in by_check[: len(layers)]]
    counts = num_bits + width, num_checks, num_edges + width * layout.check_degrees[-1]
    wiring = Wiring(None, width, 0, counts, (), xp.concatenate(links))  # type: ignore[arg-type]
    return packed(wiring, records, rows if xp is np else _fixed_rows(layout, width), np)


def _fixed_rows(layout: Layout, width: int) -> dict[str, Indices]:
    """The offsets that all regular matrices share. With layers, only the bits keep their order."""
    checks, ((degree, _),) = np.arange(layout.num_checks), layout.check_groups
    edges = (checks // width * degree * width + checks % width)[:, None] + width * np.arange(degree)
    others = {CHECK: checks, EDGE: edges.ravel()} if layout.layers is None else {}
    return {BIT: np.arange(layout.num_bits)} | others


def _seated(
    groups: list[Nodes], num_runs: int, width: int, first: int, xp: ModuleType
) -> tuple[list[_Vectors], int, int]:
    """The vectors, and where their nodes and their slots end. The first groups are layers."""
    found, own = [], 0
    for number, nodes in enumerate(groups):
        count, slots = nodes.far.shape
        degree = nodes.degree if xp is np else np.full(count, slots)
        order = np.argsort(kinds := nodes.layer * (slots + 1) + degree, kind="stable")
        order = order[(degree[order] > 0) | (number >= num_runs)]
        lane = (np.arange(len(order)) - np.searchsorted(kinds[order], kinds[order])) % width
        seats = np.full((np.count_nonzero(lane == 0), width), -1)
        seats[np.cumsum(lane == 0) - 1, lane] = order
        degree = degree[seats[:, 0]]
        firsts = first + width * (np.cumsum(degree) - degree)
        found.append(_Vectors(nodes, seats, degree, own + width * np.arange(len(seats)), firsts))
        own, first = own + seats.size, first + width * int(degree.sum())
    return found, own, first

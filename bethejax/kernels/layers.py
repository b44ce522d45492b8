"""Sequential schedules: visit the checks layer by layer, and a layer's edges slot by slot.

Checks in one layer share no bit, so updating them together is the same as one after another.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import PyTree
from bethejax.codes import Code, node_degrees, slot_checks
from bethejax.kernels import moves
from bethejax.kernels.check_rules import (
    CheckRule,
    apply_rule,
    box_plus,
    certain_like,
    sign,
    sum_product,
)
from bethejax.kernels.odds import Field, Mean, for_bits
from bethejax.pytree import Frozen, replace
from bethejax.sharding import vary_like


class Layers(Frozen):
    """Edges as [layer, slot, place]. Padding repeats real entries, whose results nobody reads."""

    checks: Array  # [layer, place]
    edges: Array
    bits: Array
    is_edge: Array | None  # False in the slots that a short check lacks
    # These three point into the flattened table.
    earlier: Array  # the entry that visited the same bit last, wrapping round to the last layer
    bit_places: Array  # [bit]: the last entry that visits it, or -1
    edge_places: Array  # [edge]: its entry


class Layer(Frozen):
    """Some checks that share no bit, as `Graph.sweep_layers` hands them to an update.

    Arrays are (slots, checks, frames). Where a check is shorter than the longest, its last slots
    hold nothing of use, and the methods here take them for certain.

    Attributes:
        extras: this layer's part of the caller's values for each edge.
        parity: as on the `Graph`.
        is_edge: False in the slots that a short check lacks; None if there are none.
    """

    parity: Array | None
    is_edge: Array | None
    extras: PyTree

    def check_fields(self, edge: Field, rule: CheckRule = sum_product) -> Field:
        """u_μl for these checks, given their edge fields."""
        return moves.stage(functools.partial(apply_rule, rule), self._masked(edge), self.parity)

    def slot_by_slot(
        self, update: Callable[[PyTree, Field, Field], Field], bit: PyTree, edge: Field
    ) -> Field:
        """New edge fields from `update(bit, edge, u)`, one slot after another.

        Each u is the sum-product message given the slots before it as they now are. `bit` may
        be a pytree, to bring further values for each slot.
        """
        edge = self._masked(edge)
        neutral = certain_like(moves.part(edge, 0))
        start = neutral
        if self.parity is not None:
            start = Mean(sign(self.parity)) if isinstance(edge, Mean) else self.parity

        def gather_later(later: Field, field: Field) -> tuple[Field, Field]:
            return box_plus(later, field), later

        def visit(earlier: Field, inputs: PyTree) -> tuple[Field, Field]:
            bit, field, later, is_edge = inputs
            new = update(bit, field, box_plus(earlier, later))
            new = lax.optimization_barrier(
                new
            )  # or JAX 0.12 works out each slot again for the next
            new = new if is_edge is None else moves.where(is_edge, new, neutral)
            return box_plus(earlier, new), new

        if not isinstance(edge, Mean) or len(edge.value) > 8:
            _, later = lax.scan(gather_later, neutral, edge, reverse=True)
            return lax.scan(visit, start, (bit, edge, later, self.is_edge))[1]
        # The same two loops written out, where XLA then needs only one kernel for each slot.
        slots = [moves.part((bit, edge, self.is_edge), slot) for slot in range(len(edge.value))]
        news = []
        for slot, (bit, field, is_edge) in enumerate(slots):
            later = functools.reduce(
                box_plus, [field for _, field, _ in slots[slot + 1 :]], neutral
            )
            start, new = visit(start, (bit, field, later, is_edge))
            news.append(new)
        return jax.tree.map(lambda *rows: jnp.stack(rows), *news)

    def _masked(self, edge: Field) -> Field:
        return edge if self.is_edge is None else moves.where(self.is_edge, edge, certain_like(edge))


def tabulate(code: Code) -> Layers:
    """The tables for one code."""
    code = replace(code, layout=code.layout.with_exact_checks())
    assert code.layout.layers is not None
    groups = code.layout.check_groups
    degrees = node_degrees(groups)
    # The first edge of each check, and the distance from one of its slots to the next.
    starts = np.zeros(len(degrees), np.int32)
    owners, firsts = np.unique(slot_checks(groups), return_index=True)
    starts[owners] = firsts
    counts = [count for _, count in groups]
    strides = np.repeat(counts, counts).astype(np.int32)

    checks = jnp.minimum(code.layout.layers, code.num_checks - 1)
    start, stride, degree = (
        jnp.asarray(table)[checks][:, None] for table in (starts, strides, degrees)
    )
    slot = np.arange(degrees.max(), dtype=np.int32)[None, :, None]
    is_edge = degree > slot
    edges = jnp.where(is_edge, start + slot * stride, 0)
    if (slot_edges := code.layout.slot_edges) is not None:
        edges = slot_edges[edges]
        is_edge, edges = is_edge & (edges >= 0), jnp.maximum(edges, 0)
    bits = code.layout.edge_bits[edges]
    is_real = is_edge & (code.layout.layers < code.num_checks)[:, None]

    places = jnp.arange(edges.size, dtype=jnp.int32).reshape(edges.shape)

    def visit(latest: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        bits, places = layer
        return latest.at[bits].set(places, mode="drop"), latest.at[bits].get(mode="clip")

    unseen = vary_like(jnp.full(code.num_bits, -1, jnp.int32), bits)
    last, earlier = lax.scan(visit, unseen, (jnp.where(is_real, bits, code.num_bits), places))
    edge_places = jnp.zeros(code.num_edges, jnp.int32)
    return Layers(
        checks,
        edges,
        bits,
        is_edge if len(groups) > 1 or slot_edges is not None else None,
        jnp.where(earlier < 0, jnp.maximum(last[bits], 0), earlier),
        last,
        edge_places.at[jnp.where(is_real, edges, code.num_edges)].set(places, mode="drop"),
    )


def sweep_layers(
    update: Callable[[Layer, Field, Field], tuple[Field, Field]],
    layers: Layers,
    parity: Array | None,
    total: Field,
    edge: Field,
    repeats: int = 1,
    extras: PyTree = None,
) -> tuple[Field, Field]:
    """Apply `update(layer, total, edge)` to each layer in turn, `repeats` times over.

    `total` has a value for each bit. `update` gets it and `edge` as [slot, place, frame] and
    returns both anew. `extras` holds arrays of one row, or of one row for each edge.
    """

    def spread(values: Array) -> Array:
        if len(values) == 1:
            return jnp.broadcast_to(values, (len(layers.edges), 1, 1, values.shape[-1]))
        shape = (len(values), max(values.shape[-1], layers.edges.shape[-1]))
        return moves.take(jnp.broadcast_to(values, shape), layers.edges)

    each = Layer(moves.take(parity, layers.checks), layers.is_edge, jax.tree.map(spread, extras))

    def stored_update(*arguments: PyTree) -> tuple[Field, Field]:
        total, edge = update(*arguments)
        return for_bits(total), edge

    # Each entry keeps its bit's total as it left it, and the next one fetches it from there. That
    # needs no scatter, which is slow.
    def visit(tables: tuple[Field, Field], index: Array) -> tuple[tuple[Field, Field], None]:
        layer, earlier, edge = moves.part((each, layers.earlier, tables[1]), index)
        new = moves.stage(stored_update, layer, moves.take(moves.join([tables[0]]), earlier), edge)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, tables, new), None

    tables = moves.stage(
        lambda *rows: tuple(map(moves.take, rows, (layers.bits, layers.edges))), total, edge
    )
    order = jnp.asarray(np.tile(np.arange(len(layers.edges), dtype=np.uint32), repeats))
    totals, edges = moves.join([lax.scan(visit, tables, order)[0]])
    final = moves.take(totals, jnp.maximum(layers.bit_places, 0))
    return moves.where(layers.bit_places >= 0, final, total), moves.take(edges, layers.edge_places)

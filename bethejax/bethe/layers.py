"""Sequential schedules: visit the checks layer by layer, and a layer's edges slot by slot.

Checks in one layer share no bit, so updating them together is the same as one after another.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.bethe import arrays
from bethejax.bethe.checks import box_plus, certain_like, sign
from bethejax.bethe.odds import Field, Mean
from bethejax.codes.code import Code, edge_checks, node_degrees
from bethejax.pytree import Frozen


class Layers(Frozen):
    """Edges as [layer, slot, place]. Padding repeats real entries, whose results nobody reads."""

    checks: Array  # [layer, place]
    edges: Array
    bits: Array
    is_edge: Array | None  # False in the slots that a short check lacks
    bit_places: Array  # [layer, bit]: where the bit lies in the layer, or -1
    edge_places: Array  # [edge]: where the edge lies in the whole table


class Layer(Frozen):
    """What an update needs to know of one layer."""

    parity: Array | None
    is_edge: Array | None
    extras: Any  # the caller's values for each edge

    def masked(self, edge: Field) -> Field:
        """`edge` with the missing slots of short checks made neutral."""
        return edge if self.is_edge is None else arrays.where(self.is_edge, edge, certain_like(edge))


def lay_out(code: Code) -> Layers:
    """The tables for one code."""
    assert code._layers is not None
    groups = code._check_groups
    degrees = node_degrees(groups)
    # The first edge of each check, and the distance from one of its slots to the next.
    starts = np.zeros(len(degrees), np.int32)
    owners, firsts = np.unique(edge_checks(groups), return_index=True)
    starts[owners] = firsts
    counts = [count for _, count in groups]
    strides = np.repeat(counts, counts).astype(np.int32)

    checks = jnp.minimum(code._layers, code.num_checks - 1)
    start, stride, degree = (jnp.asarray(table)[checks][:, None] for table in (starts, strides, degrees))
    slot = np.arange(degrees.max(), dtype=np.int32)[None, :, None]
    is_edge = slot < degree
    edges = jnp.where(is_edge, start + slot * stride, 0)
    bits = code._edge_bits[edges]
    is_real = is_edge & (code._layers < code.num_checks)[:, None]

    def places(names: Array, is_real: Array, size: int) -> Array:
        found = jnp.where(is_real, names, size).ravel()
        place = jnp.arange(len(found), dtype=jnp.int32)
        return jnp.full(size, -1, jnp.int32).at[found].set(place, mode="drop")

    return Layers(
        checks,
        edges,
        bits,
        is_edge if len(groups) > 1 else None,
        jax.vmap(lambda *layer: places(*layer, code.num_bits))(bits, is_real),
        places(edges, is_real, code.num_edges),
    )


def sweep_layers(
    update: Callable[[Layer, Field, Field], tuple[Field, Field]],
    layers: Layers | None,
    parity: Array | None,
    total: Field,
    edge: Field,
    repeats: int = 1,
    extras: Any = None,
) -> tuple[Field, Field]:
    """Apply `update(layer, total, edge)` to each layer in turn, `repeats` times over.

    `total` has a value for each bit. `update` gets it and `edge` as [slot, place, frame] and
    returns both anew. `extras` holds arrays of one row, or of one row for each edge.
    """
    if layers is None:  # a code without edges
        return total, edge

    def visit(total: Field, inputs: Any) -> tuple[Field, Field]:
        layer, bits, places, edge = inputs
        new, edge = update(layer, arrays.take(total, bits), edge)
        moved = arrays.stage(lambda new: arrays.take(arrays.join([new]), jnp.maximum(places, 0)), new)
        return arrays.where(places >= 0, moved, total), edge

    def spread(values: Array) -> Array:
        if len(values) == 1:
            return jnp.broadcast_to(values, (len(layers.edges), 1, 1, values.shape[-1]))
        shape = (len(values), max(values.shape[-1], layers.edges.shape[-1]))
        return arrays.take(jnp.broadcast_to(values, shape), layers.edges)

    each = Layer(arrays.take(parity, layers.checks), layers.is_edge, jax.tree.map(spread, extras))

    def sweep(state: tuple[Field, Field], _: None) -> tuple[tuple[Field, Field], None]:
        return lax.scan(visit, state[0], (each, layers.bits, layers.bit_places, state[1])), None

    (total, table), _ = lax.scan(sweep, (total, arrays.take(edge, layers.edges)), length=repeats)
    return total, arrays.take(arrays.join([table]), layers.edge_places)


def slot_by_slot(
    update: Callable[[Field, Field, Field], Field], layer: Layer, total: Field, edge: Field
) -> Field:
    """Apply `update(total, edge, u)` to one slot after another, each u seeing the slots before."""
    edge = layer.masked(edge)
    neutral = certain_like(arrays.part(edge, 0))
    start = neutral
    if layer.parity is not None:
        start = Mean(sign(layer.parity)) if isinstance(edge, Mean) else layer.parity

    def gather_later(later: Field, field: Field) -> tuple[Field, Field]:
        return box_plus(later, field), later

    def visit(earlier: Field, inputs: Any) -> tuple[Field, Field]:
        total, field, later, is_edge = inputs
        new = update(total, field, box_plus(earlier, later))
        new = new if is_edge is None else arrays.where(is_edge, new, neutral)
        return box_plus(earlier, new), new

    _, later = lax.scan(gather_later, neutral, edge, reverse=True)
    return lax.scan(visit, start, (total, edge, later, layer.is_edge))[1]

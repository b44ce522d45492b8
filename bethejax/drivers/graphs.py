"""Between the user's arrays (frames first, the user's order) and tiles (frames last, sorted)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.codes.code import Code, node_degrees
from bethejax.decoders.contract import Decoder
from bethejax.drivers.batch import Batch, finite_field
from bethejax.kernels.graph import Fields, Graph, Wiring
from bethejax.kernels.layers import lay_out
from bethejax.kernels.odds import CERTAIN, as_field, prior_odds
from bethejax.pytree import with_leaves

Tree = TypeVar("Tree")


class Needs(NamedTuple):
    """What a `Graph` must carry for a decoder."""

    odds: bool = False
    layers: bool = False
    edge_order: bool = False


def needs_of(decoder: Decoder, use_odds: bool = False) -> Needs:
    return Needs(use_odds, decoder._core()._is_layered, decoder._core()._uses_edge_order())


def to_rows(batch: Batch, needs: Needs = Needs()) -> Graph:  # noqa: B008
    """A flat batch as a `Graph` with frames first. A shared wiring has a first axis of 1."""
    code = batch.code
    theta = sort(finite_field(batch.llr), code._bit_order)
    parity = None if batch.check_llr is None else finite_field(batch.check_llr)
    if batch.syndrome is not None:
        strength = jnp.asarray(CERTAIN, theta.dtype) if parity is None else parity
        parity = jnp.where(batch.syndrome != 0, -strength, strength)

    def wire(code: Code) -> Wiring:
        return Wiring(
            code._bit_groups,
            code._check_groups,
            code._edge_bits,
            code._bit_edges,
            edge_order(code) if needs.edge_order else None,
            lay_out(code) if needs.layers and code.num_edges else None,
        )

    return Graph(
        theta,
        jax.tree.map(lambda leaf: leaf[None], wire(code))
        if batch.has_one_code
        else jax.vmap(wire)(code),
        None if parity is None else sort(parity, code._check_order),
        prior_odds(theta, node_degrees(code._bit_groups)[None]) if needs.odds else None,
        needs.odds,
        batch.check_llr is not None,
    )


def frames_last(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def frames_first(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def map_tiles(function: Callable[..., Tree], lanes: int, *rows: Any) -> Tree:
    """Apply `function` to tiles of at most `lanes` frames. Leaves with one row are shared."""
    leaves = jax.tree.leaves(rows)
    num_frames = len(leaves[0])
    if num_frames == 0:
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), rows)
        return jax.tree.map(lambda leaf: leaf[:0], map_tiles(function, lanes, *one))
    if num_frames <= lanes:
        return frames_first(function(*frames_last(rows)))
    num_tiles = -(-num_frames // lanes)

    def cut(leaf: Array) -> Array:
        padding = [(0, num_tiles * lanes - num_frames)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(num_tiles, lanes, *leaf.shape[1:])

    @functools.partial(jax.checkpoint, prevent_cse=False)  # reverse mode holds one tile at a time
    def one_tile(own: dict[int, Array]) -> Tree:
        return frames_first(function(*frames_last(with_leaves(rows, own))))

    results = lax.map(one_tile, {at: cut(leaf) for at, leaf in enumerate(leaves) if len(leaf) > 1})
    return jax.tree.map(
        lambda leaf: leaf.reshape(num_tiles * lanes, *leaf.shape[2:])[:num_frames], results
    )


def edge_order(code: Code) -> Array:
    """The user's number for each edge."""
    if code._edge_order is not None:
        return code._edge_order
    ((degree, count),) = code._check_groups
    return jnp.asarray(np.arange(degree * count, dtype=np.int32).reshape(count, degree).T.ravel())


def sort(values: Array, order: Array | None) -> Array:
    """From the user's order to ours, along the last axis of (frames, ..., items)."""
    if order is None or order.size == 0:
        return values
    if order.ndim > 1:
        return jax.vmap(sort)(values, order)
    return values.at[..., order].get(mode="promise_in_bounds", unique_indices=True)


def unsort(values: Array, order: Array | None) -> Array:
    """From our order back to the user's."""
    if order is None or order.size == 0:
        return values
    if order.ndim > 1:
        return jax.vmap(unsort)(values, order)
    return sort(
        values, jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    )


def plain_fields(decoder: Decoder, graph: Graph, state: Any) -> Fields:
    """A state's fields as plain arrays."""
    return Fields(*map(as_field, decoder.fields(graph, state)))


def unsort_fields(fields: Fields, code: Code) -> Fields:
    return Fields(unsort(fields.bit, code._bit_order), unsort(fields.edge, edge_order(code)))

"""Between the user's arrays (frames first, the user's order) and tiles (frames last, sorted)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from bethejax.aliases import SideInformation, Tree
from bethejax.bethe import Energy, check_energy
from bethejax.codes import Code, Layout, SpinModel, node_degrees
from bethejax.decoders import Decoder
from bethejax.errors import whole_number
from bethejax.kernels import CERTAIN, Fields, Graph, Layers, inverse, prior_odds, tabulate
from bethejax.machinery.batch import Batch, cast, finite_field, flatten, make_batch
from bethejax.machinery.with_factors import beyond_checks, whole_graph
from bethejax.pytree import replace, with_leaves
from bethejax.values import FactorModel


class Form(NamedTuple):
    """What a `Graph` carries beyond the plain fields. Without `bit_odds`, only edges use odds."""

    odds: bool = False
    layers: bool = False
    bit_odds: bool = True


def form_for(decoder: Decoder, use_odds: bool | None = False) -> Form:
    return Form(bool(use_odds), bool(decoder.needs().layers))


def make_graph(
    code: Code | SpinModel | FactorModel,
    llr: ArrayLike | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    data: SideInformation = None,
    max_steps: int = 2**31 - 1,
    energy: Energy | None = None,
) -> Graph:
    """A `Graph` on plain fields, to call a decoder's methods by hand. The arguments are `decode`'s.

    All batch axes become one axis of frames. With an `energy`, the graph holds its factors.

    >>> graph, decoder = bj.make_graph(bj.hamming(3), jnp.array([3.0, -1, 3, 3, 3, 3, 3])), bj.BP()
    >>> state = decoder.step(graph, decoder.init(graph), jnp.array([0]))
    >>> graph.unsort_bits(decoder.decide(graph, state).bits).T.astype(int).tolist()
    [[0, 0, 0, 0, 0, 0, 0]]
    """
    energy = check_energy(energy)
    given = make_batch(code, llr, syndrome, check_llr, data=data)
    graph = _make_graph(given.for_energy(energy), whole_number("max_steps", max_steps))
    return whole_graph(graph, cast(beyond_checks(energy, given.code), graph.theta.dtype))


@jax.jit
def _make_graph(batch: Batch, max_steps: Array) -> Graph:
    return replace(one_tile(batch.flat(), Form(layers=True)), max_steps=max_steps)


def to_rows(batch: Batch, form: Form = Form()) -> Graph:  # noqa: B008
    """A flat batch as a `Graph` with frames first. A shared layout has a first axis of 1."""
    code, layout = batch.code, batch.code.layout
    theta = sort(finite_field(batch.llr), layout.bit_order)
    degrees = node_degrees(layout.bit_groups)[None]
    parity = parity_fields(batch.syndrome, batch.check_llr, theta.dtype)

    def wire(code: Code) -> tuple[Layout, Layers | None]:
        layers = tabulate(code) if form.layers and code.num_edges else None
        return replace(code.layout, layers=None), layers

    if batch.has_one_code:
        wiring = jax.tree.map(lambda leaf: leaf[None], wire(code))
    else:
        wiring = jax.vmap(wire)(code)
    return Graph(
        theta=theta,
        parity=None if parity is None else sort(parity, layout.check_order),
        is_soft=batch.is_soft,
        data=batch.data,
        layout=wiring[0],
        layers=wiring[1],
        uses_odds=form.odds,
        theta_odds=prior_odds(theta, degrees) if form.odds and form.bit_odds else None,
        least_cap=batch.least_cap,
        start=None if batch.start is None else sort_fields(batch.start, code),
    )


def parity_fields(
    syndrome: Array | None, check_llr: Array | None, dtype: DTypeLike
) -> Array | None:
    """`Graph.parity`, in the order that it is given in."""
    parity = None if check_llr is None else finite_field(check_llr)
    if syndrome is None:
        return parity
    strength = jnp.asarray(CERTAIN, dtype) if parity is None else parity
    return jnp.where(syndrome != 0, -strength, strength)


def one_tile(batch: Batch, form: Form = Form()) -> Graph:  # noqa: B008
    """All frames of a flat batch as one tile."""
    return frames_last(to_rows(batch, form))


def frames_last(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def frames_first(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def map_tiles(function: Callable[[Graph], Tree], lanes: int, rows: Graph) -> Tree:
    """Apply `function` to tiles of at most `lanes` frames. Leaves with one row are shared."""
    leaves, num_frames = jax.tree.leaves(rows), len(rows.theta)
    if num_frames <= lanes:
        return frames_first(function(frames_last(rows)))
    num_tiles = -(-num_frames // lanes)

    def cut(leaf: Array) -> Array:
        padding = jnp.broadcast_to(leaf[-1:], (num_tiles * lanes - num_frames, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(num_tiles, lanes, *leaf.shape[1:])

    @functools.partial(jax.checkpoint, prevent_cse=False)  # reverse mode holds one tile at a time
    def run_tile(own: dict[int, Array]) -> Tree:
        return frames_first(function(frames_last(with_leaves(rows, own))))

    results = lax.map(run_tile, {at: cut(leaf) for at, leaf in enumerate(leaves) if len(leaf) > 1})
    return jax.tree.map(lambda leaf: leaf[:num_frames], flatten(results, (num_tiles, lanes)))


def sort(values: Array, order: Array | None) -> Array:
    """From the user's order to ours, along the last axis of (frames, ..., items)."""
    if order is None or order.size == 0:
        return values
    if order.ndim > 1:
        return jax.vmap(sort)(values, order)
    return values.at[..., order].get(mode="promise_in_bounds", unique_indices=True)


def unsort(values: Array, order: Array | None) -> Array:
    """From our order back to the user's."""
    inverses = jnp.vectorize(inverse, signature="(n)->(n)")
    return values if order is None else sort(values, inverses(order))


def sort_fields(fields: Fields[Array], code: Code) -> Fields[Array]:
    """Into our order, with infinities made finite."""
    bit, edge = (finite_field(2 * field) for field in fields)
    return Fields(sort(bit, code.layout.bit_order), sort(edge, _edge_order(code, edge)))


def unsort_fields(fields: Fields[Array], code: Code) -> Fields[Array]:
    bit, edge = fields
    return Fields(unsort(bit, code.layout.bit_order), unsort(edge, _edge_order(code, edge)))


def _edge_order(code: Code, edge: Array) -> Array:
    """Any edges past the code's belong to factors, and keep their places."""
    order, rest = code.layout.edge_numbers(), jnp.arange(code.num_edges, edge.shape[-1])
    if not len(rest):
        return order
    return jnp.concatenate([order, jnp.broadcast_to(rest, (*order.shape[:-1], len(rest)))], -1)

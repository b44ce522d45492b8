"""The free energy of the bit fields alone, with each check's edge fields solved for.

A check matches its bits where h_μl + u_μl = h_l on every edge. The product tanh h_μl · tanh u_μl
is the same on all its edges, and so is cosh(h_μl - u_μl) / cosh h_l. Only the weakest bit can have
|h_μl| < |u_μl|. So its u fixes all the other fields, and one bisection solves the check.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.aliases import Operands
from bethejax.bethe.energy import Energy
from bethejax.kernels import CERTAIN, Fields, Graph, box_plus, box_sum, moves, sign, sum_product
from bethejax.kernels.linear_algebra import invert
from bethejax.kernels.linear_maps import with_its_rule
from bethejax.pytree import replace
from bethejax.sharding import vary_like

# Beyond this a field moves no mean even in float64, and would only cost G its digits.
_LARGEST_FIELD = 300.0


def edge_fields(energy: Energy, graph: Graph, h: Array) -> Array:
    """Those at which G is largest. They are found apart, so that a derivative need not do it."""
    soft, h, _ = _softened(energy, graph, h)
    return _for_each_degree(_bisected, energy.tempered(soft), soft.to_edges(h))


def free_energy(energy: Energy, graph: Graph, fields: Fields) -> Array:
    """The maximum of G over the edge fields, which `edge_fields` has found."""
    soft, h, price = _softened(energy, graph, fields.bit)
    return _maximum(energy, soft, h, fields.edge) + price


def _softened(energy: Energy, graph: Graph, h: Array) -> tuple[Graph, Array, Array]:
    """The graph and the bit fields for which there is a maximum, and what that takes off G.

    It exists for all h only if every check is soft. So a hard check gets a coupling that leaves
    its odd words a weight below rounding, even against the largest of the other fields.
    """
    h = _tied(graph, jnp.clip(h, -_LARGEST_FIELD, _LARGEST_FIELD))
    parity = jnp.full((graph.layout.num_checks, h.shape[-1]), CERTAIN, h.dtype)
    parity = parity if graph.parity is None else graph.parity
    sizes = jnp.abs(jnp.concatenate([energy.theta(graph, jnp.zeros_like(h)), parity]))
    largest = jnp.where(sizes < CERTAIN, sizes, 0).max(0, keepdims=True)
    firm = 4 * largest - math.log(jnp.finfo(h.dtype).eps) / 2
    is_hard = jnp.abs(parity) >= CERTAIN
    soft = replace(graph, parity=jnp.where(is_hard, sign(parity) * firm, parity), is_soft=True)
    return soft, h, jnp.where(is_hard, firm, 0).sum(0)


@jax.custom_jvp
def _maximum(energy: Energy, graph: Graph, h: Array, edge: Array) -> Array:
    return energy.lagrangian(graph, Fields(h, edge))


@_maximum.defjvp
def _maximum_jvp(primals: Operands, tangents: Operands) -> tuple[Array, Array]:
    """G is flat in the edge fields, so they enter only from the second derivative on."""
    energy, graph, h, edge = primals
    edge = _for_each_degree(
        functools.partial(with_its_rule, _solved), energy.tempered(graph), graph.to_edges(h), edge
    )
    return jax.jvp(
        lambda energy, graph, h: energy.lagrangian(graph, Fields(h, edge)),
        primals[:3],
        tangents[:3],
    )


def _for_each_degree(function: Callable[..., Array], graph: Graph, *edges: Array) -> Array:
    """`function(coupling, *edges)` on arrays [slot, check, frame]."""
    layout = graph.layout
    blocks = (moves.split_checks(layout, x, CERTAIN) for x in edges)
    groups = zip(moves.split_nodes(graph.parity, layout.check_groups), *blocks, strict=True)
    return moves.join_checks(layout, [function(*x) if len(x[1]) else x[1] for x in groups])


def _bisected(coupling: Array, h: Array) -> Array:
    """The edge fields under which soft checks have the means tanh h."""
    size = jnp.abs(h)
    is_weakest = jax.nn.one_hot(size.argmin(0), len(h), dtype=bool, axis=0)
    weakest = size.min(0)
    excess = jnp.maximum(_log_cosh(size) - _log_cosh(weakest)[None], 0)
    coupling = coupling * sign(h).prod(0)

    def others(u: Array) -> Array:
        log_cosh = excess + _log_cosh(weakest - 2 * u)[None]
        return (size + log_cosh + jnp.log1p(jnp.sqrt(-jnp.expm1(-2 * log_cosh)))) / 2

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        message = box_plus(box_sum(jnp.where(is_weakest, CERTAIN, others(middle))), coupling)
        is_above = middle > message
        return jnp.where(is_above, ends[0], middle), jnp.where(is_above, middle, ends[1])

    reach = jnp.abs(coupling) + jnp.zeros_like(weakest)
    low, high = lax.fori_loop(0, jnp.finfo(h.dtype).nmant + 10, halve, (-reach, reach))
    u = (low + high) / 2
    return sign(h) * jnp.where(is_weakest, (weakest - u)[None], others(u))


@jax.custom_jvp
def _solved(coupling: Array, h: Array, edge: Array) -> Array:
    """`edge`, with the derivative that it has as the result of `_bisected`."""
    return edge


@_solved.defjvp
def _solved_jvp(primals: Operands, tangents: Operands) -> tuple[Array, Array]:
    """Differentiate edge + u(edge, coupling) = h: one small linear system for each check."""
    edge, coupling = with_its_rule(_solved, *primals), primals[0]
    _, pushed = jax.jvp(functools.partial(sum_product, edge), (coupling,), tangents[:1])
    _, respond = jax.linearize(lambda edge: edge + sum_product(edge, coupling), edge)
    units = jnp.eye(len(edge), dtype=edge.dtype)[:, :, None, None] + jnp.zeros_like(edge)[None]
    inverse = invert(jax.vmap(respond)(units).transpose(2, 3, 1, 0))
    return edge, jnp.einsum("cfij,jcf->icf", inverse, tangents[1] - pushed, precision="highest")


def _log_cosh(x: Array) -> Array:
    small = jnp.log1p(2 * jnp.sinh(jnp.clip(x, -1, 1) / 2) ** 2)
    return jnp.where(jnp.abs(x) < 1, small, jnp.logaddexp(x, -x) - math.log(2))


def _tied(graph: Graph, h: Array) -> Array:
    """Average h over each set of bits that ties join, with the signs that their parities give."""
    if (ties := graph.ties) is None:
        return h
    shape = graph.layout.num_edges, h.shape[-1]
    bits = jnp.broadcast_to(graph.layout.edge_bits, shape)
    sums = moves.join([x.sum(0, bits.dtype) for x in moves.split_checks(graph.layout, bits, 0)])
    partners = jnp.where(ties, graph.checks_to_edges(sums) - bits, bits)
    is_odd = jnp.zeros(shape, bool)
    if graph.parity is not None:
        is_odd = ties & graph.checks_to_edges(graph.parity < 0)
    return jax.vmap(_average, -1, -1)(h, bits, partners, is_odd.astype(bits.dtype))


def _average(h: Array, bits: Array, partners: Array, is_odd: Array) -> Array:
    """A label is twice the lowest bit of the set, plus 1 if the sign is the opposite of that's."""

    def spread(labels: tuple[Array, Array]) -> tuple[Array, Array]:
        return labels[1], labels[1].at[bits].min(labels[1][partners] ^ is_odd)

    own = 2 * jnp.arange(len(h), dtype=bits.dtype)
    start = vary_like((own + 1, own), (h, partners, is_odd))
    label = lax.while_loop(lambda labels: (labels[0] != labels[1]).any(), spread, start)[1]
    first, signs = label // 2, (1 - 2 * (label % 2)).astype(h.dtype)
    total, count = (jnp.zeros_like(h).at[first].add(x) for x in (signs * h, jnp.ones_like(h)))
    return signs * total[first] / count[first]

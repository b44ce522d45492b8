"""The Bethe free energy F and its Lagrangian G on a tile: one value for each frame."""

import jax
import jax.numpy as jnp
from jax import Array

from bethejax.bethe.spins import entropy, magnetisation
from bethejax.kernels import moves
from bethejax.kernels.check_rules import box_sum
from bethejax.kernels.fields import Fields
from bethejax.kernels.graph import Graph
from bethejax.kernels.odds import CERTAIN, as_field
from bethejax.pytree import Model


class Energy(Model):
    """The Bethe free energy, on the `Graph` that a decoder sees."""

    def lagrangian(self, graph: Graph, fields: Fields) -> Array:
        """G = -Σ_μ ln Z_μ + Σ_l [(d_l - 1) S(m_l) + m_l (Σ_μ h_μl - θ_l)].

        The coupling is summed per bit, so ∂G/∂h_l needs no scatter and drops the check terms.
        """
        coupling = magnetisation(fields.bit) * (graph.sum_at_bits(fields.edge) - graph.theta)
        bits = (graph.bit_degrees - 1) * entropy(fields.bit) + coupling
        return bits.sum(0) - _log_normalisers(graph, as_field(fields.edge))

    def free_energy(self, graph: Graph, fields: Fields) -> Array:
        """F = Σ_μ [Σ_l (h_μl - θ_l) <x_l>_μ - ln Z_μ] + Σ_l (d_l - 1) [S(m_l) + θ_l m_l]."""
        edges = (fields.edge - graph.to_edges(graph.theta)) * check_means(graph, fields.edge)
        bits = (graph.bit_degrees - 1) * (
            entropy(fields.bit) + graph.theta * magnetisation(fields.bit)
        )
        return edges.sum(0) + bits.sum(0) - _log_normalisers(graph, fields.edge)


def residual(graph: Graph, fields: Fields) -> Array:
    """The largest violation of the constraints <x_l>_μ = m_l."""
    gaps = check_means(graph, fields.edge) - graph.to_edges(magnetisation(fields.bit))
    return jnp.abs(gaps).max(0, initial=0)


def check_means(graph: Graph, edge: Array) -> Array:
    """<x_l>_μ = ∂ ln Z_μ / ∂h_μl."""
    return jax.grad(lambda edge: _log_normalisers(graph, edge).sum())(edge)


def _log_normalisers(graph: Graph, edge: Array) -> Array:
    """Σ_μ ln Z_μ, from the even and odd weights of each check, so that nothing cancels."""
    blocks = moves.split_checks(graph.layout, edge, CERTAIN)
    product = moves.join([box_sum(block) for block in blocks])
    even, odd = jax.nn.log_sigmoid(2 * product), jax.nn.log_sigmoid(-2 * product)
    parity = graph.parity
    if parity is None:
        checks = even
    else:
        is_hard = jnp.abs(parity) >= CERTAIN
        coupling = jnp.where(is_hard, 0, parity)
        soft = jnp.logaddexp(even + coupling, odd - coupling)
        checks = jnp.where(is_hard, jnp.where(parity > 0, even, odd), soft)
    return jnp.logaddexp(edge, -edge).sum(0) + checks.sum(0)

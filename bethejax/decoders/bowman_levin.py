"""The Bowman-Levin decoder as Inoue, Komiya and Kabashima give it (arXiv cond-mat/0410529).

The numbers in brackets are those of their equations. `BL` adds to this what irregular codes need.
"""

from __future__ import annotations

import warnings

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from bethejax.decoders.contract import Needs
from bethejax.decoders.descent import Descent, GradientDecoder
from bethejax.kernels import Field, Fields, Graph
from bethejax.pytree import static
from bethejax.settings import Number, number


class PaperBL(GradientDecoder):
    """Natural-gradient descent on G over the bit fields h_l, with the edge fields h_μl as slaves.

    The arguments are those of `BL`. The paper has no cap, but without one the edge fields grow
    without bound whenever the inner loop has no solution.
    """

    step_size: Number = number(0.3, above=0, axes=1)
    inner_steps: int = static(default=6, least=1)
    max_llr: Number = number(12.0, above=0, most=jnp.inf)
    optimizer: optax.GradientTransformation | None = static(default=None)

    def init(self, graph: Graph) -> Descent:
        if 2 in graph.check_degrees and not graph.is_soft:
            message = "the paper's rule does not converge on hard checks of degree 2"
            warnings.warn(message, stacklevel=2)
        edge = graph.to_edges(graph.clip(graph.fast(graph.prior), self.max_llr))
        return self.resume(graph, Fields(graph.clip(graph.theta, self.max_llr), edge))

    def step(self, graph: Graph, state: Descent, index: Array) -> Descent:
        h, edge = state.fields
        # The inner loop goes on from the last outer step. If it starts afresh, few frames decode.
        edge = self.inner(graph, h, edge, self.inner_steps)

        def lagrangian(h: Array) -> Array:  # (13): G = F + L, for each frame
            return self.energy_in_use().lagrangian(graph, Fields(h, edge))

        gradient = jax.grad(lambda h: lagrangian(h).sum())(h)
        natural = gradient / graph.fisher(h)  # (37): the Fisher matrix H is diag(sech² h)
        h, memory = self.descend(graph, state, index, natural, lagrangian)  # (35): h - k H⁻¹ ∂G/∂h
        return Descent(Fields(graph.clip(h, self.max_llr), edge), memory)

    def inner(self, graph: Graph, h: Array, edge: Field, rounds: int) -> Field:
        """Solve (23) for the edge fields, by substitution on all edges at once."""
        h_l = graph.to_edges(graph.fast(h))

        def one_round(edge: Field, _: None) -> tuple[Field, None]:
            u = graph.check_fields(edge)  # atanh of the product of tanh h_μl' over the other bits
            return graph.clip(h_l - u, self.max_llr), None  # (32): h_μl ← h_l - u_μl

        return lax.scan(one_round, edge, length=rounds, unroll=2)[0]

    def at_rest(self, graph: Graph, state: Descent, index: Array) -> Descent:
        # An even number of rounds hides an inner cycle of two. Half a round more shows it.
        h, edge = state.fields
        edge = (edge + self.inner(graph, h, edge, 1)) / 2
        return super().at_rest(graph, state._replace(fields=Fields(h, edge)), index)

    def needs(self) -> Needs:
        return Needs(odds=True, max_llr=self.max_llr, adaptive_cap=self.max_llr == PaperBL.max_llr)

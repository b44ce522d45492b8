"""Belief propagation, with the numbers of its equations in Inoue, Komiya and Kabashima."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bethejax.decoders.contract import Decoder, Needs
from bethejax.kernels import Decision, Field, Fields, Graph
from bethejax.settings import Number, number


class Messages(NamedTuple):
    h: Field  # θ_l + Σ_μ u_μl, not clipped
    u: Field  # what each check last told each of its bits


class PaperBP(Decoder[Messages]):
    """Sum-product on the flooding schedule, with no option but the cap. `BP` adds the others."""

    max_llr: Number = number(15.0, above=0, most=jnp.inf)

    def init(self, graph: Graph) -> Messages:
        return Messages(graph.prior, graph.zero_edges())

    def step(self, graph: Graph, state: Messages, index: Array) -> Messages:
        u = graph.check_fields(self.fields(graph, state).edge)
        return Messages(graph.posterior(u), u)  # (27): h_l ← θ_l + Σ_μ u_μl

    def fields(self, graph: Graph, state: Messages) -> Fields:
        h, u = state
        edge = graph.clip(graph.to_edges(graph.fast(h)) - u, self.max_llr)  # (26): h_l - u_μl
        return Fields(graph.clip(graph.plain(h), self.max_llr), edge)

    def resume(self, graph: Graph, fields: Fields[Array]) -> Messages:
        return Messages(fields.bit, graph.to_edges(fields.bit) - fields.edge)

    def decide(self, graph: Graph, state: Messages) -> Decision:
        # The signs can be read off the odds, which saves a logarithm in each step.
        graph = self.energy_in_use().tempered(graph)
        return graph.decide(self.fields(graph, state), signs=state.h)

    def needs(self) -> Needs:
        return Needs(odds=True, max_llr=self.max_llr, adaptive_cap=self.max_llr == PaperBP.max_llr)

"""The concave-convex procedure. The equations are numbered as in Inoue, Komiya and Kabashima."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from bethejax.decoders.contract import Decoder, Needs
from bethejax.kernels import Field, Fields, Graph, Layer
from bethejax.pytree import static
from bethejax.settings import Number, number


class PaperCCCP(Decoder[Fields]):
    """Yuille's double loop on the Bethe free energy. `CCCP` adds counting numbers."""

    inner_steps: int = static(default=6, least=1)
    max_llr: Number = number(15.0, above=0, most=jnp.inf)

    def init(self, graph: Graph) -> Fields:
        return Fields(graph.clip(graph.theta, self.max_llr), super().init(graph).edge)

    def step(self, graph: Graph, state: Fields, index: Array) -> Fields:
        h, edge = state
        # We keep the right side of (31), θ_l + Σ_μ (h_l - h_μl), up to date as a running total.
        total = graph.fast(graph.theta + graph.bit_degrees * h - graph.sum_at_bits(edge))

        def update_edge(total: Field, edge: Field, u: Field) -> Field:
            return graph.clip((total + (edge - u)) / 2, self.max_llr)  # (30)

        # The edges must take turns. Those that share neither a bit nor a check can go together.
        def update_layer(layer: Layer, total: Field, edge: Field) -> tuple[Field, Field]:
            new = layer.slot_by_slot(update_edge, total, edge)
            return total + (edge - new), new

        total, edge = graph.sweep_layers(update_layer, total, edge, self.inner_steps)
        return Fields(graph.clip(graph.plain(total), self.max_llr), edge)  # (31): h_l ← the total

    def needs(self) -> Needs:
        adapts = self.max_llr == PaperCCCP.max_llr
        return Needs(odds=True, layers=True, max_llr=self.max_llr, adaptive_cap=adapts)

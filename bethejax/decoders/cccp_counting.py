"""The concave-convex procedure for a free energy with counting numbers."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from bethejax.bethe import Energy
from bethejax.decoders.cccp import PaperCCCP
from bethejax.decoders.contract import Needs
from bethejax.errors import InputError
from bethejax.kernels import Field, Fields, Graph, Layer
from bethejax.pytree import static


class CCCP(PaperCCCP):
    """Yuille's double loop: minimise a convex bound on F, then move the bound.

    inner, one edge after another:  h_μl ← ½ [θ_l + Σ_{ν≠μ} (h_l - h_νl) + h_l - u_μl]
    outer:                          h_l  ← θ_l + Σ_μ (h_l - h_μl)

    Args:
        inner_steps: sweeps over all edges in each outer step.
        max_llr: cap on twice the size of h_l and h_μl.
        adaptive_cap: whether a frame that shows the cap to be too tight gets a wider one. By
            default it does if `max_llr` has its default value.
        energy: by default Bethe's. It may have any counting numbers, but no potential.
    """

    adaptive_cap: bool | None = static(default=None)
    energy: Energy | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.energy_in_use().refuse_subclass("CCCP")
        if self.energy_in_use().potential is not None:
            raise InputError(
                "CCCP takes no potential: it descends on a convex bound, and none is known for an "
                "arbitrary U. Use BL, or BP"
            )

    def step(self, graph: Graph, state: Fields, index: Array) -> Fields:
        if (energy := self.energy_in_use()).is_bethe:
            return super().step(graph, state, index)
        return self.weighted_step(energy, energy.tempered(graph), state)

    def weighted_step(self, energy: Energy, graph: Graph, state: Fields) -> Fields:
        """The step with counting numbers, on a graph that the energy has tempered.

        The convex bound keeps max(c_l, 1) of each bit's entropy, and linearises the rest.
        """
        (h, edge), counting = state, energy.bit_numbers(graph)
        kept = jnp.maximum(counting, jnp.ones_like(graph.bit_degrees))
        total = (graph.theta + (kept - counting) * h - energy.sum_at_bits(graph, edge)) / kept

        def update_edge(own: tuple[Array, Array], edge: Field, u: Field) -> Field:
            total, share = own
            return graph.clip((total + share * edge - u) / (1 + share), self.max_llr)

        def update_layer(layer: Layer, total: Field, edge: Field) -> tuple[Field, Field]:
            share = jnp.broadcast_to(layer.extras, graph.plain(edge).shape)
            new = layer.slot_by_slot(update_edge, (total, share), edge)
            return total + share * (edge - new), new

        shares = energy.edge_numbers(graph) / graph.to_edges(kept)
        new, edge = graph.sweep_layers(update_layer, total, edge, self.inner_steps, shares)
        return Fields(graph.clip(new, self.max_llr), edge)

    def needs(self) -> Needs:
        adapts = super().needs().adaptive_cap if self.adaptive_cap is None else self.adaptive_cap
        return Needs(self.energy_in_use().is_bethe, True, self.max_llr, adapts)

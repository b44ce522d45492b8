"""The concave-convex procedure."""

import functools

from jax import Array

from bethejax.decoders.contract import Cap, Decoder, Number, cap_of, check_numbers
from bethejax.errors import whole_number
from bethejax.kernels.graph import Fields, Graph
from bethejax.kernels.layers import Layer, slot_by_slot, sweep_layers
from bethejax.kernels.odds import Field, as_field, clip, for_bits
from bethejax.pytree import static


class CCCP(Decoder):
    """Yuille's double loop: minimise a convex bound on F, then move the bound.

    inner, one edge after another:  h_μl ← ½ [θ_l + Σ_{ν≠μ} (h_l - h_νl) + h_l - u_μl]
    outer:                          h_l  ← θ_l + Σ_μ (h_l - h_μl)

    Args:
        inner_steps: sweeps over all edges in each outer step.
        max_llr: cap on twice the size of h_l and h_μl.
        adaptive_cap: whether a frame that shows the cap to be too tight gets a wider one. By
            default it does if `max_llr` has its default value.
    """

    inner_steps: int = static(default=6)
    max_llr: Number = 15.0
    adaptive_cap: bool | None = static(default=None)

    _is_layered = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "inner_steps", whole_number("inner_steps", self.inner_steps))
        check_numbers(self, max_llr=0)

    def init(self, graph: Graph) -> Fields:
        cap = graph._cap(self.max_llr)
        return Fields(clip(graph.theta, cap), graph.to_edges(clip(graph._prior, cap)))

    def step(self, graph: Graph, state: Fields, index: Array) -> Fields:
        h, edge = state
        cap = graph._cap(self.max_llr)
        # Keep the outer rule's right side as a running total. The inner bracket is that total
        # plus h_μl - u_μl.
        total = graph._bit_form(graph.theta + graph.bit_degrees * h - graph.sum_at_bits(edge))

        def update_edge(total: Field, edge: Field, u: Field) -> Field:
            return clip((total + (edge - u)) / 2, cap)

        def update_layer(layer: Layer, total: Field, edge: Field) -> tuple[Field, Field]:
            new = slot_by_slot(update_edge, layer, total, edge)
            return for_bits(total + (edge - new)), new

        sweep = functools.partial(sweep_layers, update_layer, graph._wiring.layers, graph._parity)
        total, edge = sweep(total, edge, self.inner_steps)
        return Fields(clip(as_field(total), cap), edge)

    def _cap(self) -> Cap:
        return cap_of(self, 15.0)

    def _odds_cap(self) -> Number:
        return self.max_llr

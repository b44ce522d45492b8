"""What the Bowman-Levin decoder needs on irregular codes, which the paper does not treat."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from bethejax.bethe import Energy
from bethejax.decoders.bowman_levin import PaperBL
from bethejax.decoders.contract import Needs
from bethejax.decoders.descent import Descent
from bethejax.kernels import Field, Fields, Graph
from bethejax.pytree import static

# A subclass's own `step` may scale the slope by `pace`, or leave that to `descend`. So that it
# happens once either way, we note for each graph whether the pace has been asked for.
_IS_PACED: weakref.WeakKeyDictionary[Graph, bool] = weakref.WeakKeyDictionary()


class BL(PaperBL):
    """Natural-gradient descent on G over the bit fields, with the edge fields as slaves.

    inner, all edges at once:  h_μl ← h_l - u_μl
    outer:                     h ← h - k Fisher⁻¹ ∂G/∂h,  Fisher = diag(sech² h)

    Args:
        step_size: k, as a scalar, an array of shape (steps,) or an Optax schedule.
        inner_steps: inner rounds in each outer step.
        max_llr: cap on twice the size of h_l and h_μl. The error rate depends on it.
        optimizer: an Optax optimiser that turns the natural gradient into the outer step, in
            place of `step_size`. Each frame has its own optimiser state.
        adaptive_cap: whether a frame that shows the cap to be too tight gets a wider one. By
            default it does if `max_llr` has its default value.
        energy: the G to descend, by default Bethe's. Any `Energy` will do.
        paper_rule: keep to the two lines above on every code. Otherwise, where bit degrees are
            uneven, bits of high degree take shorter steps and h_μl gets twice the cap; and hard
            checks of degree 2, and `Factors`, pass messages as in damped BP.

    >>> bj.BL()
    BL(step_size=0.3, inner_steps=6, max_llr=12.0)
    """

    adaptive_cap: bool | None = static(default=None)
    energy: Energy | None = None
    paper_rule: bool = static(default=False)

    def init(self, graph: Graph) -> Descent:
        if self.paper_rule:
            return super().init(graph)
        edge = graph.to_edges(graph.clip(self.edge_form(graph, graph.prior), self.max_llr))
        return self.resume(graph, Fields(graph.clip(graph.theta, self.max_llr), edge))

    # First amendment: G curves more steeply, the more checks a bit has. So its step is shorter.

    def pace(self, graph: Graph) -> Array | float:
        """The share of the outer step that each bit takes."""
        _IS_PACED[graph] = True
        if self.paper_rule or not graph.is_uneven:
            return 1.0
        usual = jnp.maximum(graph.bit_degrees.min(0, keepdims=True), 3)
        return jnp.sqrt(usual / jnp.maximum(graph.bit_degrees, usual))

    def descend(
        self,
        graph: Graph,
        state: Descent,
        index: Array,
        slope: Array,
        height: Callable[[Array], Array],
    ) -> tuple[Array, optax.OptState]:
        if not _IS_PACED.get(graph, type(self).pace is not BL.pace):
            slope = self.pace(graph) * slope
        _IS_PACED.pop(graph, None)
        return super().descend(graph, state, index, slope, height)

    # Second amendment: the cap on the edges is the price of a violated check. Bits with few checks
    # would rather pay it than flip, so it is doubled. That is more than odds can hold.

    def edge_form(self, graph: Graph, field: Field) -> Field:
        """`field` in the arithmetic of the edges."""
        return graph.plain(field) if graph.is_uneven and not self.paper_rule else graph.fast(field)

    def clip_edges(self, graph: Graph, edge: Field) -> Field:
        """`edge` within the cap of the edges."""
        is_doubled = graph.is_uneven and not self.paper_rule
        return graph.clip(edge, 2 * self.max_llr if is_doubled else self.max_llr)

    # Third amendment: a hard check of degree 2, or tie, has no inner solution unless its two bits
    # agree, and more rounds only drive it further off. So it passes messages as in damped BP: it
    # gets a quarter of a round, and then h_μl moves along with h_l. So does any other factor, since
    # rounds on all its edges at once circle if it couples its bits strongly.

    def inner(self, graph: Graph, h: Array, edge: Field, rounds: int) -> Field:
        graph = self.energy_in_use().tempered(graph)

        def whole_rounds(graph: Graph, edge: Field, rounds: int) -> Field:
            return PaperBL.inner(self, cast(Graph, _ForEdges(self, graph)), h, edge, rounds)

        def half_round(graph: Graph, edge: Field) -> Field:
            return (edge + whole_rounds(graph, edge, 1)) / 2

        if self.paper_rule or graph.ties is None:
            return whole_rounds(graph, edge, rounds)
        if self.energy_in_use().factors is None:
            solved = whole_rounds(graph, edge, rounds)
        else:  # Factors set large fields against each other, on which whole rounds may circle.
            solved = jax.lax.fori_loop(
                0, 2 * rounds, lambda _, x: half_round(graph.without_factors(), x), edge
            )
        quarter = (edge + half_round(graph, edge)) / 2
        return _on_ties(graph, self.clip_edges(graph, quarter), solved)

    def carry_ties(self, graph: Graph, edge: Field, move: Array) -> Field:
        """`edge` after the bit fields have made this move."""
        if self.paper_rule or graph.ties is None:
            return edge
        carried = edge + graph.to_edges(self.edge_form(graph, move))
        return _on_ties(graph, self.clip_edges(graph, carried), edge)

    def step(self, graph: Graph, state: Descent, index: Array) -> Descent:
        _IS_PACED[graph] = False
        new = super().step(graph, state, index)
        h, edge = new.fields
        return new._replace(fields=Fields(h, self.carry_ties(graph, edge, h - state.fields.bit)))

    def needs(self) -> Needs:
        adapts = super().needs().adaptive_cap if self.adaptive_cap is None else self.adaptive_cap
        return super().needs()._replace(adaptive_cap=adapts)


class _ForEdges(NamedTuple):
    """What the paper's inner loop asks of a graph, with the decoder's own form and cap."""

    decoder: BL
    graph: Graph

    def to_edges(self, bit: Field) -> Field:
        return self.graph.to_edges(bit)

    def check_fields(self, edge: Field) -> Field:
        return self.graph.check_fields(edge)

    def fast(self, field: Field) -> Field:
        return self.decoder.edge_form(self.graph, field)

    def clip(self, edge: Field, max_llr: Array) -> Field:
        return self.decoder.clip_edges(self.graph, edge)


def _on_ties(graph: Graph, chosen: Field, otherwise: Field) -> Field:
    return jax.tree.map(functools.partial(jnp.where, graph.ties), chosen, otherwise)

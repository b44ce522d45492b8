"""What the Bowman-Levin decoder needs on irregular codes, which the paper does not treat."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable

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
        prior = graph.plain(graph.prior) if graph.is_uneven else graph.fast(graph.prior)
        edge = graph.to_edges(graph.clip(prior, self.max_llr))
        return self.resume(graph, Fields(graph.clip(graph.theta, self.max_llr), edge))

    # First amendment: G curves more steeply, the more checks a bit has. So its step is shorter.

    def descend(
        self,
        graph: Graph,
        state: Descent,
        index: Array,
        slope: Array,
        height: Callable[[Array], Array],
    ) -> tuple[Array, optax.OptState]:
        if graph.is_uneven and not self.paper_rule:
            usual = jnp.maximum(graph.bit_degrees.min(0, keepdims=True), 3)
            slope = jnp.sqrt(usual / jnp.maximum(graph.bit_degrees, usual)) * slope
        return super().descend(graph, state, index, slope, height)

    # Second amendment: the cap on the edges is the price of a violated check. Bits with few checks
    # would rather pay it than flip, so it is doubled. That is more than odds can hold.

    def _for_edges(self, graph: Graph) -> tuple[BL, Graph]:
        """This decoder and the graph, as the edge fields see them."""
        if self.paper_rule or not graph.is_uneven:
            return self, graph
        wider = copy.copy(self)
        vars(wider)["max_llr"] = 2 * self.max_llr
        return wider, graph.without_odds()

    # Third amendment: a hard check of degree 2, or tie, has no inner solution unless its two bits
    # agree, and more rounds only drive it further off. So it passes messages as in damped BP: it
    # gets a quarter of a round, and then h_μl moves along with h_l. So does any other factor, since
    # rounds on all its edges at once circle if it couples its bits strongly.

    def inner(self, graph: Graph, h: Array, edge: Field, rounds: int) -> Field:
        own, graph = self._for_edges(self.energy_in_use().tempered(graph))
        if self.paper_rule or graph.ties is None:
            return PaperBL.inner(own, graph, h, edge, rounds)

        def half_round(graph: Graph, edge: Field) -> Field:
            return (edge + PaperBL.inner(own, graph, h, edge, 1)) / 2

        if self.energy_in_use().factors is None:
            solved = PaperBL.inner(own, graph, h, edge, rounds)
        else:  # Factors set large fields against each other, on which whole rounds may circle.
            solved = jax.lax.fori_loop(
                0, 2 * rounds, lambda _, x: half_round(graph.without_factors(), x), edge
            )
        quarter = (edge + half_round(graph, edge)) / 2
        return _on_ties(graph, graph.clip(quarter, own.max_llr), solved)

    def step(self, graph: Graph, state: Descent, index: Array) -> Descent:
        new = super().step(graph, state, index)
        if self.paper_rule or graph.ties is None:
            return new
        (h, edge), (own, graph) = new.fields, self._for_edges(graph)
        carried = graph.clip(edge + graph.to_edges(graph.fast(h - state.fields.bit)), own.max_llr)
        return new._replace(fields=Fields(h, _on_ties(graph, carried, edge)))

    def needs(self) -> Needs:
        adapts = super().needs().adaptive_cap if self.adaptive_cap is None else self.adaptive_cap
        return super().needs()._replace(adaptive_cap=adapts)


def _on_ties(graph: Graph, chosen: Field, otherwise: Field) -> Field:
    return jax.tree.map(functools.partial(jnp.where, graph.ties), chosen, otherwise)

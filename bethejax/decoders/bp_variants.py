"""The usual variants of belief propagation: other check rules, schedules, weights and energies."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from bethejax.bethe import Energy
from bethejax.decoders.bp import PaperBP
from bethejax.decoders.contract import Needs
from bethejax.errors import InputError
from bethejax.kernels import Field, Graph, Layer, min_sum, sum_product
from bethejax.pytree import static
from bethejax.settings import Number, number

if TYPE_CHECKING:
    from bethejax.decoders.bp import Messages

RULES = {"sum-product": sum_product, "min-sum": min_sum}


class BP(PaperBP):
    """Belief propagation: h_l ← θ_l + Σ_μ u_μl, then h_μl ← h_l - u_μl.

    Args:
        max_llr: cap on the LLRs that bits send and report.
        damping: share of the previous u that is kept, and of a potential's previous field.
        weights: factor on u. With min-sum, a scalar gives normalised min-sum.
        offset: LLR taken off the size of u, before the weights.
        rule: "sum-product", "min-sum", or your own function or network from fields of shape
            (slots, checks, frames) to messages: see `Graph.check_fields`. On factors, min-sum
            is max-product, and a rule of your own is sum-product.
        schedule: "flooding", or "layered" for one check after another.
        adaptive_cap: whether a frame that shows the cap to be too tight gets a wider one. By
            default it does if `max_llr` has its default value.
        energy: by default Bethe's. With `check_counting` or a potential, the first rule becomes
            h_l ← θ_l - ∂U/∂m_l + Σ_μ c_μ u_μl.

    `damping`, `weights` and `offset` are scalars, or have shape (steps,) or (steps, edges).
    A channel's factors and those of one bit are part of the channel, and get no weight or offset.

    >>> code = bj.hamming(3)
    >>> llr = jnp.array([2.0, 2.0, -0.5, 2.0, 2.0, 2.0, 2.0])
    >>> bj.decode(bj.BP(rule="min-sum", weights=0.8), code, llr).bits.tolist()
    [0, 0, 0, 0, 0, 0, 0]
    """

    damping: Number | None = number(None, least=0, below=1, axes=2)
    weights: Number | None = number(None, axes=2)
    offset: Number | None = number(None, least=0, axes=2)
    rule: str | Callable[..., Array] = "sum-product"
    schedule: str = static(default="flooding")
    adaptive_cap: bool | None = static(default=None)
    energy: Energy | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.rule) and self.rule not in list(RULES):
            names = ", ".join(map(repr, RULES))
            raise InputError(f"rule must be {names} or a function, not {self.rule!r}")
        if self.schedule not in ("flooding", "layered"):
            raise InputError(f"schedule must be 'flooding' or 'layered', not {self.schedule!r}")
        self.energy_in_use().refuse_subclass("BP")
        if self.energy_in_use().bit_counting is not None:
            raise InputError(
                "BP takes no bit_counting: its rule holds where each bit's entropy is counted once "
                "in all, which the default ensures. Use CCCP or BL"
            )

    def step(self, graph: Graph, state: Messages, index: Array) -> Messages:
        if self.needs().odds and self.schedule == "flooding":  # No option is in use.
            return super().step(graph, state, index)
        (h, u), energy = state, self.energy_in_use()
        graph = energy.tempered(graph)
        rule = self.rule if callable(self.rule) else RULES[self.rule]
        numbers = self._numbers(graph, index)
        theta = _channel_fields(energy, graph, state, damping=numbers[2])

        def posterior(u: Field) -> Field:
            return graph.posterior(u) if energy.is_bethe else theta + energy.sum_at_bits(graph, u)

        def update_layer(layer: Layer, h: Field, u: Field) -> tuple[Field, Field]:
            share, *numbers = layer.extras

            def adjusted_rule(fields: Array, parity: Array | None) -> Array:
                return graph.plain(_adjusted(graph, rule(fields, parity), u, *numbers))

            edge = graph.clip(h - u, self.max_llr)
            if self.needs().odds or callable(self.rule) or graph.has_factors:
                new = _adjusted(graph, layer.check_fields(edge, rule), u, *numbers)
            else:  # Within the rule, the adjustments need no pass of their own.
                new = layer.check_fields(edge, adjusted_rule)
            return h + (new - u if share is None else share * (new - u)), new

        if self.schedule == "flooding":
            new = graph.check_fields(self.fields(graph, state).edge, rule)
            u = _adjusted(graph, new, u, *numbers)
        elif energy.is_bethe:
            _, u = graph.sweep_layers(update_layer, h, u, extras=(None, *numbers))
        else:
            extras = energy.edge_numbers(graph), *numbers
            _, u = graph.sweep_layers(update_layer, posterior(u), u, extras=extras)
        return state._replace(h=posterior(u), u=u)

    def _numbers(self, graph: Graph, index: Array) -> tuple[Array | None, ...]:
        """This step's offset, weights and damping. The first two leave the channel as it is."""
        offset, weights, damping = jax.tree.map(
            lambda x: graph.at_step(x, index), (self.offset, self.weights, self.damping)
        )
        is_adjusted = offset is not None or weights is not None
        if is_adjusted and (is_channel := graph.channel_edges) is not None:
            offset = None if offset is None else jnp.where(is_channel, 0, offset)
            weights = None if weights is None else jnp.where(is_channel, 1, weights)
        return offset, weights, damping

    def needs(self) -> Needs:
        is_plain = self.offset is None and self.weights is None and self.damping is None
        is_plain = is_plain and self.energy_in_use().is_bethe
        odds = is_plain and not callable(self.rule) and self.rule == "sum-product"
        adapts = super().needs().adaptive_cap if self.adaptive_cap is None else self.adaptive_cap
        return Needs(odds, self.schedule == "layered", self.max_llr, adapts)

    def at_rest(self, graph: Graph, state: Messages, index: Array) -> Messages:
        damping = None if self.damping is None else jnp.minimum(self.damping, 0.99)
        return dataclasses.replace(self, damping=damping).step(graph, state, index)


def _adjusted(graph: Graph, new: Field, old: Field, *numbers: Array | None) -> Field:
    """A check's new messages after the offset, the weights and the damping, in this order."""
    offset, weights, damping = numbers
    if offset is not None:
        sign = jnp.where(graph.plain(new) < 0, -1, 1)
        new = sign * jnp.maximum(sign * new - offset / 2, 0)
    if weights is not None:
        new = weights * new
    return new if damping is None else new + damping * (old - new)


def _channel_fields(energy: Energy, graph: Graph, state: Messages, damping: Array | None) -> Array:
    """θ_l - ∂U/∂m_l. A potential's part is damped, as the messages are."""
    theta = energy.theta(graph, graph.plain(state.h))
    if energy.potential is None or damping is None:
        return theta
    before = graph.plain(state.h) - energy.sum_at_bits(graph, state.u)
    return theta + damping.mean(0, keepdims=True) * (before - theta)

"""Belief propagation and its usual variants."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.codes.code import Code
from bethejax.decoders.contract import Cap, Decoder, Number, at_step, cap_of, check_numbers
from bethejax.errors import InputError
from bethejax.kernels.check_rules import min_sum, sign, sum_product
from bethejax.kernels.graph import Fields, Graph, distance
from bethejax.kernels.layers import Layer, sweep_layers
from bethejax.kernels.moves import stage
from bethejax.kernels.odds import Field, as_field, clip, for_bits, is_negative
from bethejax.pytree import static

_RULES = {"sum-product": sum_product, "min-sum": min_sum}
_ADJUSTMENTS = ("offset", "weights", "damping")


class Messages(NamedTuple):
    h: Field  # θ_l + Σ_μ u_μl, not clipped
    u: Field


class BP(Decoder):
    """Belief propagation: h_l ← θ_l + Σ_μ u_μl, then h_μl ← h_l - u_μl.

    Args:
        max_llr: cap on the LLRs that bits send and report.
        damping: share of the previous u that is kept.
        weights: factor on u. With min-sum, a scalar gives normalised min-sum.
        offset: LLR taken off the size of u, before the weights.
        rule: "sum-product" or "min-sum".
        schedule: "flooding", or "layered" for one check after another.
        adaptive_cap: whether a frame that shows the cap to be too tight gets a wider one. By
            default it does if `max_llr` has its default value.

    `damping`, `weights` and `offset` are scalars, or have shape (steps,) or (steps, edges).

    >>> code = bj.hamming(3)
    >>> llr = jnp.array([2.0, 2.0, -0.5, 2.0, 2.0, 2.0, 2.0])
    >>> bj.decode(bj.BP(rule="min-sum", weights=0.8), code, llr).bits.tolist()
    [0, 0, 0, 0, 0, 0, 0]
    """

    max_llr: Number = 15.0
    damping: Number | None = None
    weights: Number | None = None
    offset: Number | None = None
    rule: str = static(default="sum-product")
    schedule: str = static(default="flooding")
    adaptive_cap: bool | None = static(default=None)

    def __post_init__(self) -> None:
        check_numbers(self, max_llr=0, damping=2, weights=2, offset=2)
        if self.rule not in _RULES:
            raise InputError(f"rule must be 'sum-product' or 'min-sum', not {self.rule!r}")
        if self.schedule not in ("flooding", "layered"):
            raise InputError(f"schedule must be 'flooding' or 'layered', not {self.schedule!r}")

    def init(self, graph: Graph) -> Messages:
        return Messages(graph._prior, graph._zero_edges())

    def step(self, graph: Graph, state: Messages, index: Array) -> Messages:
        h, u = state
        rule = _RULES[self.rule]
        numbers = [at_step(getattr(self, name), graph, index) for name in _ADJUSTMENTS]

        def update_layer(layer: Layer, h: Field, u: Field) -> tuple[Field, Field]:
            edge = layer.masked(clip(h - u, graph._cap(self.max_llr)))
            new = _adjust(stage(rule, edge, layer.parity), u, *layer.extras)
            return for_bits(h + (new - u)), new

        if self.schedule == "layered":
            layers = graph._wiring.layers
            _, u = sweep_layers(update_layer, layers, graph._parity, h, u, extras=numbers)
        else:
            u = _adjust(graph.check_fields(self.fields(graph, state).edge, rule), u, *numbers)
        return Messages(graph._add_at_bits(graph._prior, u), u)

    def fields(self, graph: Graph, state: Messages) -> Fields:
        h, u = state
        cap = graph._cap(self.max_llr)
        return Fields(clip(as_field(h), cap), clip(graph.to_edges(graph._bit_form(h)) - u, cap))

    @property
    def _is_layered(self) -> bool:  # type: ignore[override]
        return self.schedule == "layered"

    def _bits(self, graph: Graph, state: Messages) -> Array:
        return is_negative(state.h)

    def _is_stationary(self, graph: Graph, state: Messages, tolerance: Array) -> Array | bool:
        if self.damping is None:
            return True
        # Heavy damping stalls anywhere.
        last = jnp.full(1, np.iinfo(np.int32).max)
        new = self._with(damping=None).step(graph, state, last)
        return distance(self.fields(graph, state), self.fields(graph, new)) <= 100 * tolerance

    def _cap(self) -> Cap:
        return cap_of(self, 15.0)

    def _odds_cap(self) -> Number | None:
        is_plain = all(getattr(self, name) is None for name in _ADJUSTMENTS)
        return self.max_llr if is_plain and self.rule == "sum-product" else None

    def _uses_edge_order(self) -> bool:
        return any(np.ndim(getattr(self, name)) == 2 for name in _ADJUSTMENTS)

    def _check(self, code: Code, is_soft: bool) -> None:
        for name in _ADJUSTMENTS:
            shape = np.shape(getattr(self, name))
            if len(shape) > 1 and shape[1:] not in ((1,), (code.num_edges,)):
                raise InputError(f"{name} has shape {shape}; the code has {code.num_edges} edges")


def _adjust(u: Field, previous: Field, offset: Any, weights: Any, damping: Any) -> Field:
    if offset is not None:
        u = sign(u) * jnp.maximum(sign(u) * u - offset / 2, 0)
    if weights is not None:
        u = weights * u
    if damping is not None:
        u = u + damping * (previous - u)
    return u

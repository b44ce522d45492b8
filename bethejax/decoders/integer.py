"""Min-sum in saturating 8-bit integers, as hardware runs it."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bethejax.decoders.contract import Decoder, Needs
from bethejax.errors import InputError
from bethejax.kernels import Decision, Fields, Graph, Layer, min_sum, saturating_sum
from bethejax.pytree import static
from bethejax.settings import Number, number


class Counts(NamedTuple):
    """LLRs as int8, in units of `llr_step`."""

    sums: Array
    messages: Array
    channel: Array | None = None  # the layered schedule needs it only at the start


class IntegerMinSum(Decoder[Counts]):
    """Min-sum on whole numbers. A value of b bits saturates at ±(2**(b-1) - 1).

    layered:   t ← sum - u,  u ← check(t),  sum ← t + u,  one check after another
    flooding:  u ← check(sum - u),  sum ← channel + Σ u, saturated once

    A check takes the smallest size among its other inputs, saturated to `message_bits`. It
    multiplies that by `scale`, rounds halves up, and takes off `offset`. A sum of 0 decides bit 0.

    Args:
        scale: a multiple of 1/32, up to 1.
        offset: in whole steps.
        llr_step: the LLR that 1 stands for. LLRs are rounded to it, halves to even.
        channel_bits, message_bits, sum_bits: widths from 2 to 8, the sign included. By default
            6, 7 and 8: a message must be able to exceed the channel's largest value, or a bit with
            few checks can never be overruled. Beside any other width, `message_bits` defaults to 6.
        schedule: "layered" or "flooding".

    The default scale suits short codes. On 5G, Wi-Fi, WiMAX, AR4JA and DVB-S2, an offset makes
    fewer errors, and on long codes far fewer: take `scale=1, offset=1, llr_step=0.5`. On DVB-S2,
    `scale=0.875` does as well, but on 5G it is worse than the default.

    It has no derivatives, and takes syndromes but no soft checks.

    >>> llr = jnp.array([2.0, 2.0, -0.5, 2.0, 2.0, 2.0, 2.0])
    >>> bj.decode(bj.IntegerMinSum(), bj.hamming(3), llr).bits.tolist()
    [0, 0, 0, 0, 0, 0, 0]
    """

    scale: Number = number(0.75, above=0, most=1)
    offset: int = static(default=0, least=0, most=126)
    llr_step: Number = number(0.25, above=0)
    channel_bits: int = static(default=6, least=2, most=8)
    message_bits: int = static(default=None, least=2, most=8)
    sum_bits: int = static(default=8, least=2, most=8)
    schedule: str = static(default="layered")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.message_bits is None:
            vars(self)["message_bits"] = 7 if (self.channel_bits, self.sum_bits) == (6, 8) else 6
        if self.schedule not in ("flooding", "layered"):
            raise InputError(f"schedule must be 'flooding' or 'layered', not {self.schedule!r}")
        if self.sum_bits < max(self.channel_bits, self.message_bits):
            raise InputError("sum_bits must be at least channel_bits and message_bits")
        if not isinstance(self.scale, jax.core.Tracer) and self.scale * 32 % 1:
            near = max(round(float(self.scale) * 32), 1) / 32
            raise InputError(f"scale must be a multiple of 1/32, such as {near}, not {self.scale}")

    def init(self, graph: Graph) -> Counts:
        if graph.is_soft:
            raise InputError("IntegerMinSum takes no soft checks: use BP(rule='min-sum')")
        channel = self.rounded(graph.theta, self.channel_bits)
        zeros = jnp.zeros_like(graph.plain(graph.zero_edges()), jnp.int8)
        return Counts(channel, zeros, None if self.schedule == "layered" else channel)

    def step(self, graph: Graph, state: Counts, index: Array) -> Counts:
        sums, messages, channel = state
        rule = functools.partial(min_sum, shrink=self.shrunk)

        def update_layer(layer: Layer, sums: Any, messages: Any) -> tuple[Array, Array]:
            rest = self.add(sums, -messages)
            new = graph.plain(layer.check_fields(rest, rule))
            return self.add(rest, new), new

        if channel is None:
            return Counts(*map(graph.plain, graph.sweep_layers(update_layer, sums, messages)))
        rest = self.add(graph.to_edges(sums), -messages)
        messages = self.shrunk(graph.check_fields(rest, min_sum))
        total = channel + graph.sum_at_bits(messages)
        return Counts(_saturated(total, self.sum_bits), messages, channel)

    def shrunk(self, smallest: Any) -> Array:
        size = jnp.minimum(jnp.abs(smallest), 2 ** (self.message_bits - 1) - 1).astype(jnp.int16)
        scaled = (size * jnp.round(32 * self.scale).astype(jnp.int16) + 16) >> 5
        size = jnp.maximum(scaled - self.offset, 0).astype(jnp.int8)
        return jnp.where(smallest < 0, -size, size)

    def add(self, a: Array, b: Array) -> Array:
        return saturating_sum(a, b, 2 ** (self.sum_bits - 1) - 1)

    def rounded(self, field: Array, bits: int) -> Array:
        return _saturated(jnp.round(field * (2 / self.llr_step)), bits)

    def fields(self, graph: Graph, state: Counts) -> Fields:
        edge = self.add(graph.to_edges(state.sums), -state.messages)
        return Fields(
            *(x.astype(graph.theta.dtype) * self.llr_step / 2 for x in (state.sums, edge))
        )

    def decide(self, graph: Graph, state: Counts) -> Decision:
        return graph.decide(self.fields(graph, state), signs=state.sums)

    def resume(self, graph: Graph, fields: Fields[Array]) -> Counts:
        messages = self.rounded(graph.to_edges(fields.bit) - fields.edge, self.message_bits)
        fresh, sums = self.init(graph), self.rounded(fields.bit, self.sum_bits)
        if self.schedule == "layered":  # Its steps never read the channel, so we add it here.
            sums = _saturated(fresh.sums + graph.sum_at_bits(messages), self.sum_bits)
        return fresh._replace(sums=sums, messages=messages)

    def needs(self) -> Needs:
        is_layered = self.schedule == "layered"
        return Needs(layers=is_layered, lanes=None if is_layered else 128)


def _saturated(values: Array, bits: int) -> Array:
    return jnp.clip(values, 1 - 2 ** (bits - 1), 2 ** (bits - 1) - 1).astype(jnp.int8)

"""The signs of a cap that is too tight, on variables with many values.

Most values of such a variable are unlikely enough to lie on the cap, so that alone means nothing.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from bethejax.aliases import EitherArray
from bethejax.bethe.soundness import HARMLESS
from bethejax.cap import screening, signs
from bethejax.cap.at_fixed_points import sum_of_inputs
from bethejax.decoders import Decoder
from bethejax.kernels import Graph, as_field
from bethejax.machinery import Batch, cap_of, compiled, if_any, on_host, tiles
from bethejax.machinery.runs import Attempt
from bethejax.machinery.with_values import ValueEnergy
from bethejax.pytree import replace
from bethejax.values import Structure, rows
from bethejax.values.soundness import belief_in_limits


def applies_to(decoder: Decoder) -> bool:
    return isinstance(decoder.energy_in_use(), ValueEnergy)


def _structure(decoder: Decoder) -> Structure:
    return decoder.energy_in_use().structure  # type: ignore[attr-defined]


def suspects(decoder: Decoder, batch: Batch, bits: Array, is_stuck: EitherArray) -> EitherArray:
    """The frames whose answer the cap may have decided."""
    is_bold = _structure(decoder).is_code and on_host(_overrules_the_cap(decoder, batch, bits))
    return stuck_suspects(decoder, batch, is_stuck) | (is_bold & ~is_stuck)


def stuck_suspects(decoder: Decoder, batch: Batch, is_stuck: EitherArray) -> EitherArray:
    test = _has_conflict if _structure(decoder).is_code else _may_reach_the_cap
    return if_any(is_stuck, lambda: on_host(test(decoder, batch, is_stuck)), is_stuck)


@compiled
def _may_reach_the_cap(decoder: Decoder, batch: Batch, is_stuck: Array) -> Array:
    decoder, batch = lax.stop_gradient((decoder, batch))
    graph = tiles.one_tile(batch)
    reach = 2 * decoder.energy_in_use().theta(graph, graph.theta).max(0)
    return is_stuck & (_structure(decoder).has_zeros | (reach >= cap_of(decoder)))


@compiled
def _overrules_the_cap(decoder: Decoder, batch: Batch, bits: Array) -> Array:
    """Whether a word loses so much to the channel at one symbol."""
    decoder, batch = lax.stop_gradient((decoder, batch))
    losses = signs.overruled(tiles.one_tile(batch), bits.T)
    by_symbol = losses.reshape(len(_structure(decoder).sizes), -1, len(bits)).sum(1)
    return by_symbol.max(0) >= cap_of(decoder)


@compiled
def _has_conflict(decoder: Decoder, batch: Batch, is_stuck: Array) -> Array:
    """Whether a symbol's channel is at odds with one check, or after some steps with all of them.

    Of true LLRs, q times the overlap of two such beliefs is below ε with a chance below ε. A
    conflict that is spread over several checks shows in their belief in values on the cap.
    """
    decoder, batch = lax.stop_gradient((decoder, batch))
    structure, cap = _structure(decoder), cap_of(decoder)

    def test(given: Graph) -> Array:
        graph = structure.extended(replace(given, max_steps=signs.PROBE_STEPS), signs.PROBE_CAP)

        def surprise(a: Array, b: Array) -> Array:
            logs = sum(rows.log_probabilities(graph.by_value(x)) for x in (a, b))
            return -rows.log_total(logs)[0].min(0) - math.log(graph.size)  # type: ignore[arg-type]

        def step(_: Array, u: Array) -> Array:
            edge = graph.clip(graph.to_edges(graph.posterior(u)) - u, signs.PROBE_CAP)
            return as_field(graph.check_fields(edge))

        first = step(jnp.int32(0), as_field(graph.zero_edges()))
        last = lax.fori_loop(1, signs.PROBE_STEPS, step, first)
        is_forced = surprise(graph.to_edges(graph.theta), first) >= signs.doubtful_size(cap)
        edge = graph.clip(graph.to_edges(graph.posterior(last)) - last, cap)
        is_forced |= belief_in_limits(graph, edge, as_field(graph.check_fields(edge)), cap) > 0.1
        return is_forced | (surprise(graph.theta, graph.sum_at_bits(last)) >= 0.75 * cap)

    return screening.for_wanted(test, batch, is_stuck, False)


@compiled
def wide_cap(decoder: Decoder, batch: Batch) -> Array:
    """A cap under which the decoder can overrule any symbol, or any allowed entry of a table."""
    decoder, batch = lax.stop_gradient((decoder, batch))
    graph = tiles.one_tile(batch)
    if _structure(decoder).is_code:
        return 8 * decoder.energy_in_use().theta(graph, graph.theta).max(0)
    return 2 * jnp.maximum(sum_of_inputs(decoder, graph), cap_of(decoder))


def judge(decoder: Decoder, graph: Graph, first: Attempt, wide: Attempt) -> tuple[Array, Array]:
    """Whether the wide run did better. No conflict is left open that `steps` would not show."""
    if _structure(decoder).is_code:
        old, new = ((bits.T, flag) for bits, flag in (first.word, wide.word))
        is_better = signs.is_likelier(decoder, graph, old, new)
    else:
        moved = jnp.abs(jnp.tanh(first.result.llr / 2) - jnp.tanh(wide.result.llr / 2))
        is_better = moved.reshape(len(moved), -1).max(1) > HARMLESS
        is_better |= decoder.needs().adaptive_cap
    return is_better, jnp.zeros_like(is_better)

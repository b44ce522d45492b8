"""Iterate a tile until each frame has arrived, and tell arriving from crawling."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bethejax.bethe.energy import residual
from bethejax.cap import signs
from bethejax.decoders.contract import Decoder
from bethejax.kernels import moves
from bethejax.kernels.fields import Fields, distance
from bethejax.kernels.graph import Graph
from bethejax.kernels.odds import CERTAIN
from bethejax.machinery import states
from bethejax.machinery.batch import cap_of
from bethejax.pytree import replace
from bethejax.sharding import vary_like

# A frame that has come to a pause is watched for windows of this many steps.
_WINDOW = 8
# A cap may move a mean, or G, by this much.
_HARMLESS = 1e-3


class Settled(NamedTuple):
    state: Any
    converged: Array
    steps: Array
    least_cap: Array  # under which the state was reached
    is_capped: Array
    enough: Array  # a cap that would do


class _Watch(NamedTuple):
    state: Any
    is_done: Array
    steps: Array
    pause: Array  # steps since a field last moved by more than the tolerance
    anchor: Array  # the fields when this window began
    drift: Array  # their change over the window before


def iterate(
    decoder: Decoder,
    graph: Graph,
    tolerance: Array,
    limit: int,
    start: Any,
    first_step: Array,
    is_wanted: Array,
) -> tuple[Any, Array, Array]:
    """Step the wanted frames up to `limit` times. Return the end, the verdict and the step count.

    Small steps prove nothing, since a decoder may crawl. So the drifts of two windows give a rate
    of decay, and the way still to go at that rate must be within the tolerance too.
    """
    # Numbers that change with the step must have run out before a pause means anything.
    schedule = _longest_schedule(decoder, graph)
    rounding = 2 * jnp.finfo(graph.theta.dtype).eps

    def is_going(watch: _Watch) -> Array:
        # A pause that begins within the limit gets the time that it takes to confirm it.
        grace = jnp.where(watch.pause > 0, 3 * _WINDOW, 0)
        return is_wanted & ~watch.is_done & (watch.steps - first_step - grace < limit)

    def advance(old: _Watch) -> _Watch:
        state = states.step(decoder, graph, old.state, old.steps)
        before, after = (states.plain_fields(decoder, graph, x) for x in (old.state, state))
        move = distance(before, after)
        pause = jnp.where((move <= tolerance) & (old.steps + 1 >= schedule), old.pause + 1, 0)

        now = jnp.concatenate(after)
        drift = (now - old.anchor) / (1 + jnp.abs(now))
        size = jnp.abs(drift).max(0)
        unit = jnp.maximum(size, rounding)[None]
        rate = ((drift / unit) * (old.drift / unit)).sum(0) / ((old.drift / unit) ** 2).sum(0)
        is_near = (size <= rounding) | (size * rate <= tolerance * (1 - rate))
        is_due = (pause > 0) & (pause % _WINDOW == 0)
        is_done = (is_due & (pause >= 3 * _WINDOW) & is_near) | ((pause > 0) & (move == 0))
        anchor, drift = moves.where(is_due, (now, drift), (old.anchor, old.drift))
        new = _Watch(state, is_done, old.steps + 1, pause, anchor, drift)
        return moves.where(is_going(old), new, old)

    zeros = jnp.zeros_like(jnp.concatenate(states.plain_fields(decoder, graph, start)))
    watch = _Watch(start, jnp.zeros_like(is_wanted), first_step, 0 * first_step, zeros, zeros)
    watch = lax.while_loop(lambda watch: is_going(watch).any(), advance, vary_like(watch, zeros))
    probed = decoder.at_rest(graph, watch.state, watch.steps)
    move = distance(*(states.plain_fields(decoder, graph, x) for x in (watch.state, probed)))
    converged = watch.is_done & (move <= 4 * tolerance)
    return watch.state, converged, jnp.minimum(watch.steps, first_step + limit)


def _longest_schedule(decoder: Decoder, graph: Graph) -> int:
    """Of the decoder's own arrays, leaving out those for each bit, check or edge and networks."""
    sizes = len(graph.theta), graph.layout.num_edges, graph.layout.num_checks
    lengths = [0]
    for field in dataclasses.fields(decoder):
        if isinstance(value := getattr(decoder, field.name), Decoder):
            lengths.append(_longest_schedule(value, graph))
        elif getattr(value, "ndim", 0) and ("range" in field.metadata or len(value) not in sizes):
            lengths.append(len(value))
    return max(lengths)


def settle(decoder: Decoder, graph: Graph, tolerance: Array, limit: int) -> Settled:
    """Iterate. A frame that ends on the cap goes on without it, to see whether that matters."""
    everyone = jnp.ones_like(graph.theta[0], bool)
    zero, cap = jnp.zeros_like(graph.theta[0]), cap_of(decoder)
    start = Settled(
        states.begin(decoder, graph), ~everyone, zero.astype(jnp.int32), zero, ~everyone, zero
    )
    if cap is None:
        state, converged, steps = iterate(
            decoder, graph, tolerance, limit, start.state, start.steps, everyone
        )
        return start._replace(state=state, converged=converged, steps=steps)

    # On a tree no field exceeds the sum of all that is put in.
    energy = decoder.energy_in_use()
    felt = replace(energy.tempered(graph), theta=energy.theta(graph, jnp.zeros_like(graph.theta)))
    wide = jnp.maximum(2 * signs.total_llr(felt), 2 * cap.max_llr)

    def fields(run: Settled) -> Fields:
        return states.plain_fields(decoder, replace(graph, least_cap=run.least_cap), run.state)

    def is_on_cap(run: Settled) -> Array:
        limit = jnp.minimum(jnp.maximum(cap.max_llr, run.least_cap) / 2, CERTAIN)
        return jnp.abs(jnp.concatenate(fields(run))).max(0) >= limit

    # One loop makes both runs, so that the decoder is compiled once.
    def go_on(turn: Array, runs: tuple[Settled, Settled]) -> tuple[Settled, Settled]:
        last = runs[1]
        least_cap = jnp.where(turn == 0, zero, wide)
        is_wanted = (turn == 0) | is_on_cap(last)
        own = replace(graph, least_cap=least_cap)
        end = iterate(decoder, own, tolerance, limit, last.state, last.steps, is_wanted)
        return last, Settled(*end, least_cap, ~everyone, wide)

    tight, free = lax.fori_loop(0, 2, go_on, vary_like((start, start), zero))
    # A frame that decodes runs into any cap, which then costs each edge a weight of exp(-cap).
    # If the wide one shows no more than that, the first run stands.
    is_finite = free.converged & ~is_on_cap(free)
    inherent = jnp.where(is_finite, 0, 2 * jnp.exp(-cap.max_llr))
    before, after = fields(tight), fields(free)
    moved = jnp.abs(jnp.tanh(before.bit) - jnp.tanh(after.bit)).max(0) - inherent
    rounding = 4 * jnp.finfo(zero.dtype).eps * jnp.abs(after.edge).sum(0)
    gap = jnp.abs(energy.lagrangian(graph, before) - energy.lagrangian(graph, after))
    is_changed = jnp.maximum(moved, gap - rounding - len(after.edge) * inherent) > _HARMLESS
    is_inconsistent = residual(felt, before) > _HARMLESS + 4 * inherent
    is_harmed = is_on_cap(tight) & jnp.where(
        free.converged, ~tight.converged | is_changed, tight.converged & is_inconsistent
    )
    is_taken = cap.adaptive_cap & (is_harmed | is_finite)
    is_capped = is_harmed & ~is_taken
    tight = tight._replace(converged=tight.converged & ~is_capped, is_capped=is_capped)
    return moves.where(is_taken, free._replace(steps=jnp.minimum(free.steps, limit)), tight)

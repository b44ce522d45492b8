"""Iterate a tile until each frame has converged, and tell convergence from a slow crawl."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bethejax.aliases import State
from bethejax.decoders import Decoder
from bethejax.kernels import Graph, distance, moves
from bethejax.machinery import states
from bethejax.sharding import vary_like

# A frame that has come to a pause is watched for windows of this many steps.
_WINDOW = 8


class Rest(NamedTuple):
    """Where each frame of a tile has got to."""

    state: State
    converged: Array
    steps: Array
    is_sound: Array  # whether neither a limit nor rounding decides its means
    is_unstable: Array  # `stability.iterate` finds out these two


class _Watch(NamedTuple):
    state: State
    is_done: Array
    steps: Array
    pause: Array  # steps since a field last moved by more than the tolerance
    anchor: Array  # the fields when this window began
    drift: Array  # their change over the window before


def at_start(decoder: Decoder, graph: Graph) -> Rest:
    steps = jnp.zeros_like(graph.theta[0], jnp.int32)
    return Rest(states.begin(decoder, graph), steps > 0, steps, steps > 0, steps > 0)


def iterate(
    decoder: Decoder, tolerance: Array, limit: Array, graph: Graph, start: Rest, is_wanted: Array
) -> Rest:
    """Step the wanted frames up to `limit` more times.

    Small steps prove nothing, since a decoder may crawl. So the drifts of two windows give a rate
    of decay, and the way still to go at that rate must be within the tolerance too.
    """
    # A decoder may have a number for each step. A pause means nothing until those have run out.
    schedule = longest_schedule(decoder, graph)
    rounding = 2 * jnp.finfo(graph.theta.dtype).eps

    def is_going(watch: _Watch) -> Array:
        # A pause that begins within the limit gets the time that it takes to confirm it.
        grace = jnp.where(watch.pause > 0, 3 * _WINDOW, 0)
        return is_wanted & ~watch.is_done & (watch.steps - start.steps - grace < limit)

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

    zeros = jnp.zeros_like(jnp.concatenate(states.plain_fields(decoder, graph, start.state)))
    watch = _Watch(
        start.state, jnp.zeros_like(is_wanted), start.steps, 0 * start.steps, zeros, zeros
    )
    watch = lax.while_loop(lambda watch: is_going(watch).any(), advance, vary_like(watch, zeros))
    probed = decoder.at_rest(graph, watch.state, watch.steps)
    move = distance(*(states.plain_fields(decoder, graph, x) for x in (watch.state, probed)))
    converged = watch.is_done & (move <= 4 * tolerance)
    steps = start.steps + jnp.minimum(watch.steps - start.steps, limit)
    return start._replace(state=watch.state, converged=converged, steps=steps)


def longest_schedule(decoder: Decoder, graph: Graph) -> int:
    """The length of the decoder's longest array that may have an entry for each step."""
    sizes = len(graph.theta), graph.layout.num_edges, graph.layout.num_checks
    lengths = [0]
    for field in dataclasses.fields(decoder):
        if isinstance(value := getattr(decoder, field.name), Decoder):
            lengths.append(longest_schedule(value, graph))
        elif getattr(value, "ndim", 0) and ("range" in field.metadata or len(value) not in sizes):
            lengths.append(len(value))
    return max(lengths)

"""Iterate a tile until each frame has converged, and tell convergence from a slow crawl."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.aliases import State
from bethejax.decoders import Decoder
from bethejax.kernels import Fields, Graph, distance, moves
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


class Watch(NamedTuple):
    """A frame on its way to rest."""

    state: State
    is_done: Array
    steps: Array
    allowed: Array  # how many more it may take
    pause: Array  # steps since a field last moved by more than the tolerance
    anchor: Fields  # the fields when this window began
    drift: Fields  # their change over the window before

    @property
    def is_going(self) -> Array:
        """A pause that begins within the limit gets the time that it takes to confirm it."""
        return ~self.is_done & (self.allowed > jnp.where(self.pause > 0, -3 * _WINDOW, 0))


Watcher: TypeAlias = Callable[[Array, Graph, Watch], Watch]  # `watch_all`, for one decoder


def at_start(decoder: Decoder, graph: Graph) -> Rest:
    steps = jnp.zeros_like(graph.theta[0], jnp.int32)
    return Rest(states.begin(decoder, graph), steps > 0, steps, steps > 0, steps > 0)


def iterate(
    decoder: Decoder, watcher: Watcher, tolerance: Array, allowed: Array, graph: Graph, start: Rest
) -> Rest:
    """Step each frame as often as it is `allowed` to, or until it rests."""
    zeros = jax.tree.map(jnp.zeros_like, states.plain_fields(decoder, graph, start.state))
    watch = Watch(
        start.state,
        jnp.zeros_like(start.converged),
        start.steps,
        allowed,
        0 * start.steps,
        zeros,
        zeros,
    )
    watch = watcher(tolerance, graph, vary_like(watch, zeros))
    probed = decoder.at_rest(graph, watch.state, watch.steps)
    move = distance(*(states.plain_fields(decoder, graph, x) for x in (watch.state, probed)))
    converged = watch.is_done & (move <= 4 * tolerance)
    steps = start.steps + jnp.minimum(watch.steps - start.steps, allowed)
    return start._replace(state=watch.state, converged=converged, steps=steps)


def watch_all(decoder: Decoder, tolerance: Array, graph: Graph, watch: Watch) -> Watch:
    def advance(old: Watch) -> Watch:
        return moves.where(old.is_going, advanced(decoder, tolerance, graph, old), old)

    return lax.while_loop(lambda watch: watch.is_going.any(), advance, watch)


def advanced(decoder: Decoder, tolerance: Array, graph: Graph, old: Watch) -> Watch:
    """Take one step.

    Small steps prove nothing, since a decoder may crawl. So the drifts of two windows give a rate
    of decay, and the way still to go at that rate must be within the tolerance too.
    """
    state = states.step(decoder, graph, old.state, old.steps)
    before, now = (states.plain_fields(decoder, graph, x) for x in (old.state, state))
    move = distance(before, now)
    # A decoder may have a number for each step. A pause means nothing until those have run out.
    is_still = (move <= tolerance) & (old.steps + 1 >= longest_schedule(decoder, graph))
    pause = jnp.where(is_still, old.pause + 1, 0)

    drift = jax.tree.map(lambda x, anchor: (x - anchor) / (1 + jnp.abs(x)), now, old.anchor)
    size = jnp.maximum(*(jnp.abs(x).max(0, initial=0) for x in drift))
    rounding = 2 * jnp.finfo(graph.theta.dtype).eps
    unit = jnp.maximum(size, rounding)[None]

    def overlap(drift: Fields) -> Any:
        return sum(((x / unit) * (y / unit)).sum(0) for x, y in zip(drift, old.drift, strict=True))

    rate = overlap(drift) / overlap(old.drift)
    is_near = (size <= rounding) | (size * rate <= tolerance * (1 - rate))
    is_due = (pause > 0) & (pause % _WINDOW == 0)
    is_done = (is_due & (pause >= 3 * _WINDOW) & is_near) | ((pause > 0) & (move == 0))
    anchor, drift = moves.where(is_due, (now, drift), (old.anchor, old.drift))
    return Watch(state, is_done, old.steps + 1, old.allowed - 1, pause, anchor, drift)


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

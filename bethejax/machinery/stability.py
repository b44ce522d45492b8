"""Tell a stable fixed point from a saddle on which a symmetry holds the decoder.

A ferromagnet without fields starts on such a saddle, and never leaves it. So we put weak random
fields on each frame that has come to rest. If it gives way, we take them off, and see whether it
comes back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.bethe.soundness import is_sound
from bethejax.decoders import Decoder
from bethejax.kernels import Graph, moves, sign
from bethejax.machinery import convergence, states
from bethejax.machinery.convergence import Rest, Watcher
from bethejax.pytree import replace
from bethejax.sharding import vary_like

_PUSH = 3e-4
# The probe gets this many steps even under a lower limit, and needs no finer tolerance.
_LEAST_STEPS, _FINEST_TOLERANCE = 2000, 1e-7
# A frame has left if a mean has moved this far.
_AWAY = 5e-3


class _Runs(NamedTuple):
    first: Rest
    last: Rest
    moved: Array  # the largest gap between their means
    is_back: Array


def iterate(
    decoder: Decoder,
    watcher: Watcher,
    tolerance: Array,
    limit: int,
    graph: Graph,
    start: Rest,
    is_wanted: Array,
) -> Rest:
    """`convergence.iterate`, with its verdicts filled in. Frames stay where they came to rest."""
    # On average the push goes with the means, so that it turns no weakly ordered state over.
    push = np.random.default_rng(0).uniform(-_PUSH / 2, _PUSH, (len(graph.theta), 1))
    push = push.astype(graph.theta.dtype)

    def means(rest: Rest) -> Array:
        return jnp.tanh(states.plain_fields(decoder, graph, rest.state).bit)

    # One loop makes the run, the push and the way back, so that the decoder is compiled only once.
    def go_on(turn: Array, runs: _Runs) -> _Runs:
        is_first, is_pushed = turn == 0, turn == 1
        signs = sign(means(runs.first))  # A code over GF(q) has them for symbols, and not for bits.
        own = push * signs if len(signs) == len(push) else push
        theta = graph.theta + jnp.where(is_pushed, own, 0)
        is_open = jnp.where(is_first, is_wanted, runs.first.converged & ~runs.is_back)
        last = convergence.iterate(
            decoder,
            watcher,
            jnp.where(is_first, tolerance, jnp.maximum(tolerance, _FINEST_TOLERANCE)),
            is_open * jnp.where(is_first, limit, max(limit, _LEAST_STEPS)).astype(jnp.int32),
            replace(graph, theta=theta),
            runs.last,
        )
        first = moves.where(is_first, last, runs.first)
        moved = jnp.abs(means(last) - means(first)).max(0)
        # A slow decoder may still be on its way, and must then be nearer than under the push.
        is_nearer = (turn == 2) & (moved < jnp.maximum(runs.moved, _PUSH + 10 * tolerance))
        is_back = jnp.where(last.converged, moved <= _AWAY + 10 * tolerance, is_nearer)
        return _Runs(first, last, moved, ~is_first & (runs.is_back | is_back))

    zeros = jnp.zeros_like(graph.theta[0])
    runs = lax.fori_loop(0, 3, go_on, vary_like(_Runs(start, start, zeros, zeros > 0), zeros))
    fields = states.plain_fields(decoder, graph, runs.first.state)
    sound = is_sound(decoder.energy_in_use().tempered(graph), fields, decoder.needs().max_llr)
    return runs.first._replace(is_sound=sound, is_unstable=runs.first.converged & ~runs.is_back)

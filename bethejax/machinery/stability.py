"""Tell a stable fixed point from a saddle on which a symmetry holds the decoder.

A ferromagnet without fields starts on such a saddle, and never leaves it. So we push each frame
that has come to rest a little, in no particular direction, and see whether it comes back.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.bethe.soundness import is_sound
from bethejax.decoders import Decoder
from bethejax.kernels import Graph, moves
from bethejax.machinery import convergence, states
from bethejax.machinery.convergence import Rest
from bethejax.pytree import replace
from bethejax.sharding import vary_like

_PUSH, _PUSH_STEPS = 1e-3, 2
# The way back gets this many steps even under a lower limit, and needs no finer tolerance.
_LEAST_STEPS, _FINEST_TOLERANCE = 500, 1e-7
# A frame has left if a mean has moved this far.
_AWAY = 0.02


def iterate(
    decoder: Decoder, tolerance: Array, limit: int, graph: Graph, start: Rest, is_wanted: Array
) -> Rest:
    """`convergence.iterate`, with its verdicts filled in. Frames stay where they came to rest."""
    push = np.random.default_rng(0).uniform(-_PUSH / 2, _PUSH, (len(graph.theta), 1))
    pushed = graph.theta + push.astype(graph.theta.dtype)
    limits = jnp.array([limit, _PUSH_STEPS, max(limit, _LEAST_STEPS)], jnp.int32)
    loose = jnp.maximum(tolerance, _FINEST_TOLERANCE)

    # One loop makes the run, the push and the way back, so that the decoder is compiled only once.
    def go_on(turn: Array, runs: tuple[Rest, Rest]) -> tuple[Rest, Rest]:
        (first, last), is_first = runs, turn == 0
        own = replace(graph, theta=jnp.where(turn == 1, pushed, graph.theta))
        given = decoder, jnp.where(is_first, tolerance, loose), limits[turn], own, last
        last = convergence.iterate(*given, jnp.where(is_first, is_wanted, first.converged))
        return moves.where(is_first, last, first), last

    rest, back = lax.fori_loop(0, 3, go_on, vary_like((start, start), graph.theta))
    before, after = (states.plain_fields(decoder, graph, x.state) for x in (rest, back))
    is_back = (jnp.abs(jnp.tanh(after.bit) - jnp.tanh(before.bit)) <= _AWAY + 10 * tolerance).all(0)
    sound = is_sound(decoder.energy_in_use().tempered(graph), before, decoder.needs().max_llr)
    return rest._replace(is_sound=sound, is_unstable=rest.converged & ~is_back)

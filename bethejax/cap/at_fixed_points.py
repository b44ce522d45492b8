"""The guard for `fixed_point`: a frame that comes to rest on the cap goes on without it.

No codeword can judge such a frame, so we compare the means and G at the two points of rest.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from bethejax.bethe import residual
from bethejax.bethe.soundness import HARMLESS
from bethejax.cap import signs
from bethejax.decoders import Decoder
from bethejax.kernels import CERTAIN, Fields, Graph, moves
from bethejax.machinery import Batch, Rest, Run, cap_of, compiled, states, tiles
from bethejax.pytree import replace
from bethejax.sharding import vary_like


def guarded_rest(
    iterate: Callable[[Graph, Rest, Array], Rest], decoder: Decoder, graph: Graph, start: Rest
) -> tuple[Rest, Graph, Array]:
    """Apply `iterate(graph, start, is_wanted)` under the cap, and then where needed without it.

    Returns the end that counts, the graph with the cap under which it was reached, and `is_capped`.
    """
    cap, nobody = cap_of(decoder), jnp.zeros_like(start.converged)
    if decoder.needs().max_llr is None:
        return iterate(graph, start, ~nobody), graph, nobody
    energy, wide = decoder.energy_in_use(), _wide_cap(decoder, graph)
    zero = jnp.zeros_like(wide)

    def fields(rest: Rest, least_cap: Array) -> Fields:
        return states.plain_fields(decoder, replace(graph, least_cap=least_cap), rest.state)

    def is_on_cap(rest: Rest, least_cap: Array) -> Array:
        limit = jnp.minimum(jnp.maximum(cap, least_cap) / 2, CERTAIN)
        return jnp.abs(jnp.concatenate(fields(rest, least_cap))).max(0) >= limit

    # One loop makes both runs, so that the decoder is compiled only once.
    def go_on(turn: Array, runs: tuple[Rest, Rest]) -> tuple[Rest, Rest]:
        own = replace(graph, least_cap=jnp.where(turn == 0, zero, wide))
        return runs[1], iterate(own, runs[1], (turn == 0) | is_on_cap(runs[1], zero))

    tight, free = lax.fori_loop(0, 2, go_on, vary_like((start, start), zero))

    # A frame that decodes runs into any cap, which then costs each edge a weight of exp(-cap).
    # If the wide cap shows no larger change than that, the first run stands.
    is_finite = free.converged & ~is_on_cap(free, wide)
    inherent = jnp.where(is_finite, 0, 2 * jnp.exp(-cap))
    before, after = fields(tight, zero), fields(free, wide)
    moved = jnp.abs(jnp.tanh(before.bit) - jnp.tanh(after.bit)).max(0) - inherent
    rounding = 4 * jnp.finfo(zero.dtype).eps * jnp.abs(after.edge).sum(0)
    gap = jnp.abs(energy.lagrangian(graph, before) - energy.lagrangian(graph, after))
    is_changed = jnp.maximum(moved, gap - rounding - len(after.edge) * inherent) > HARMLESS
    is_changed |= free.is_sound & ~tight.is_sound
    is_inconsistent = residual(energy.tempered(graph), before) > HARMLESS + 4 * inherent
    is_harmed = is_on_cap(tight, zero) & jnp.where(
        free.converged, ~tight.converged | is_changed, tight.converged & is_inconsistent
    )

    is_taken = decoder.needs().adaptive_cap & (is_harmed | is_finite)
    is_capped = is_harmed & ~is_taken
    chosen = moves.where(is_taken, free, tight._replace(converged=tight.converged & ~is_capped))
    return chosen, replace(graph, least_cap=jnp.where(is_taken, wide, 0)), is_capped


def _wide_cap(decoder: Decoder, graph: Graph) -> Array:
    return 2 * jnp.maximum(sum_of_inputs(decoder, graph), cap_of(decoder))


def sum_of_inputs(decoder: Decoder, graph: Graph) -> Array:
    """On a tree no LLR exceeds the sum of all that is put in, by a potential and factors too."""
    energy = decoder.energy_in_use()
    felt = replace(energy.tempered(graph), theta=energy.theta(graph, jnp.zeros_like(graph.theta)))
    return signs.llr_sizes(felt).sum(0)


@compiled
def enough_cap_at_rest(run: Run, batch: Batch) -> Array:
    """For each frame, a cap that would do."""
    return _wide_cap(run.decoder, tiles.one_tile(batch))

"""The two passes of `decode`: all frames under the decoder's cap, then a few under a wide one.

The second pass runs on plain fields and is compiled only when a frame needs it, unless JAX hides
the frames. An adaptive cap takes its answers; a fixed one only learns what it has cost.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.cap import screening, signs
from bethejax.cap.screening import wanted_first
from bethejax.decoders.contract import Decoder
from bethejax.kernels.graph import Graph
from bethejax.kernels.odds import ODDS_LIMIT
from bethejax.linear_algebra import unbatched
from bethejax.machinery import batch as batches
from bethejax.machinery import tiles
from bethejax.machinery.batch import Batch, cap_of
from bethejax.machinery.compiling import widened
from bethejax.machinery.hardware import Tiling, make_plan
from bethejax.machinery.lanes import Outcome, Queue, advance, empty_pool, read
from bethejax.machinery.warm_starts import with_cold_retry
from bethejax.pytree import Frozen, is_traced, replace


class Decoded(Frozen):
    """What `decode` returns.

    Attributes:
        bits: the decisions, int8, shape (..., num_bits).
        llr: the posterior LLRs, shape (..., num_bits).
        is_codeword: whether the bits satisfy every check, shape (...).
        steps: outer steps taken, at least 1, shape (...).
        is_capped: whether a larger `max_llr` finds a likelier codeword, shape (...).
    """

    bits: Array
    llr: Array
    is_codeword: Array
    steps: Array
    is_capped: Array = None  # type: ignore[assignment]


def run(
    use_odds: bool | None, tiling: Tiling | None, decoder: Decoder, batch: Batch, max_steps: Any
) -> Decoded:
    """Decode a batch of any shape, on the devices where it lies."""
    return batches.spread(_run_here, (use_odds, tiling), (decoder, max_steps), batch)


def _run_here(
    use_odds: bool | None, tiling: Tiling | None, shared: tuple[Decoder, Any], batch: Batch
) -> Decoded:
    run = functools.partial(_both_passes, use_odds, tiling, *shared)
    return with_cold_retry(run, shared[0], batch)


def _both_passes(
    use_odds: bool | None, tiling: Tiling | None, decoder: Decoder, max_steps: Any, batch: Batch
) -> Decoded:
    cap = cap_of(decoder)
    is_long = batch.llr.size > screening.SMALL and not is_traced((decoder, max_steps, batch))
    first_pass = widened(_first_pass, (0, 1)) if is_long else _first_pass
    if cap is None or 0 in batch.shape:
        return first_pass(use_odds, tiling, decoder, batch, max_steps, None)[0]
    if batch.llr.size > screening.SMALL:
        batch = replace(batch, llr=jax.device_put(batch.llr))  # once, for both programs
    look = screening.first_look(batch, cap.max_llr)
    is_faint = look.is_faint & (use_odds is not False)
    is_skipped = is_faint | (look.is_beyond & cap.adaptive_cap)
    is_wanted = ~is_skipped if is_traced(is_skipped) or np.count_nonzero(is_skipped) else None
    result, is_stuck = first_pass(use_odds, tiling, decoder, batch, max_steps, is_wanted)
    is_stuck = screening.on_host(is_stuck) & ~look.is_beyond & ~is_faint
    is_wanted = screening.suspects(batch, cap.max_llr, look, is_stuck)
    flags = is_wanted | look.is_beyond | is_faint, is_skipped, is_faint
    again = functools.partial(_second_pass, tiling, decoder, batch, max_steps, result, *flags)
    return screening.if_any(flags[0], again, result)


@functools.partial(jax.jit, static_argnums=(0, 1))
@unbatched
def _first_pass(
    use_odds: bool | None,
    tiling: Tiling | None,
    decoder: Decoder,
    batch: Batch,
    max_steps: Array,
    is_wanted: Array | None,
) -> tuple[Decoded, Array]:
    shape, batch = batch.shape, batch.flat()
    decoder = batches.cast(decoder, batch.llr.dtype)
    if len(batch.llr) == 0:
        nobody = jnp.zeros(0, bool)
        empty = Decoded(batch.llr.astype(jnp.int8), batch.llr, nobody, nobody.astype("i4"), nobody)
        return batches.unflatten(empty, shape), nobody

    def one_pass(use_odds: bool) -> Decoded:
        form = tiles.form_for(decoder, use_odds)
        return _decode_rows(decoder, batch, form, None, is_wanted, max_steps, tiling)

    if use_odds is None:
        fits = cap_of(decoder).max_llr <= ODDS_LIMIT
        result = lax.cond(fits, lambda: one_pass(True), lambda: one_pass(False))
    else:
        result = one_pass(use_odds)
    # By its steps, since OSD finds a codeword for a frame that is stuck as well.
    return batches.unflatten(result, shape), result.steps >= max_steps


@functools.partial(jax.jit, static_argnums=0)
@unbatched
def _second_pass(
    tiling: Tiling | None,
    decoder: Decoder,
    batch: Batch,
    max_steps: Array,
    first: Decoded,
    is_wanted: Array,
    is_skipped: Array,
    is_faint: Array,
) -> Decoded:
    shape, batch = batch.shape, batch.flat()
    first = batches.flatten(first, shape, len(shape))
    decoder = batches.cast(decoder, batch.llr.dtype)
    cap = cap_of(decoder)
    form, graph = tiles.form_for(decoder), tiles.frames_last(tiles.to_rows(batch))
    least_cap = jnp.where(is_faint, 0, signs.wide_cap(graph))
    wide = _decode_rows(decoder, batch, form, least_cap, is_wanted, max_steps, tiling)
    wide = replace(wide, llr=jnp.clip(wide.llr, -cap.max_llr, cap.max_llr))

    order = batch.code.layout.bit_order
    runs = [(tiles.sort(x.bits, order).T == 1, x.is_codeword) for x in (first, wide)]
    is_better = is_wanted & signs.is_improved(decoder, graph, *runs)
    is_taken = is_skipped | (is_better & cap.adaptive_cap)
    return batches.unflatten(screening.choose(first, wide, is_better, is_taken), shape)


def _decode_rows(
    decoder: Decoder,
    batch: Batch,
    form: tiles.Form,
    least_cap: Array | None,
    is_wanted: Array | None,
    max_steps: Array,
    tiling: Tiling | None,
) -> Decoded:
    """Decode the wanted frames, by default all. The results of the others mean nothing.

    A frame is converted as it enters a lane and as it leaves, while it is in the cache.
    """
    num_frames = len(batch.llr)
    plan = make_plan(tiling, batch.code.num_edges, num_frames)
    order, count = (None, jnp.int32(num_frames)) if is_wanted is None else wanted_first(is_wanted)

    def rows_of(batch: Batch, least_cap: Array | None, numbers: Array) -> tuple[Graph, Any]:
        return replace(tiles.to_rows(batch, form), least_cap=least_cap), numbers

    def load(rows: Array) -> tuple[Graph, Any]:
        take = functools.partial(read, index=rows, axis=0)
        return rows_of(batch.map(take), take(least_cap), rows)

    def report(outcome: Outcome) -> Decoded:
        own = batch.map(functools.partial(read, index=outcome.cargo, axis=0))
        bit_order, is_valid = own.code.layout.bit_order, own.is_valid(outcome.fields)
        return Decoded(
            tiles.unsort(outcome.bits, bit_order).astype(jnp.int8),
            batches.blank_invalid(2 * tiles.unsort(outcome.fields, bit_order), is_valid),
            outcome.is_codeword & is_valid,
            outcome.steps,
        )

    queue = Queue(*rows_of(batch, least_cap, jnp.arange(num_frames, dtype=jnp.int32)), count, order)
    pool = empty_pool(decoder, queue, plan.lanes, jnp)
    done = advance(decoder, pool, queue, 0, report, plan, max_steps, drain=True, load=load).reports
    return replace(done, is_capped=jnp.zeros_like(done.is_codeword))

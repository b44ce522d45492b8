"""Run a fixed number of steps, differentiably."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bethejax.bethe.energy import residual
from bethejax.cap import screening, signs
from bethejax.codes.code import Code
from bethejax.codes.constructions.spin_models import SpinModel
from bethejax.decoders.contract import Decoder
from bethejax.errors import whole_number
from bethejax.kernels.fields import Fields
from bethejax.kernels.graph import Graph
from bethejax.kernels.odds import clip, is_negative
from bethejax.linear_algebra import unbatched
from bethejax.machinery import batch as batches
from bethejax.machinery import states, tiles
from bethejax.machinery.batch import Batch, cap_of
from bethejax.machinery.hardware import Tiling, for_decoder, make_plan
from bethejax.pytree import Frozen, is_traced, moving_leaves, replace, with_leaves

# Up to this many steps, reverse mode keeps the state of each. Beyond, about twice the square root.
_SHORT_LOOP = 64


class Trace(Frozen):
    """What `unroll` returns. The four diagnostics have shape (..., steps), if asked for.

    Attributes:
        llr: posterior LLRs after each step, shape (..., steps, num_bits).
        fields: the fields after the last step.
        free_energy: F.
        lagrangian: G.
        residual: the largest gap between a bit's mean and a check's mean for that bit.
        unsatisfied: the number of checks that the hard decisions violate.
        is_capped: whether `max_llr` keeps the frame from a codeword, shape (...). Under `jit`,
            `vmap` or `grad`, whether it may.
    """

    llr: Array
    fields: Fields
    free_energy: Array | None = None
    lagrangian: Array | None = None
    residual: Array | None = None
    unsatisfied: Array | None = None
    is_capped: Array = None  # type: ignore[assignment]


class _Options(NamedTuple):
    steps: int
    diagnostics: bool
    last_only: bool
    tiling: Tiling | None


class _Ending(NamedTuple):
    """How a run left each frame."""

    is_codeword: Array
    is_stuck: Array


def unroll(
    decoder: Decoder,
    code: Code | SpinModel,
    llr: ArrayLike | None = None,
    steps: int | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    start: Fields[Array] | None = None,
    data: Any = None,
    diagnostics: bool = False,
    last_only: bool = False,
    tiling: Tiling | None = None,
) -> Trace:
    """Take `steps` outer steps in a `lax.scan`, with no early stop.

    Differentiable to any order in `llr`, `check_llr` and the decoder's numbers. `diagnostics` also
    records F, G, the residual and the unsatisfied checks. `last_only` records the last step alone,
    so that the axis of steps has length 1. The other arguments are those of `decode`.

    >>> bj.unroll(bj.BL(), bj.hamming(3), jnp.ones((5, 7)), steps=20).llr.shape
    (5, 20, 7)
    """
    if isinstance(code, SpinModel) and steps is None:
        llr, steps = None, llr  # type: ignore[assignment]
    batch = batches.make_batch(code, llr, syndrome, check_llr, start, data)
    options = _Options(whole_number("steps", steps), diagnostics, last_only, tiling)
    batch = batches.with_decoder(batch, decoder)
    options = options._replace(tiling=for_decoder(tiling, decoder))
    use_odds = bool(batches.odds_suffice(decoder, batch.code, batch.llr.dtype, batch.is_soft))
    trace = batches.spread(_unroll_here, (options, use_odds), decoder, batch)
    screening.warn_of_cap(decoder, trace.is_capped, lambda: screening.enough_cap(batch))
    return trace


def unroll_batch(decoder: Decoder, batch: Batch, steps: int) -> Trace:
    """`unroll` for frames that we made ourselves."""
    use_odds = bool(batches.odds_suffice(decoder, batch.code, batch.llr.dtype))
    return _unroll_here(_Options(steps, False, False, None), use_odds, decoder, batch)


def _unroll_here(options: _Options, use_odds: bool, decoder: Decoder, batch: Batch) -> Trace:
    cap = cap_of(decoder)
    if cap is None or 0 in batch.shape:
        return _unroll(decoder, batch, None, use_odds, options)[0]

    look = screening.first_look(batch, cap.max_llr)
    is_wide = look.is_beyond & cap.adaptive_cap
    is_spoilt = (is_wide | look.is_faint) & use_odds
    # Reverse mode would pay for both branches of a choice of arithmetic, so traced frames get none.
    if not is_traced(is_spoilt) and is_spoilt.any():
        use_odds, is_spoilt = False, np.zeros_like(is_spoilt)
    is_wide = None if use_odds or cap.adaptive_cap is False else is_wide
    trace, ending = _unroll(decoder, batch, is_wide, use_odds, options)

    is_stuck = screening.on_host(ending.is_stuck)
    is_stuck = is_stuck if is_wide is None else is_stuck & ~is_wide
    is_suspect = screening.suspects(batch, cap.max_llr, look, is_stuck)
    if is_traced((trace, is_suspect)):
        return replace(trace, is_capped=jnp.asarray(is_spoilt | is_suspect).reshape(batch.shape))
    if is_suspect.any():
        trace = _unroll_again(decoder, batch, trace, ending, is_suspect, options)
    return trace


@functools.partial(jax.jit, static_argnums=5)
def _unroll_again(
    decoder: Decoder,
    batch: Batch,
    first: Trace,
    ending: _Ending,
    is_suspect: Array,
    options: _Options,
) -> Trace:
    """Put the suspicions to the test with a wide cap, as the second pass of `decode` does."""
    shape, batch = batch.shape, batch.flat()
    first = batches.flatten(first, shape, len(shape))
    cap = cap_of(decoder := batches.cast(decoder, batch.llr.dtype))
    wide, end = _unroll(decoder, batch, is_suspect, False, options)
    bits = (
        tiles.sort(trace.llr[:, -1], batch.code.layout.bit_order).T < 0 for trace in (first, wide)
    )
    runs = zip(bits, (ending.is_codeword, end.is_codeword), strict=True)
    graph = tiles.frames_last(tiles.to_rows(batch))
    is_better = is_suspect & signs.is_improved(decoder, graph, *runs)
    chosen = screening.choose(first, wide, is_better, is_better & cap.adaptive_cap)
    return batches.unflatten(chosen, shape)


@functools.partial(jax.jit, static_argnums=(3, 4))
@unbatched
def _unroll(
    decoder: Decoder, batch: Batch, is_wide: Array | None, use_odds: bool, options: _Options
) -> tuple[Trace, _Ending]:
    form = tiles.form_for(decoder, use_odds)

    def rows(batch: Batch) -> Graph:
        return tiles.to_rows(batch, form)

    def smooth_rows(batch: Batch) -> Graph:
        # The derivative of a bit's odds can overflow, so under autodiff bits keep plain fields.
        # A layered schedule works on the bits all the time, and so does without odds.
        return replace(tiles.to_rows(batch, form._replace(odds=not form.layers)), theta_odds=None)

    run: Any = functools.partial(_unroll_flat, rows, options)
    if use_odds:
        run = jax.custom_jvp(run)
        smooth = functools.partial(_unroll_flat, smooth_rows, options)
        run.defjvp(functools.partial(_jvp_of_moving, smooth), symbolic_zeros=True)
    trace, ending = run(batches.cast(decoder, batch.llr.dtype), batch.flat(), is_wide)
    return batches.unflatten(trace, batch.shape), ending


def _jvp_of_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` that spends nothing on the arguments that stand still."""
    leaves = jax.tree.leaves(primals)
    moving = moving_leaves(tangents)

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*with_leaves(primals, values))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))


def _unroll_flat(
    make_rows: Callable[[Batch], Graph],
    options: _Options,
    decoder: Decoder,
    batch: Batch,
    is_wide: Array | None,
) -> tuple[Trace, _Ending]:
    steps, diagnostics, last_only, tiling = options
    cap, rows = cap_of(decoder), make_rows(batch)
    if is_wide is not None:
        wide_cap = signs.wide_cap(tiles.frames_last(lax.stop_gradient(rows)))
        rows = replace(rows, least_cap=jnp.where(is_wide, wide_cap, 0))

    def one_tile(graph: Graph) -> tuple[Trace, Array, Array]:
        graph = replace(graph, max_steps=steps)

        def record(state: Any) -> dict[str, Array]:
            fields = states.plain_fields(decoder, graph, state)
            bit = decoder.decide(graph, state).field
            if cap is not None and graph.least_cap is not None:
                bit = clip(bit, cap.max_llr)
            if not diagnostics:
                return {"llr": 2 * bit}
            energy = decoder.energy_in_use()
            violated = energy.tempered(graph).unsatisfied(is_negative(fields.bit), fields.edge)
            return {
                "llr": 2 * bit,
                "free_energy": energy.free_energy(graph, fields),
                "lagrangian": energy.lagrangian(graph, fields),
                "residual": residual(energy.tempered(graph), fields),
                "unsatisfied": violated.sum(0, dtype=jnp.int32),
            }

        def step(state: Any, index: Array) -> tuple[Any, Any]:
            state = states.step(decoder, graph, state, index[None])
            return state, None if last_only else record(state)

        state, records = _checkpointed_scan(step, states.begin(decoder, graph), steps)
        if last_only:
            records = {name: value[None] for name, value in record(state).items()}
        fields = states.plain_fields(decoder, graph, state)
        _, _, is_codeword, is_done = decoder.decide(graph, state)
        trace = Trace(fields=fields, is_capped=jnp.zeros_like(is_done), **records)
        return trace, is_codeword, ~is_done

    lanes = make_plan(tiling, batch.code.num_edges).lanes
    trace, *verdicts = tiles.map_tiles(one_tile, lanes, rows)
    trace = replace(
        trace,
        llr=tiles.unsort(trace.llr, batch.code.layout.bit_order),
        fields=tiles.unsort_fields(trace.fields, batch.code),
    )
    return batches.blank_invalid(trace, batch.is_valid()), _Ending(*verdicts)


def _checkpointed_scan(step: Callable[..., Any], state: Any, steps: int) -> tuple[Any, Any]:
    """`lax.scan` over the step numbers that, in reverse mode, recomputes instead of storing."""
    step = jax.checkpoint(step, prevent_cse=False)
    indices = jnp.arange(steps, dtype=jnp.int32)
    if steps <= _SHORT_LOOP:
        return lax.scan(step, state, indices)
    root = math.isqrt(steps)
    size = next((size for size in range(root, root // 2, -1) if steps % size == 0), root)
    whole = steps // size * size
    segment = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
    state, records = lax.scan(segment, state, indices[:whole].reshape(-1, size))
    records = jax.tree.map(lambda leaf: leaf.reshape(whole, *leaf.shape[2:]), records)
    if whole < steps:
        state, rest = lax.scan(step, state, indices[whole:])
        records = jax.tree.map(lambda *parts: jnp.concatenate(parts), records, rest)
    return state, records

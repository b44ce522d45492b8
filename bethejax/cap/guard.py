"""Wrap a driver so that the cap decides no frame in silence: look, run, rerun, choose."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import EitherArray, PyTree
from bethejax.cap import screening, signs, with_factors, with_values
from bethejax.decoders import Decoder
from bethejax.errors import CapWarning, warn
from bethejax.kernels import clip
from bethejax.machinery import FEW_LLRS, Batch, compiled, if_any, on_host, select, tiles
from bethejax.machinery.runs import Attempt, Driver, Run, on_each_device, wrapper
from bethejax.pytree import is_traced, replace

Loop = Callable[..., Attempt]


@wrapper
def guarded(loop: Loop, run: Run, batch: Batch) -> PyTree:
    """Run `loop`, and run it again under a wide cap for the doubtful frames.

    The second run is compiled only once a frame needs it, unless JAX hides the frames.
    """
    cap = run.decoder.needs()
    if cap.max_llr is None or 0 in batch.shape:
        return loop(run, batch).result
    if batch.llr.size > FEW_LLRS:  # Several programs read them, so we copy them just once.
        batch = replace(batch, llr=jax.device_put(batch.llr))

    look = screening.first_look(batch, cap.max_llr)
    first, is_put_off, is_judged = _run_first(loop, run, batch, look)
    is_stuck = on_host(first.is_stuck) & ~is_judged
    is_doubtful = is_put_off | screening.suspects(batch, cap.max_llr, look, is_stuck)
    if room := _special(run.decoder):
        given = run.decoder, batch, first.word[0], is_stuck
        is_doubtful |= on_host(room.suspects(*given)) & ~is_judged
    if run.stops_early:  # Such a frame may have stopped early, at a wrong codeword.
        is_doubtful |= look.is_beyond
    elif is_traced((first, is_doubtful)):
        # Reverse mode would pay for a second run even if no frame needed it, so we only flag.
        return replace(first.result, is_capped=jnp.asarray(is_doubtful))

    def rerun() -> PyTree:
        second = _run_wide(loop, run, batch.only(is_doubtful), is_doubtful & ~look.is_faint)
        return _choose(run.decoder, batch, first, second, is_doubtful, is_put_off)

    return if_any(is_doubtful, rerun, first.result)


def _special(decoder: Decoder) -> ModuleType | None:
    """The module with the `suspects`, `wide_cap` and `judge` for what is no plain binary code."""
    return next((x for x in (with_values, with_factors) if x.applies_to(decoder)), None)


def _run_first(
    loop: Loop, run: Run, batch: Batch, look: screening.Look
) -> tuple[Attempt, EitherArray, EitherArray]:
    """The first run, the frames that it leaves to the second, and those that need no more tests.

    The look may show that the usual run cannot serve a frame. A loop that stops early skips it.
    Any other would pay twice for all frames, so it runs wide at once where it can.
    """
    cap = run.decoder.needs()
    is_unfit = look.rules_out(cap, run.use_odds is not False)
    if run.stops_early:
        return loop(run, batch.only(~is_unfit)), is_unfit, is_unfit | look.is_beyond
    cannot_widen = is_traced(is_unfit) if run.use_odds else cap.adaptive_cap is False
    if run.use_odds is None:
        cannot_widen, loop = False, functools.partial(_with_odds_open, loop, look.is_faint)
    if cannot_widen or not (is_traced(is_unfit) or is_unfit.any()):
        return loop(run, batch), is_unfit, is_unfit
    is_wide = look.is_beyond & cap.adaptive_cap
    return _run_wide(loop, run, batch, is_wide), np.zeros(batch.shape, bool), is_wide


def _with_odds_open(loop: Loop, is_faint: EitherArray, run: Run, batch: Batch) -> Attempt:
    """Leave the arithmetic to the loop, which takes plain fields if any frame has its own cap."""
    if batch.least_cap is not None:
        token = np.finfo(np.float32).tiny * is_faint  # It is too small to widen anything.
        batch = replace(batch, least_cap=jnp.maximum(batch.least_cap, token))
    return loop(replace(run, use_odds=None), batch)


def _run_wide(loop: Loop, run: Run, batch: Batch, is_wide: EitherArray) -> Attempt:
    """Run on plain fields, with a wide cap for these frames. The LLRs stay within `max_llr`."""
    least_cap = lax.stop_gradient(jnp.where(is_wide, enough_cap(run, batch), 0))
    attempt = loop(replace(run, use_odds=False), replace(batch, least_cap=least_cap))
    if not run.stops_early:  # Such a loop limits its many records itself, which saves a pass.
        return attempt
    llr = _within(attempt.result.llr, run.decoder.needs().max_llr)
    return attempt._replace(result=replace(attempt.result, llr=llr))


@compiled
def _wide_cap(_: None, batch: Batch) -> Array:
    return signs.wide_cap(tiles.one_tile(lax.stop_gradient(batch)))


@jax.jit
def _within(llr: Array, max_llr: Array) -> Array:
    return 2 * clip(llr / 2, jnp.asarray(max_llr, llr.dtype))


@compiled
def _choose(
    decoder: Decoder, batch: Batch, first: Attempt, wide: Attempt, doubts: Array, is_put_off: Array
) -> PyTree:
    """An adaptive cap takes the better answers of the wide run, and a fixed one flags them."""
    graph = tiles.one_tile(batch)
    if room := _special(decoder):
        is_better, is_open = room.judge(decoder, graph, first, wide)
    else:
        old, new = ((graph.sort_bits(bits.T), flag) for bits, flag in (first.word, wide.word))
        is_better, is_open = signs.is_improved(decoder, graph, old, new), jnp.array(False)
    is_taken = is_put_off | (doubts & is_better & decoder.needs().adaptive_cap)
    is_capped = doubts & (is_open | (is_better & ~is_taken))
    return replace(select(is_taken, wide.result, first.result), is_capped=is_capped)


def enough_cap(run: Run | None, batch: Batch) -> Array:
    """For each frame, a cap that would do."""
    if run is not None and (room := _special(run.decoder)):
        return room.wide_cap(run.decoder, batch)
    return _wide_cap(None, batch.bare())


@wrapper
def warns_of_cap(driver: Driver, run: Run, batch: Batch, enough: Driver = enough_cap) -> PyTree:
    """Warn once for a batch in which the driver has flagged frames, unless JAX hides its values."""
    result, cap = driver(run, batch), run.decoder.needs().max_llr
    if cap is None or is_traced(result.is_capped):
        return result
    flags = np.asarray(result.is_capped)
    if not flags.any() or is_traced((cap, sizes := on_each_device(enough)(run, batch))):
        return result
    which = f"{flags.sum()} of {flags.size} frames, which are marked in `is_capped`"
    if run.decoder.needs().adaptive_cap:
        cause = f"a conflict beyond the cap did not come to rest in {which}"
        warn(f"{cause}. Try more steps, damping or float64.", CapWarning)
    else:
        way_out = advice(np.asarray(sizes)[flags].max())
        warn(f"max_llr={float(cap):g} is too small for {which}. {way_out}", CapWarning)
    return result


def advice(enough: float) -> str:
    """The way out, with `enough` rounded up to two digits."""
    unit = 10 ** (np.floor(np.log10(max(enough, 1e-30))) - 1)
    return f"Use max_llr={np.ceil(enough / unit) * unit:g}, or adaptive_cap=True."

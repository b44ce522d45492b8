"""Find the fastest tiling on the device at hand."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from collections.abc import Iterable
from typing import Any

import jax
from jax.typing import ArrayLike

from bethejax.codes import Code
from bethejax.decoders import Decoder
from bethejax.drivers.decode import decode
from bethejax.errors import InputError
from bethejax.machinery import Tiling, for_decoder, make_plan
from bethejax.machinery import batch as batches
from bethejax.pytree import is_traced

_ROUNDS = 3


def best_tiling(
    decoder: Decoder,
    code: Code,
    llr: ArrayLike,
    max_steps: int = 100,
    *,
    candidates: Iterable[Tiling] | None = None,
    **options: Any,
) -> Tiling:
    """Time `decode` under a few tilings and return the fastest, for `decode` and `sweep` to take.

    `llr` should be typical frames, and several times as many as the lanes to be tried. Each
    candidate is compiled, and then all take turns. By default they lie around our own guess,
    and are timed on the XLA engine, since the native one has no lanes to choose. `options` go to
    `decode`.
    """
    batch = batches.make_batch(code, llr, options.get("syndrome"), quiet=True)
    batches.check_decoder(decoder, batch.code)
    if is_traced((decoder, batch)):
        raise InputError("best_tiling reads a clock: call it outside jit, vmap and grad")
    engine: Any = {} if candidates is not None else {"engine": "xla"}
    if candidates is None:
        candidates = around_our_guess(decoder, batch.code.num_edges, math.prod(batch.shape))
    seconds = dict.fromkeys(candidates, math.inf)
    if not seconds or not all(isinstance(tiling, Tiling) for tiling in seconds):
        raise InputError("candidates must be one or more Tiling")
    run = functools.partial(decode, decoder, code, llr, max_steps, **options)
    for round_ in range(_ROUNDS + 1):
        for tiling in seconds:
            began = time.perf_counter()
            jax.block_until_ready(run(tiling=dataclasses.replace(tiling, **engine)))
            if round_:  # the first compiles
                seconds[tiling] = min(seconds[tiling], time.perf_counter() - began)
    return min(seconds, key=seconds.__getitem__)


def around_our_guess(decoder: Decoder, num_edges: int, num_frames: int) -> list[Tiling]:
    """A few tilings, of which the first is the default."""
    plan = make_plan(for_decoder(None, decoder), num_edges, num_frames)
    factors = (1, 0.5, 2, 4) if plan.swap == 1 else (1, 1 / 16, 1 / 4, 2)
    widths = (max(min(int(plan.lanes * factor), num_frames), 1) for factor in factors)
    bursts = [Tiling(plan.lanes, burst=burst) for burst in (1, 2, 8) if plan.burst > 1]
    return [*map(Tiling, widths), *bursts]

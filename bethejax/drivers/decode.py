"""Decode with early stopping."""

from __future__ import annotations

import concurrent.futures
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bethejax.cap import guard, screening
from bethejax.cap.guard import Decoded
from bethejax.codes.code import Code
from bethejax.codes.constructions.spin_models import SpinModel
from bethejax.decoders.contract import Decoder
from bethejax.errors import whole_number
from bethejax.kernels.fields import Fields
from bethejax.machinery import batch as batches
from bethejax.machinery.batch import Batch
from bethejax.machinery.compiling import is_staged
from bethejax.machinery.hardware import Tiling, for_decoder, make_plan
from bethejax.machinery.jax_rules import transformable
from bethejax.pytree import is_key, is_traced

# Threads pay once each has this many edges to decode.
_EDGES_FOR_A_THREAD = 2**19
_SHARES_IN_A_TURN = 16


def decode(
    decoder: Decoder,
    code: Code | SpinModel,
    llr: ArrayLike | None = None,
    max_steps: int = 100,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    start: Fields[Array] | None = None,
    data: Any = None,
    tiling: Tiling | None = None,
) -> Decoded:
    """Run each frame until its first codeword, or for `max_steps`. For gradients use `unroll`.

    Args:
        decoder: the update rule.
        code: one code, or a batch of them from `vmap`; or a spin model, in place of `llr` too.
        llr: log P(0)/P(1), shape (..., num_bits).
        max_steps: the limit on outer steps.
        syndrome: look for H @ bits = syndrome; shape (..., num_checks).
        check_llr: make the checks soft. The LLR that each has its wanted parity, shape
            (..., num_checks); inf is a hard check.
        start: fields to start from, such as those of `unroll` or `fixed_point` on other LLRs.
            The decoder's count of steps starts again. If the answer goes far against the new LLRs,
            a cold start is tried too, and the likelier codeword is returned.
        data: side information for the decoder: a pytree whose arrays start with the batch shape.
        tiling: overrides for how frames share the hardware.

    Under `jit`, a frame with a NaN comes back with NaN LLRs and `is_codeword` false. Where a fixed
    `max_llr` costs frames their codeword, they are marked in `is_capped`, with a `CapWarning`.

    >>> result = bj.decode(bj.BP(), bj.hamming(3), jnp.array([3.0, -1, 3, 3, 3, 3, 3]))
    >>> result.bits.tolist(), bool(result.is_codeword)
    ([0, 0, 0, 0, 0, 0, 0], True)
    """
    batch = batches.make_batch(code, llr, syndrome, check_llr, start, data)
    batch = batches.with_decoder(batch, decoder)
    if not is_traced(max_steps):
        max_steps = whole_number("max_steps", np.asarray(max_steps).item())
    tiling = for_decoder(tiling, decoder)
    use_odds = batches.odds_suffice(decoder, batch.code, batch.llr.dtype, batch.is_soft)
    if is_traced((decoder, batch, max_steps)):
        return transformable(use_odds, tiling)(decoder, batch, max_steps)

    result = _run_in_threads(use_odds, tiling, decoder, batch, max_steps)
    if decoder.needs().adaptive_cap is not True:
        screening.warn_of_cap(decoder, result.is_capped, lambda: screening.enough_cap(batch))
    return result


def _run_in_threads(
    use_odds: bool | None, tiling: Tiling | None, decoder: Decoder, batch: Batch, max_steps: int
) -> Decoded:
    run = functools.partial(guard.run, use_odds, tiling)
    num_frames = math.prod(batch.shape)
    if (shares := num_frames * batch.code.num_edges // _EDGES_FOR_A_THREAD) < 2:
        return run(decoder, batch, max_steps)
    plan = make_plan(tiling, batch.code.num_edges)
    threads = min(plan.threads, shares, num_frames // plan.lanes)
    is_placed = any(
        getattr(x, "committed", False) and x.devices() != {jax.devices()[0]}
        for x in jax.tree.leaves(batch)
    )
    if threads < 2 or is_placed or is_staged():  # only this thread can record a call
        return run(decoder, batch, max_steps)

    # Several shares for each thread, whose memory the next one can use again.
    turns = int(np.clip(shares // threads // _SHARES_IN_A_TURN, 1, 16))
    size = -(-num_frames // (threads * turns))
    flat, is_x64 = batch.flat(), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    flat = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), flat)

    rows, flags = (num_frames, batch.code.num_bits), (num_frames,)
    kinds = (rows, "i1"), (rows, batch.llr.dtype), (flags, "?"), (flags, "i4"), (flags, "?")
    joined = Decoded(*(_aligned(*kind) for kind in kinds))

    def run_share(start: int) -> None:
        with jax.enable_x64(is_x64):
            # The last share overlaps the one before, so that all have one shape.
            first = min(start, num_frames - size)
            share = run(decoder, flat.take(slice(first, first + size)), max_steps)
        for whole, part in zip(*map(jax.tree.leaves, (joined, share)), strict=True):
            whole[start : first + size] = np.asarray(part)[start - first :]

    with concurrent.futures.ThreadPoolExecutor(threads) as executor:
        list(executor.map(run_share, range(0, num_frames, size)))
    return jax.device_put(batches.unflatten(joined, batch.shape))


def _aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """An empty array that JAX can take over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)

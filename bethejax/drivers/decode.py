"""Decode with early stopping."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bethejax.aliases import SideInformation
from bethejax.arguments import float_rows, refuse_nans
from bethejax.cap.guard import guarded, warns_of_cap
from bethejax.codes import Code, SpinModel
from bethejax.decoders import Decoder
from bethejax.drivers.lone_frames import decode_lone
from bethejax.engines.choice import explanation, loop, on_all_cores, with_engine
from bethejax.engines.decoding import Decoded, Decoding
from bethejax.errors import InputError, whole_number
from bethejax.kernels import Fields
from bethejax.machinery import FEW_LLRS, Batch, Tiling, make_batch
from bethejax.machinery.jax_rules import transformable
from bethejax.machinery.runs import Attempt, on_each_device
from bethejax.machinery.warm_starts import with_cold_retry
from bethejax.pytree import is_traced, replace
from bethejax.values import FactorModel, presented


def decode(
    decoder: Decoder,
    code: Code | SpinModel | FactorModel,
    llr: ArrayLike | None = None,
    max_steps: int = 100,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    start: Fields[Array] | None = None,
    data: SideInformation = None,
    tiling: Tiling | None = None,
) -> Decoded:
    """Run each frame until its first codeword, or for `max_steps`. For gradients use `unroll`.

    A model without checks, of factors or spins, is run until its beliefs rest.

    Args:
        decoder: the update rule.
        code: one code, or a batch of them from `vmap`; or a model, in place of `llr` too.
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
    is_plain = syndrome is None and check_llr is None and start is None and data is None
    if is_plain and (result := decode_lone(decoder, code, llr, max_steps, tiling)):
        return result
    batch = make_batch(code, llr, syndrome, check_llr, start, data, read_llr=float_rows)
    if not is_traced(max_steps):
        max_steps = whole_number("max_steps", np.asarray(max_steps).item())
    whole = batch.code
    run, batch = with_engine(*Decoding.checked(decoder, batch, tiling, max_steps))
    given = llr if isinstance(llr, Array) else batch.llr  # Under `jit`, a cast would hide it.
    if run.native is None or batch.llr.size <= FEW_LLRS:
        refuse_nans("llr", given)
        return presented(_decode(run, batch), whole, batch.llr)
    # A search for NaNs would take a fifth of a kernel's time, and no codeword comes from one.
    result = _decode(run, batch)
    if is_traced(result.is_codeword) or not np.asarray(result.is_codeword).all():
        refuse_nans("llr", given)
    return result


def explain(
    decoder: Decoder,
    code: Code | SpinModel | FactorModel,
    llr: ArrayLike | None = None,
    **options: Any,
) -> str:
    """Say which engine `decode` would run, what the lanes of its vectors hold, and why.

    The arguments are those of `decode`. Without `llr`, we assume many frames in float32.

    >>> print(bj.explain(bj.BP(), bj.hamming(3), tiling=bj.Tiling(engine="xla")))
    The XLA engine runs, because it was asked for.
    """
    rows = {name: options.pop(name, None) for name in ("syndrome", "check_llr", "start", "data")}
    if unknown := options.keys() - {"max_steps", "tiling"}:
        raise InputError(f"decode has no argument {min(unknown)!r}")
    is_assumed = llr is None and isinstance(code, Code)
    llr = np.zeros(code.num_bits, np.float32) if is_assumed else llr  # type: ignore[union-attr]
    batch = make_batch(code, llr, **rows, quiet=True)
    if is_assumed and not batch.shape and batch.data is None:
        batch = replace(batch, llr=jax.ShapeDtypeStruct((64, *batch.llr.shape), np.float32))
    return explanation(*Decoding.checked(decoder, batch, options.get("tiling"), 100))


# Each wrapper adds one thing to the loop. docs/architecture.md goes through them.
decode_here = with_cold_retry(guarded(loop))
_decode = warns_of_cap(transformable(on_all_cores(on_each_device(decode_here))))


def decode_for_counting(run: Decoding, batch: Batch) -> Decoded:
    """On this thread. Under a fixed cap the guard could only flag frames, so we do without it."""
    return decode_here(run, batch) if run.decoder.needs().adaptive_cap else loop(run, batch).result


def decode_cut_short(run: Decoding, batch: Batch) -> Decoded:
    """For the frames that a higher limit would not change. The others report `max_steps`.

    The guard on the cap may make two attempts. If either is cut short, its choice is void.
    """
    is_cut = np.zeros(batch.shape, bool)

    def noting_cuts(run: Decoding, batch: Batch) -> Attempt:
        attempt = loop(run, batch)
        is_cut[np.asarray(attempt.is_stuck)] = True
        return attempt._replace(is_stuck=np.zeros_like(is_cut))  # type: ignore[arg-type]

    result = guarded(noting_cuts)(run, batch)
    return replace(result, steps=np.where(is_cut, run.max_steps, result.steps))

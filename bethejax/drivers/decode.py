"""Decode with early stopping."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bethejax.aliases import SideInformation
from bethejax.cap.guard import guarded, warns_of_cap
from bethejax.codes import Code, SpinModel
from bethejax.decoders import Decoder
from bethejax.errors import whole_number
from bethejax.kernels import Fields, devices
from bethejax.machinery import Batch, Tiling, blank_invalid, lanes, make_batch, make_plan, tiles
from bethejax.machinery.compiling import compiled, on_wide_vectors
from bethejax.machinery.jax_rules import transformable
from bethejax.machinery.runs import Attempt, Run, on_each_device, on_either_arithmetic
from bethejax.machinery.threads import in_threads
from bethejax.machinery.warm_starts import with_cold_retry
from bethejax.pytree import Frozen, is_traced, replace


class Decoded(Frozen):
    """What `decode` returns.

    Attributes:
        bits: the decisions, int8, shape (..., num_bits).
        llr: the posterior LLRs, shape (..., num_bits).
        is_codeword: whether the bits satisfy every check and no factor forbids them, shape
            (...). It may be another word than the one sent, and an LLR of 0 decides 0.
        steps: outer steps taken, at least 1, shape (...). On a model without checks, fewer than
            `max_steps` means that the beliefs came to rest, undisturbed by the cap or by rounding.
        is_capped: whether `max_llr` has cost the frame a better answer, or leaves a model's strong
            conflict unsettled, shape (...).
    """

    bits: Array
    llr: Array
    is_codeword: Array
    steps: Array
    is_capped: Array = None  # type: ignore[assignment]


class Decoding(Run):
    max_steps: Array | int
    stops_early = True


def decode(
    decoder: Decoder,
    code: Code | SpinModel,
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
    batch = make_batch(code, llr, syndrome, check_llr, start, data)
    if not is_traced(max_steps):
        max_steps = whole_number("max_steps", np.asarray(max_steps).item())
    return _decode(*Decoding.checked(decoder, batch, tiling, max_steps))


@on_wide_vectors
@compiled
@on_either_arithmetic
def _loop(run: Decoding, batch: Batch) -> Attempt:
    """Each frame waits for a free lane of the tile, steps there until it is done, and leaves."""
    plan = make_plan(run.tiling, batch.num_edges, len(batch.llr))
    form = tiles.form_for(run.decoder, run.use_odds)

    def report(done: lanes.Outcome) -> Decoded:
        order = lanes.rows_of(batch, done.cargo).code.layout.bit_order
        bits, llr = tiles.unsort(done.bits, order), 2 * tiles.unsort(done.fields, order)
        return Decoded(bits.astype(jnp.int8), llr, done.is_codeword, done.steps)

    def without_invalid(result: Decoded) -> Decoded:
        is_valid = batch.is_valid(result.llr)
        return blank_invalid(replace(result, is_codeword=result.is_codeword & is_valid), is_valid)

    result = lanes.run_batch(run.decoder, batch, form, plan, run.max_steps, report)
    result = devices.skip_unless(batch.may_be_invalid(result.llr), without_invalid, result)
    result = replace(result, is_capped=jnp.zeros_like(result.is_codeword))
    # The steps tell which frames are stuck, since OSD finds a codeword for those as well.
    return Attempt(result, is_stuck=result.steps >= run.max_steps)


# Each wrapper adds one thing to the loop. docs/architecture.md goes through them.
decode_here = with_cold_retry(guarded(_loop))
_decode = warns_of_cap(transformable(in_threads(on_each_device(decode_here))))


def decode_for_counting(run: Decoding, batch: Batch) -> Decoded:
    """On this thread. Under a fixed cap the guard could only flag frames, so we do without it."""
    return decode_here(run, batch) if run.decoder.needs().adaptive_cap else _loop(run, batch).result

"""What both engines take and return."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from bethejax.kernels import devices
from bethejax.machinery import Batch, blank_invalid
from bethejax.machinery.runs import Attempt, Run
from bethejax.pytree import Frozen, replace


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
        values: the decisions on variables with many values, shape (..., variables).
        marginals: for a `FactorModel`, as in `FixedPoint`. It has no `bits`.
    """

    bits: Array
    llr: Array
    is_codeword: Array
    steps: Array
    is_capped: Array = None  # type: ignore[assignment]
    values: Array = None  # type: ignore[assignment]
    marginals: Array = None  # type: ignore[assignment]


class Decoding(Run):
    max_steps: Array | int
    native: Any = None  # the native engine's plan, if it is to try
    stops_early = True


def attempt(run: Decoding, batch: Batch, result: Decoded, may_be_invalid: Array) -> Attempt:
    """Blank the frames that met a NaN or had a bad syndrome. The flag says if any may have."""

    def without_invalid(result: Decoded) -> Decoded:
        is_valid = batch.is_valid(result.llr)
        return blank_invalid(replace(result, is_codeword=result.is_codeword & is_valid), is_valid)

    result = devices.skip_unless(may_be_invalid, without_invalid, result)
    result = replace(result, is_capped=jnp.zeros_like(result.is_codeword))
    # The steps tell which frames are stuck, since OSD finds a codeword for those as well.
    return Attempt(result, is_stuck=result.steps >= run.max_steps)

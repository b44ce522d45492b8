"""Decode with early stopping."""

import concurrent.futures
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bethejax.bethe import arrays
from bethejax.bethe.odds import ODDS_LIMIT
from bethejax.codes.code import Code
from bethejax.decoders.contract import Decoder
from bethejax.drivers import batch as batches
from bethejax.drivers.batch import Batch
from bethejax.drivers.lanes import Outcome, Queue, advance, empty_pool
from bethejax.drivers.tiles import needs_of, to_rows, unsort
from bethejax.drivers.tiling import Tiling, make_plan
from bethejax.errors import whole_number
from bethejax.pytree import Frozen, is_traced

# Threads pay once each has this many edges to decode.
_EDGES_FOR_A_THREAD = 2**19


class Decoded(Frozen):
    """What `decode` returns.

    Attributes:
        bits: the decisions, int8, shape (..., num_bits).
        llr: the posterior LLRs, shape (..., num_bits).
        is_codeword: whether the bits satisfy every check, shape (...).
        steps: outer steps taken, at least 1, shape (...).
    """

    bits: Array
    llr: Array
    is_codeword: Array
    steps: Array


def decode(
    decoder: Decoder,
    code: Code,
    llr: ArrayLike,
    max_steps: int = 100,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    tiling: Tiling | None = None,
) -> Decoded:
    """Run each frame until its first codeword, or for `max_steps`. For gradients use `unroll`.

    Args:
        decoder: the update rule.
        code: one code, or a batch of them from `vmap`.
        llr: log P(0)/P(1), shape (..., num_bits).
        max_steps: the limit on outer steps.
        syndrome: look for H @ bits = syndrome; shape (..., num_checks).
        check_llr: make the checks soft. The LLR that each has its wanted parity, shape
            (..., num_checks); inf is a hard check.
        tiling: overrides for tile size and threads.

    Under `jit`, a frame with a NaN comes back with NaN LLRs and `is_codeword` false.

    >>> result = bj.decode(bj.BP(), bj.hamming(3), jnp.array([3.0, -1, 3, 3, 3, 3, 3]))
    >>> result.bits.tolist(), bool(result.is_codeword)
    ([0, 0, 0, 0, 0, 0, 0], True)
    """
    batch = batches.make_batch(code, llr, syndrome, check_llr)
    is_soft = check_llr is not None
    batch = batch._with(code=batches.check_decoder(decoder, code, is_soft))
    if not is_traced(max_steps):
        max_steps = whole_number("max_steps", np.asarray(max_steps).item())
    use_odds = batches.odds_suffice(decoder, code, batch.llr.dtype, is_soft)
    run = _compiled(use_odds, tiling)

    num_frames = math.prod(batch.shape)
    plan = make_plan(tiling, code.num_edges)
    shares = num_frames * code.num_edges // _EDGES_FOR_A_THREAD
    threads = min(plan.threads, shares, num_frames // plan.lanes)
    # Under a caller's `jit` even concrete arguments are staged, and that only this thread can do.
    if threads < 2 or is_traced((decoder, batch, max_steps, jax.device_put(0))):
        return run(decoder, batch, max_steps)

    size = -(-num_frames // threads)
    flat, is_x64 = batch.flat(), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run_share(start: int) -> Decoded:
        with jax.enable_x64(is_x64):
            # The last share overlaps the one before, so that all have one shape.
            first = min(start, num_frames - size)
            share = run(decoder, _frames(flat, first, size), max_steps)
            return arrays.part(jax.device_get(share), slice(start - first, None))

    with concurrent.futures.ThreadPoolExecutor(threads) as executor:
        parts = list(executor.map(run_share, range(0, num_frames, size)))
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return jax.device_put(batches.unflatten(joined, batch.shape))


def _frames(batch: Batch, start: int, size: int) -> Batch:
    own = batch._with(code=None) if batch.has_one_code else batch
    own = jax.tree.map(lambda leaf: np.asarray(leaf)[start : start + size], own)
    return own._with(code=batch.code) if batch.has_one_code else own


@functools.cache
def _compiled(use_odds: bool | None, tiling: Tiling | None) -> Any:
    """The jitted decoder, with a `vmap` rule that keeps early stopping."""

    @jax.custom_batching.custom_vmap
    def run(decoder: Decoder, batch: Batch, max_steps: Array) -> Decoded:
        decoder = batches.cast(decoder, batch.llr.dtype)
        loop = functools.partial(_decode_flat, decoder, batch.flat(), max_steps, tiling)
        if use_odds is None:
            fits = decoder._core()._odds_cap() <= ODDS_LIMIT  # type: ignore[operator]
            result = lax.cond(fits, lambda: loop(True), lambda: loop(False))
        else:
            result = loop(use_odds)
        return batches.unflatten(result, batch.shape)

    @run.def_vmap
    def run_mapped(size: int, is_mapped: Any, *arguments: Any) -> tuple[Decoded, Decoded]:
        everything = Decoded(True, True, True, True)  # type: ignore[arg-type]
        if any(jax.tree.leaves((is_mapped[0], is_mapped[2]))):
            # Different decoders take turns, so that none waits for another's slow frames.
            def one(index: Array) -> Decoded:
                own = jax.tree.map(
                    lambda x, mapped: x[index] if mapped else x, arguments, tuple(is_mapped)
                )
                return run(*own)

            return lax.map(one, jnp.arange(size)), everything
        decoder, batch, max_steps = arguments
        return run(decoder, _as_batch_axis(batch, is_mapped[1], size), max_steps), everything

    return jax.jit(run)


def _as_batch_axis(batch: Batch, is_mapped: Batch, size: int) -> Batch:
    """Turn the axis that `vmap` put in front of some leaves into the first batch axis."""
    inner = jax.eval_shape(
        lambda: jax.tree.map(lambda leaf, mapped: leaf[0] if mapped else leaf, batch, is_mapped)
    )

    def align(name: str) -> Any:
        part, flags = getattr(batch, name), getattr(is_mapped, name)
        if not any(jax.tree.leaves(flags)):
            return part
        missing = len(inner.shape) + 1 - jax.tree.leaves(getattr(inner, name))[0].ndim

        def expand(leaf: Array, mapped: bool) -> Array:
            leaf = leaf if mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return jnp.expand_dims(leaf, range(1, 1 + missing))

        return jax.tree.map(expand, part, flags)

    return Batch(*map(align, Batch._names()))


def _decode_flat(
    decoder: Decoder, batch: Batch, max_steps: Array, tiling: Tiling | None, use_odds: bool
) -> Decoded:
    num_frames = len(batch.llr)
    if num_frames == 0:
        return Decoded(
            batch.llr.astype(jnp.int8), batch.llr, jnp.zeros(0, bool), jnp.zeros(0, jnp.int32)
        )
    plan = make_plan(tiling, batch.code.num_edges, num_frames)
    numbers = jnp.arange(num_frames, dtype=jnp.int32)
    queue = Queue(to_rows(batch, needs_of(decoder, use_odds)), numbers, jnp.int32(num_frames))

    def report(outcome: Outcome) -> Any:
        return outcome._replace(theta=None)  # type: ignore[arg-type]

    pool = jax.tree.map(jnp.asarray, empty_pool(decoder, queue, plan.lanes))
    done = advance(decoder, pool, queue, 0, report, plan, max_steps, drain=True).reports
    done = arrays.part(done, jnp.zeros_like(numbers).at[done.cargo].set(numbers))
    is_valid = batch.is_valid() & ~jnp.isnan(done.fields).any(-1)
    order = batch.code._bit_order
    llr = batches.blank_invalid(2 * unsort(done.fields, order), is_valid)
    return Decoded(
        unsort(done.bits, order).astype(jnp.int8), llr, done.is_codeword & is_valid, done.steps
    )

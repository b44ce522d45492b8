"""Fit a decoder's numbers on fresh channel noise."""

from __future__ import annotations

import functools
import time
import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import ArrayLike

from bethejax.aliases import Operands, PyTree, State
from bethejax.autodiff.ranges import ranges_of, warn_of_borrowed_limits, with_floats
from bethejax.channels import Channel, as_channel, awgn, noise_levels
from bethejax.codes import Code, GallagerEnsemble
from bethejax.decoders import Decoder
from bethejax.drivers.unroll import Unrolling, unroll_here
from bethejax.engines.choice import with_engine
from bethejax.errors import InputError, whole_number
from bethejax.interrupts import held
from bethejax.kernels.linear_algebra import unbatched
from bethejax.machinery import Batch, odds_suffice, tiles
from bethejax.machinery.batch import flatten
from bethejax.machinery.with_factors import wired
from bethejax.pytree import field_names, is_real, replace, with_leaves
from bethejax.sweeps.hashes import trace_decoder
from bethejax.sweeps.links import source_for
from bethejax.sweeps.progress import show_progress
from bethejax.sweeps.source import Source
from bethejax.sweeps.sweep import SweepInterrupted
from bethejax.transport import TransportBlock

# Training takes its frames from numbers that no sweep reaches, so a sweep never tests on them.
_HIGH_WORD = 2**32 - 1
_SECONDS_TO_REDRAW = 0.25


class Trained(NamedTuple):
    """What `train` returns: the fitted decoder, and the loss at each update."""

    decoder: Any
    losses: np.ndarray


def train(
    decoder: Decoder,
    code: Code | GallagerEnsemble | TransportBlock,
    ebn0_db: ArrayLike | None = None,
    *,
    steps: int,
    noise: ArrayLike | None = None,
    channel: Channel | str = awgn,
    updates: int = 200,
    batch_size: int = 64,
    optimizer: optax.GradientTransformation | None = None,
    step_weights: ArrayLike | None = None,
    fixed: Sequence[str] = ("max_llr",),
    seed: int = 0,
    progress: bool | None = None,
) -> Trained:
    """Minimise the cross-entropy of the bits, averaged over `steps` steps of `unroll`.

    Each number keeps its shape, so start from `BL(step_size=jnp.full(20, 0.3))` for a size for
    each step, or from `BP(weights=jnp.ones((5, code.num_edges)))` for weights on each edge.
    Ctrl-C raises `SweepInterrupted`, whose `results` are the decoder and the losses so far.

    Args:
        decoder: where to start.
        code, ebn0_db, noise, channel: as in `sweep`. Updates take the levels in turn.
        steps: outer steps to unroll.
        updates: optimiser steps, each on new frames.
        batch_size: frames for each update. A transport block is one, with all its code blocks.
        optimizer: by default Adam from 0.02 with cosine decay, on gradients clipped to norm 1.
        step_weights: the weight of each step in the loss, by default all equal.
        fixed: names of the fields to leave alone, at any depth.
        seed: for the frames.
        progress: by default, shown in a terminal or a notebook.

    >>> start = bj.BP(weights=jnp.ones(3))
    >>> decoder, losses = bj.train(start, bj.hamming(3), 3.0, steps=3, updates=5)
    >>> decoder.weights.shape, losses.shape
    ((3,), (5,))
    """
    steps, updates = whole_number("steps", steps), whole_number("updates", updates)
    batch_size = whole_number("batch_size", batch_size)
    seed = whole_number("seed", seed, least=0, most=2**32 - 1)
    fixed = [fixed] if isinstance(fixed, str) else fixed
    shares = np.ones(steps) if step_weights is None else np.asarray(step_weights, float)
    if shares.shape != (steps,) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
        raise InputError(f"step_weights must be {steps} weights, none negative and not all zero")
    # Copies, since JAX may remember the values that a NumPy array had before an edit in place.
    decoder = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, decoder)
    channel = as_channel(channel)
    _, _, levels = noise_levels(code, channel, ebn0_db=ebn0_db, noise=noise)
    source = source_for(code, channel, levels)
    whole, source = source.code_on_air, source.for_decoder(decoder)
    if trace_decoder(wired(decoder, whole), source, 1) is not None:
        # That trace omits the rules of `custom_jvp` and `custom_vjp`, so we reuse no earlier one.
        source = replace(source, stamp=uuid.uuid4().hex)
    if optimizer is None:
        rate = optax.cosine_decay_schedule(0.02, updates)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))
    optimizer = optax.with_extra_args_support(optimizer)

    decoder = with_floats(decoder)
    named, ranges = jax.tree.leaves_with_path(decoder), ranges_of(decoder)
    numbers = {
        at: jnp.array(leaf, jnp.float32)
        for at, (path, leaf) in enumerate(named)
        if not {getattr(key, "name", None) for key in path} & set(fixed) and is_real(leaf)
    }
    if not numbers:
        raise InputError(f"{decoder} has nothing to train: give it weights, damping or step sizes")
    _refuse_whole_numbers(decoder, source, fixed)

    def loss(numbers: dict[int, Array], level: Array, first: Array) -> Array:
        frames = first + jnp.arange(batch_size, dtype=jnp.uint32)
        batch, sent = source.draw(jnp.uint32(seed), level, jnp.uint32(_HIGH_WORD), frames)
        batch, sent = batch.flat(), flatten(sent, batch.shape)
        own = wired(with_leaves(decoder, numbers), whole)
        run = Unrolling(own, None, odds_suffice(own, batch.code, np.float32), steps)
        llr = unroll_here(*with_engine(run, batch)).llr
        margin = llr if sent is None else jnp.where(sent[:, None] == 1, -llr, llr)
        by_step = jax.nn.softplus(-margin).mean((0, 2))
        return (by_step * (shares / shares.sum()).astype(np.float32)).sum()

    @jax.jit
    @unbatched
    def update(numbers: PyTree, state: optax.OptState, level: Array, first: Array) -> Operands:
        this_loss = functools.partial(loss, level=level, first=first)
        value, gradient = jax.value_and_grad(this_loss)(numbers)
        extras = {"value": value, "grad": gradient, "value_fn": this_loss}
        change, state = optimizer.update(gradient, state, numbers, **extras)
        moved = optax.apply_updates(numbers, change)
        return {at: jnp.clip(moved[at], *ranges[at][:2]) for at in numbers}, state, value

    was_finite = jax.tree.map(np.isfinite, numbers)  # A table may hold -inf.
    state, losses = optimizer.init(numbers), list[float]()
    status = functools.partial(_status, losses, updates, len(levels))
    try:
        with held() as deliver, show_progress(status, progress) as redraw:
            redrawn = -np.inf
            for index in range(updates):
                deliver()
                level = np.float32(levels[index % len(levels)])
                first = np.uint32(index * batch_size % 2**32)
                numbers, state, value = update(numbers, state, level, first)
                losses.append(float(value))
                if not all((np.isfinite(numbers[at]) == was_finite[at]).all() for at in numbers):
                    raise FloatingPointError(
                        f"training diverged at update {index}: the gradient overflowed"
                    )
                if time.monotonic() > redrawn + _SECONDS_TO_REDRAW:
                    redraw()
                    redrawn = time.monotonic()
    except KeyboardInterrupt:
        raise SweepInterrupted(Trained(with_leaves(decoder, numbers), np.array(losses))) from None
    warn_of_borrowed_limits(numbers, ranges)
    return Trained(with_leaves(decoder, numbers), np.array(losses))


def _status(losses: list[float], updates: int, levels: int, seconds: float) -> tuple[float, str]:
    """The loss shown is the mean of the latest ten at each level."""
    loss = f", loss {np.mean(losses[-10 * levels :]):.3g}" if losses else ""
    return len(losses) / updates, f"update {len(losses):,} of {updates:,}{loss}, {seconds:.0f} s"


def _refuse_whole_numbers(decoder: Decoder, source: Source, fixed: Sequence[str]) -> None:
    """Raise if a decoder to be trained, or one within it, keeps no real number between steps."""

    def first_state(batch: Batch) -> State:
        return wired(decoder, batch.code).init(tiles.one_tile(batch, tiles.form_for(decoder)))

    if not any(map(is_real, jax.tree.leaves(jax.eval_shape(first_state, source.shapes(1))))):
        raise InputError(
            f"{type(decoder).__name__} passes whole numbers from step to step, so it has no "
            "derivatives. Train a decoder on floats, such as BP(rule='min-sum', weights=0.75), "
            "or compare settings with sweep"
        )
    for name in set(field_names(decoder)) - set(fixed):
        if isinstance(inner := getattr(decoder, name), Decoder):
            _refuse_whole_numbers(inner, source, fixed)

"""Pieces of a sweep whose frames may need the second pass of `decode`, which then takes them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.cap import guard, screening
from bethejax.decoders.contract import Decoder
from bethejax.machinery import tiles
from bethejax.machinery.batch import Batch, cap_of
from bethejax.machinery.hardware import Plan, Tiling
from bethejax.machinery.lanes import Outcome
from bethejax.pytree import replace
from bethejax.sweeps.scores import score
from bethejax.sweeps.source import Source

_TILES_AT_ONCE = 4
_EASY_LLR = 5.0


class Watch:
    """The frames of one piece, kept until all have their final scores."""

    def __init__(
        self, decoder: Decoder, use_odds: bool, batch: Batch, sent: Array | None, frames: int
    ) -> None:
        cap = cap_of(decoder)
        self.decoder, self.use_odds, self.batch, self.sent = decoder, use_odds, batch, sent
        self.cap, self.is_adaptive = np.asarray(cap.max_llr), bool(cap.adaptive_cap)
        self.look = screening.first_look(batch, self.cap)
        self.is_open = np.arange(len(batch.llr)) < frames
        self.is_skipped = (self.look.is_faint & use_odds) | (self.look.is_beyond & self.is_adaptive)

    def revise(self, scores: np.ndarray, source: Source, plan: Plan, max_steps: int) -> int:
        """Put right the new rows of `scores`, and return the steps that this adds to them."""
        steps = scores[: len(self.is_open), 2]
        is_new = self.is_open & (steps > 0)
        is_stuck = is_new & (steps >= max_steps) & self.is_adaptive
        is_due = screening.suspects(self.batch, self.cap, self.look, is_stuck)
        rows = np.flatnonzero(is_due | (self.is_open & self.is_skipped))
        self.is_open &= ~is_new & ~self.is_skipped

        before, size = int(steps[rows].sum()), _TILES_AT_ONCE * plan.lanes
        for first in range(0, len(rows), size):
            own = rows[first : first + size]
            batch, sent = _take(self.batch, self.sent, np.resize(own, size), len(own))
            result = guard.run(
                self.use_odds,
                Tiling(plan.lanes, plan.swap, burst=plan.burst),
                self.decoder,
                batch,
                max_steps,
            )
            scores[own] = np.asarray(_score(self.decoder, source, batch, sent, result))[: len(own)]
        return int(scores[rows, 2].sum()) - before


@jax.jit
def _take(batch: Batch, sent: Array | None, rows: Array, count: int) -> tuple[Batch, Array | None]:
    """Past `count`, the frames are padding that ends at once."""
    batch = batch.take(rows)
    llr = jnp.where((jnp.arange(len(rows)) < count)[:, None], batch.llr, _EASY_LLR)
    return replace(batch, llr=llr), None if sent is None else sent[rows]


@jax.jit
def _score(
    decoder: Decoder, source: Source, batch: Batch, sent: Array | None, result: guard.Decoded
) -> Array:
    rows = result.bits == 1, batch.llr / 2, None if sent is None else sent == 1
    bits, theta, sent = jax.tree.map(
        lambda row: tiles.sort(row, source.code.layout.bit_order), rows
    )
    outcome = Outcome(bits, result.llr, result.is_codeword, theta, batch.data, result.steps, None)
    return score(decoder, source, outcome, sent)

"""The guard for `sweep`, whose frames stream through the lanes and never come back as a batch."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.cap import guard, screening, signs
from bethejax.channels import Channel, LinearGaussian, awgn, bec, bsc, is_gaussian, is_our_channel
from bethejax.codes import Code, has_repeats
from bethejax.decoders import Decoder
from bethejax.errors import CapWarning, warn
from bethejax.kernels import CERTAIN
from bethejax.machinery import Batch, cap_of
from bethejax.results import WIDENS, Point

# A normal draw in float32 ends at this many sigma.
_FARTHEST_DRAW = 5.42


def plan_point(decoder: Decoder, channel: Channel, code: Code, noise: float) -> tuple[str, bool]:
    """What a point's key gains if its cap may widen, and whether its frames need a `Watch`."""
    cap = decoder.needs()
    if cap.max_llr is None or not _may_outgrow(channel, code, noise, float(cap.max_llr)):
        return "", False
    return WIDENS * bool(cap.adaptive_cap), bool(cap.adaptive_cap) or not is_our_channel(channel)


def _may_outgrow(channel: Channel, code: Code, noise: float, cap: float) -> bool:
    """Whether a frame from this channel could need more than `cap`."""
    if has_repeats(code):
        return channel is not bec  # The LLRs of repeated bits add up.
    reach = cap - signs.shortfall(code.layout)
    if channel is awgn:
        return 2 * (_FARTHEST_DRAW - 1 / noise) / noise >= reach
    if is_gaussian(channel) and not isinstance(channel, LinearGaussian):
        return reach <= _FARTHEST_DRAW**2 / 2  # This is the same bound, at the worst gain.
    if channel is bsc:
        return 0 < noise < 1 and abs(math.log((1 - noise) / noise)) >= min(cap / 2, reach)
    return channel is not bec


class Watch:
    """Pick out the frames of a batch that the lanes cannot settle, for `decode` to take over."""

    def __init__(self, decoder: Decoder, uses_odds: bool, batch: Batch, frames: int) -> None:
        cap = decoder.needs()
        self.batch, self.max_llr = batch, float(cap_of(decoder))
        self.adapts = bool(cap.adaptive_cap)
        self.look = screening.first_look(batch, self.max_llr)
        self.is_open = np.arange(len(batch.llr)) < frames
        self.is_skipped = np.asarray(self.look.rules_out(cap, uses_odds))

    def doubtful(self, steps: np.ndarray, max_steps: int) -> np.ndarray:
        """The rows that are newly in doubt. `steps` is 0 for a frame that is still at work."""
        is_new = self.is_open & (steps > 0)
        is_stuck = is_new & (steps >= max_steps) & self.adapts
        is_suspect = screening.suspects(self.batch, self.max_llr, self.look, is_stuck)
        rows = np.flatnonzero(is_suspect | (self.is_open & self.is_skipped))
        self.is_open &= ~is_new & ~self.is_skipped
        return rows


def is_capped_error(decoder: Decoder, code: Code, theta: Array, strongest: Array) -> Array:
    """Whether a fixed cap probably caused a failure, which left a wrong LLR `strongest` standing.

    Where nearly all LLRs are beyond the cap, any error leaves a large one, so we ask for more.
    """
    cap = decoder.needs()
    if cap.max_llr is None:
        return jnp.zeros_like(strongest, bool)
    is_flat = (2 * jnp.abs(theta) >= cap.max_llr).mean(1) > 0.9
    reach = jnp.maximum(cap.max_llr - signs.shortfall(code.layout), signs.ORDINARY_LLR)
    is_large = (strongest >= jnp.where(is_flat, cap.max_llr, reach)) & (strongest < CERTAIN)
    return is_large & jnp.logical_not(cap.adaptive_cap)


def warn_of_capped_points(
    points: list[Point], decoders: list[Decoder], capped_frames: Callable[[int], Batch]
) -> None:
    """Warn once of the points whose capped errors are as many as the count's standard error.

    `capped_frames` draws some of those frames again, given the point's place in the list.
    """
    shaped = [at for at, x in enumerate(points) if x.capped_errors >= max(x.block_errors**0.5, 1)]
    if not shaped:
        return
    worst = max(shaped, key=lambda at: points[at].capped_errors / points[at].block_errors)
    point, cap = points[worst], float(cap_of(decoders[worst]))
    enough = max(float(guard.enough_cap(None, capped_frames(at)).max()) for at in shaped)
    warn(
        f"max_llr={cap:g} is too small for {len(shaped)} of {len(points)} points: see their "
        f"`capped_errors`. {point.decoder} at {point.setting.level:g} has {point.capped_errors} of "
        f"{point.block_errors} errors with a wrong LLR beyond it. {guard.advice(enough)}",
        CapWarning,
    )

"""What we know of our own channels and decoders. They are recognised by identity alone.

A subclass, a wrapper or a namesake may do anything, so it gets none of the shortcuts.
"""

import math
from typing import Any

from bethejax.channels.binary import awgn, bec, bsc
from bethejax.channels.identity import is_gaussian
from bethejax.decoders.bowman_levin import BL
from bethejax.decoders.bp import BP
from bethejax.decoders.cccp import CCCP
from bethejax.decoders.osd import OSD

# A normal draw in float32 ends at this many sigma.
_FARTHEST_DRAW = 5.42


def is_our_decoder(decoder: Any) -> bool:
    """Whether all of its code is ours. Then it also treats 0 and 1 alike."""
    if type(decoder) is OSD:
        return is_our_decoder(decoder.decoder)
    if type(decoder) is BP:
        return isinstance(decoder.rule, str)
    return type(decoder) is CCCP or (type(decoder) is BL and decoder.optimizer is None)


def may_outgrow(channel: Any, noise: float, cap: float) -> bool:
    """Whether a frame from this channel could need more than `cap`."""
    if channel is awgn:
        return 2 * (_FARTHEST_DRAW - 1 / noise) / noise >= cap
    if is_gaussian(channel):
        return cap <= _FARTHEST_DRAW**2 / 2  # the same, at the worst gain
    if channel is bsc:
        return 0 < noise < 1 and abs(math.log((1 - noise) / noise)) >= cap / 2
    return channel is not bec

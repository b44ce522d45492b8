"""What we know of our own channels and decoders. They are recognised by identity alone.

A subclass, a wrapper or a namesake may do anything, so it gets none of the shortcuts.
"""

import math
from typing import Any

from bethejax.bethe.energy import Energy
from bethejax.cap import signs
from bethejax.channels.binary import awgn, bec, bsc
from bethejax.channels.identity import is_gaussian
from bethejax.channels.linear import LinearGaussian
from bethejax.codes.code import Code
from bethejax.decoders.bowman_levin import BL
from bethejax.decoders.bp import BP
from bethejax.decoders.cccp import CCCP
from bethejax.decoders.integer import IntegerMinSum
from bethejax.decoders.osd import OSD
from bethejax.decoders.relay import Relay

# A normal draw in float32 ends at this many sigma.
_FARTHEST_DRAW = 5.42


def is_our_decoder(decoder: Any) -> bool:
    """Whether all of its code is ours."""
    if type(decoder) is OSD:
        return is_our_decoder(decoder.decoder)
    if type(decoder) in (IntegerMinSum, Relay):
        return True
    if type(decoder) not in (BP, CCCP, BL) or not _is_our_energy(decoder.energy_in_use()):
        return False
    if type(decoder) is BP:
        return isinstance(decoder.rule, str)
    return type(decoder) is CCCP or decoder.optimizer is None


def is_impartial(decoder: Any) -> bool:
    """Whether we know that it treats 0 and 1 alike. A tie, as in min-sum, decides 0."""
    if type(decoder) is OSD:
        return is_impartial(decoder.decoder)
    return is_our_decoder(decoder) and type(decoder) not in (IntegerMinSum, Relay)


def _is_our_energy(energy: Energy) -> bool:
    """Our potential needs a channel of its own, which carries random codewords."""
    is_known = energy.potential is None or energy.potential is LinearGaussian.potential
    return type(energy) is Energy and is_known


def departs_from_the_paper(decoder: BL, code: Code) -> bool:
    """Whether BL's steps on this code differ from those of `paper_rule`."""
    return not decoder.paper_rule and (code.layout.is_uneven or 2 in code.layout.check_degrees)


def may_outgrow(channel: Any, code: Code, noise: float, cap: float) -> bool:
    """Whether a frame from this channel could need more than `cap`."""
    if code.num_sent > code.num_bits - len(code.punctured):
        return channel is not bec  # the LLRs of repeated bits add up
    reach = cap - signs.shortfall(code.layout)
    if channel is awgn:
        return 2 * (_FARTHEST_DRAW - 1 / noise) / noise >= reach
    if is_gaussian(channel) and not isinstance(channel, LinearGaussian):
        return reach <= _FARTHEST_DRAW**2 / 2  # the same, at the worst gain
    if channel is bsc:
        return 0 < noise < 1 and abs(math.log((1 - noise) / noise)) >= min(cap / 2, reach)
    return channel is not bec

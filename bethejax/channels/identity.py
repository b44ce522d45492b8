"""Our own channels, known by identity: a wrapper or a namesake may do anything."""

from bethejax.channels.binary import Channel, awgn, bec, bsc, rayleigh
from bethejax.channels.linear import ISI, MIMO
from bethejax.channels.qam import QAM
from bethejax.errors import check_choice

NAMED: dict[str, Channel] = {x.__name__: x for x in (awgn, rayleigh, bsc, bec)}


def is_gaussian(channel: Channel) -> bool:
    return channel is awgn or channel is rayleigh or type(channel) in (QAM, MIMO, ISI)


def takes_probability(channel: Channel) -> bool:
    return channel is bsc or channel is bec


def is_our_channel(channel: Channel) -> bool:
    return is_gaussian(channel) or takes_probability(channel)


def as_channel(channel: Channel | str) -> Channel:
    """An argument `channel=`. Those of ours that have no settings may be given by name."""
    if not isinstance(channel, str):
        return channel
    check_choice("a channel's name", channel, *NAMED)
    return NAMED[channel]

"""Our own channels, known by identity: a wrapper or a namesake may do anything."""

from bethejax.channels.binary import Channel, awgn, bec, bsc, rayleigh
from bethejax.channels.linear import ISI, MIMO
from bethejax.channels.qam import QAM


def is_gaussian(channel: Channel) -> bool:
    return channel is awgn or channel is rayleigh or type(channel) in (QAM, MIMO, ISI)


def takes_probability(channel: Channel) -> bool:
    return channel is bsc or channel is bec


def is_our_channel(channel: Channel) -> bool:
    return is_gaussian(channel) or takes_probability(channel)

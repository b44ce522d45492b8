"""Channels and their noise levels."""

from bethejax.channels.binary import (
    Channel,
    as_noise,
    awgn,
    bec,
    bsc,
    checked_probability,
    checked_sigma,
)
from bethejax.channels.identity import as_channel, is_gaussian, is_our_channel
from bethejax.channels.levels import noise_levels
from bethejax.channels.linear import LinearGaussian, Reception
from bethejax.channels.qam import QAM

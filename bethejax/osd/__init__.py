"""Ordered-statistics decoding: the decoder, its searches, and the presets that are built on it."""

from bethejax.machinery.with_values import ONLY_ON_BITS
from bethejax.osd import graphs, pauses  # They register with the `Graph` and the native engine.
from bethejax.osd.decoder import OSD
from bethejax.osd.presets import preset

ONLY_ON_BITS.append(OSD)

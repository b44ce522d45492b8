"""Named decoders, found by the search in benchmarks/search.py."""

from bethejax.decoders.bowman_levin import BL
from bethejax.decoders.contract import Decoder
from bethejax.decoders.osd import OSD
from bethejax.errors import InputError

PRESETS = {"near-ml": OSD(BL(max_llr=10.0), order=2, window=5)}


def preset(name: str) -> Decoder:
    """A tuned decoder. "near-ml" comes closest to maximum likelihood; give it 1,000 steps.

    >>> isinstance(bj.preset("near-ml"), bj.OSD)
    True
    """
    if name not in PRESETS:
        raise InputError(f"unknown preset {name!r}: choose from {', '.join(PRESETS)}")
    return PRESETS[name]

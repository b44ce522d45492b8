"""Named decoders, found by the search in benchmarks/search.py."""

from bethejax.decoders.bp import BP
from bethejax.decoders.contract import Decoder
from bethejax.decoders.osd import OSD
from bethejax.errors import InputError

PRESETS = {"near-ml": OSD(BP(), order=2, window=10)}


def preset(name: str) -> Decoder:
    """A tuned decoder. "near-ml" comes closest to maximum likelihood; give it 1,000 steps.

    >>> isinstance(bj.preset("near-ml"), bj.OSD)
    True
    """
    if name not in PRESETS:
        raise InputError(f"unknown preset {name!r}: choose from {', '.join(PRESETS)}")
    return PRESETS[name]

"""Store decoders without pickle: an .npz archive of their numbers, with a JSON header."""

import io
import json
from typing import Any

import numpy as np

from bethejax.decoders.bowman_levin import BL
from bethejax.decoders.bp import BP
from bethejax.decoders.cccp import CCCP
from bethejax.decoders.contract import Decoder
from bethejax.decoders.osd import OSD
from bethejax.errors import FormatError, InputError
from bethejax.files import disk
from bethejax.files.disk import PathLike

_FORMAT, _VERSION = "bethejax decoder", 2
# Version 2 added these settings. A decoder that leaves them alone is written as version 1.
_LATER_SETTINGS = {"adaptive_cap": None, "always": False}
_KINDS = {kind.__name__: kind for kind in (BP, CCCP, BL, OSD)}


def save_decoder(decoder: Decoder, path: PathLike) -> None:
    """Write a built-in decoder, trained or not, to exactly this path.

    >>> bj.save_decoder(bj.BL(step_size=[0.5, 0.4, 0.3]), "bl.npz")
    >>> bj.load_decoder("bl.npz").step_size.tolist()
    [0.5, 0.4, 0.3]
    """
    arrays: dict[str, Any] = {}
    version = 1

    def describe(value: Any) -> Any:
        nonlocal version
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) in _KINDS.values():
            settings = {name: describe(getattr(value, name)) for name in value._names()}
            for name in settings.keys() & _LATER_SETTINGS:
                if settings[name] == _LATER_SETTINGS[name]:
                    del settings[name]
                else:
                    version = 2
            return {"decoder": type(value).__name__, "settings": settings}
        if not hasattr(value, "dtype"):
            raise InputError(
                f"cannot save a {type(value).__name__}: a file holds the numbers of the built-in "
                "decoders, and no code. Write a schedule out as an array of step sizes."
            )
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"array": name}

    if not isinstance(decoder, Decoder):
        raise InputError(f"save_decoder takes a decoder and then a path, not {decoder!r} first")
    content = describe(decoder)
    header = json.dumps({"format": _FORMAT, "version": version, "content": content})
    np.savez(file := io.BytesIO(), allow_pickle=False, header=np.array(header), **arrays)
    disk.write_bytes(path, file.getvalue())


def load_decoder(path: PathLike) -> Decoder:
    """Read a file that `save_decoder` wrote."""
    arrays = disk.read_npz(path, disk.read_bytes(path))

    def build(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return arrays[value["array"]]
        return _KINDS[value["decoder"]](**{name: build(x) for name, x in value["settings"].items()})

    with disk.blaming(path, "decoder file"):
        header = json.loads(arrays["header"].item()) if "header" in arrays else {}
        if header.get("format") != _FORMAT or "decoder" not in header["content"]:
            raise FormatError(path, "this is not a bethejax decoder file")
        if header["version"] not in range(1, _VERSION + 1):
            raise FormatError(path, f"format version {header['version']} needs a newer bethejax")
        return build(header["content"])

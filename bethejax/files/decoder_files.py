"""Store decoders without pickle: an .npz archive of their numbers, with a JSON header."""

from __future__ import annotations

import io
import json
from typing import Any

import jax
import numpy as np

from bethejax.bethe import Energy
from bethejax.decoders import BL, BP, CCCP, Decoder, IntegerMinSum, Relay
from bethejax.errors import FormatError, InputError
from bethejax.files import disk, templates
from bethejax.files.disk import PathLike
from bethejax.osd import OSD
from bethejax.pytree import field_names

_FORMAT, _VERSION = "bethejax decoder", 2
# Version 2 added templates and these settings. Version 1 implies these values, and a decoder that
# needs no more is written as 1.
_LATER_SETTINGS = {
    "adaptive_cap": None,
    "always": False,
    "energy": None,
    "factors": None,
    "replaces_checks": False,
    "suspects": None,
    "clusters": None,
    "tolerance": None,
    "paper_rule": True,
}
_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (BP, CCCP, BL, OSD, IntegerMinSum, Relay, Energy)
}


def save_decoder(decoder: Decoder, path: PathLike) -> None:
    """Write a decoder's numbers, trained or not, to exactly this path.

    The file holds no code. So a decoder of your own, or one with a network, a rule, a potential
    or an optimiser, is loaded with a `template`.

    >>> bj.save_decoder(bj.BL(step_size=[0.5, 0.4, 0.3]), "bl.npz")
    >>> bj.load_decoder("bl.npz").step_size.tolist()
    [0.5, 0.4, 0.3]
    """
    if not isinstance(decoder, Decoder):
        raise InputError(f"save_decoder takes a decoder and then a path, not {decoder!r} first")
    arrays: dict[str, Any] = {}
    version = 1

    def describe(value: Any) -> Any:
        nonlocal version
        if value is None or type(value) in (bool, int, float, str):
            return value
        if not isinstance(value, Decoder | Energy):
            arrays[name := f"array{len(arrays)}"] = np.asarray(value)
            return {"array": name}
        version = 2 if isinstance(value, IntegerMinSum | Relay) else version
        settings = {name: describe(getattr(value, name)) for name in field_names(value)}
        for name in settings.keys() & _LATER_SETTINGS:
            if settings[name] == _LATER_SETTINGS[name]:
                del settings[name]
            else:
                version = 2
        return {"decoder": type(value).__name__, "settings": settings}

    if _is_self_contained(decoder):
        content = describe(decoder)
    else:
        version, (content, arrays) = 2, templates.take_apart(decoder)
    header = json.dumps({"format": _FORMAT, "version": version, "content": content})
    np.savez(file := io.BytesIO(), allow_pickle=False, header=np.array(header), **arrays)
    disk.write_bytes(path, file.getvalue())


def _is_self_contained(value: object) -> bool:
    if type(value) in _KINDS.values():
        return all(_is_self_contained(getattr(value, name)) for name in field_names(value))
    return value is None or isinstance(
        value, int | float | str | np.ndarray | np.generic | jax.Array
    )


def load_decoder(path: PathLike, template: Decoder | None = None) -> Decoder:
    """Read a file that `save_decoder` wrote.

    `template` is a decoder built as the saved one was, with any numbers. The file's replace them.
    Its class, static settings and shapes must be those that were saved.
    """
    if template is not None and not isinstance(template, Decoder):
        raise InputError(
            f"template must be a decoder, built as the saved one was, not {template!r}"
        )
    arrays = disk.read_npz(path, disk.read_bytes(path))

    def build(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return arrays[value["array"]]
        kind = _KINDS[value["decoder"]]
        implied = {name: x for name, x in _LATER_SETTINGS.items() if name in field_names(kind)}
        return kind(**implied | {name: build(x) for name, x in value["settings"].items()})

    with disk.blaming(path, "decoder file"):
        header = json.loads(arrays["header"].item()) if "header" in arrays else {}
        if header.get("format") != _FORMAT or "decoder" not in (content := header["content"]):
            raise FormatError(path, "this is not a bethejax decoder file")
        if header["version"] not in range(1, _VERSION + 1):
            raise FormatError(path, f"format version {header['version']} needs a newer bethejax")
        if "leaves" not in content:
            decoder = build(content)
            if template is None:
                return decoder
            content, arrays = templates.take_apart(decoder)
        elif template is None:
            raise FormatError(
                path,
                f"this {content['decoder']} has code of its own, which no file holds: in Python, "
                "pass load_decoder a template, built as the saved decoder was",
            )
        return templates.fill_in(path, template, content, arrays)

"""The keys of the results file."""

import hashlib

from bethejax.results.points import Setting


def digest(*parts: object) -> str:
    """A hash of the parts. It starts with a letter, so no spreadsheet takes it for a number."""
    return "h" + hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def row_key(setting: Setting, seed: int) -> str:
    return digest(setting.curve, setting.axis, f"{setting.level:.10g}", seed)

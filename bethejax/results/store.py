"""The results file on disk: append-only, locked, and safe to cut off at any byte."""

from __future__ import annotations

import os
from collections import defaultdict
from pathlib import Path

from bethejax.errors import FormatError, InputError
from bethejax.files import disk
from bethejax.files.disk import PathLike
from bethejax.results import csv_format
from bethejax.results.csv_format import Contents, Row
from bethejax.results.keys import row_key
from bethejax.results.locks import locked
from bethejax.results.points import Results, Setting, make_point
from bethejax.results.tally import Tally, disjoint


class Store:
    """A results file that other runs may be appending to as well. Opening it makes it ready."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._tallies: dict[str, list[Tally]] = defaultdict(list)
        self._seen: object = ()
        if self.path.exists():
            _read(self.path)  # a stranger's file is refused before anything is made beside it
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.add([])

    def tallies(self, setting: Setting, seed: int) -> list[Tally]:
        return disjoint(self._tallies[row_key(setting, seed)])

    def add(self, rows: list[Row]) -> None:
        """Append the frames that the file does not hold yet."""
        with locked(f"{self.path.resolve()}.lock"):
            if self._stamp() != self._seen:
                self._mend()
            self._seen, new = (), []
            for row in rows:
                known = self._tallies[row_key(row.setting, row.seed)]
                parts = row.tally.without(known)
                known += parts
                new += [row._replace(tally=part) for part in parts]
            if new:
                self._append(csv_format.encode(new))
            self._seen = self._stamp()

    def _stamp(self) -> tuple[int, int, int] | None:
        if not self.path.exists():
            return None
        status = self.path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _mend(self) -> None:
        """Read the file again, and leave it ending in a whole line of our own format."""
        rows, sound_bytes, extra = _read(self.path) if self.path.exists() else Contents([], 0, [])
        if extra:
            raise FormatError(
                self.path,
                f"adding to it would lose its extra columns {extra}: remove them, or copy the "
                "counts to a new file with `bethejax merge`",
            )
        if not sound_bytes:
            disk.write_bytes(self.path, csv_format.HEADER + csv_format.encode(rows))
        elif sound_bytes < self.path.stat().st_size:
            os.truncate(self.path, sound_bytes)
        self._tallies.clear()
        for row in rows:
            self._tallies[row_key(row.setting, row.seed)].append(row.tally)

    def _append(self, data: bytes) -> None:
        try:
            with open(self.path, "ab") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            cause = f"{error.strerror}; the rows written so far are kept, and a new run resumes"
            raise OSError(error.errno, cause, str(self.path)) from error


def _read(path: PathLike) -> Contents:
    if os.path.exists(path) and not os.path.isfile(path):
        raise FormatError(path, "a results file must be a regular file")
    return csv_format.decode(path, Path(path).read_bytes())


def load_results(*paths: PathLike) -> Results:
    """The counts in one or more results files. Each frame counts once, and seeds are pooled."""
    if not paths:
        raise InputError("load_results needs at least one file")
    settings: dict[tuple[str, str, float], Setting] = {}
    tallies: dict[tuple[str, str, float], dict[int, list[Tally]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for path in paths:
        for setting, seed, tally in _read(path).rows:
            point = setting.curve, setting.axis, setting.level
            settings[point] = setting
            tallies[point][seed].append(tally)
    families = list(dict.fromkeys(setting.family for setting in settings.values()))
    return Results(
        make_point(settings[point], {seed: disjoint(own) for seed, own in tallies[point].items()})
        for point in sorted(settings, key=lambda x: (families.index(settings[x].family), *x[1:]))
    )


def merge_results(paths: list[PathLike], out: PathLike) -> None:
    """Add the rows of some results files to another, leaving out the frames that it has."""
    rows = [row for path in paths for row in _read(path).rows]
    Store(out).add(rows)

"""The results file as text: one row for each range of frames. docs/formats.md describes it."""

import csv
import io
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bethejax.errors import FormatError
from bethejax.files import disk
from bethejax.files.disk import PathLike
from bethejax.results.keys import row_key
from bethejax.results.points import AXES, Setting, make_point
from bethejax.results.tally import Tally

# Version 2 adds CAPPED to some verdicts. A row without any is written as version 1.
VERSIONS = (1, 2)
_COUNTS = ("frames", "block_errors", "bit_errors", "undetected_errors", "ml_errors")
_TEXTS = ("decoder", "code", "channel", "settings")
_COLUMNS = (
    *("bethejax_format", "decoder", *AXES, "first_frame", *_COUNTS, "bits_per_frame", "seconds"),
    *("code", "channel", "settings", "max_steps", "seed", "source", "curve", "key"),
    *("failures", "steps", "checksum"),
)
HEADER = (",".join(_COLUMNS) + "\n").encode()
# A spreadsheet cuts a cell off at 32,767 characters.
_FAILURES_PER_ROW = 800


class Row(NamedTuple):
    setting: Setting
    seed: int
    tally: Tally


class Contents(NamedTuple):
    rows: list[Row]
    sound_bytes: int | None  # how much to keep when appending; None if it needs writing anew
    extra_columns: list[str]


def encode(rows: list[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cuts = row.tally.failures[_FAILURES_PER_ROW::_FAILURES_PER_ROW, 0].tolist()
        for start, stop in zip([row.tally.start, *cuts], [*cuts, row.tally.stop], strict=True):
            tally = row.tally.cut(start, stop)
            steps = tally.steps if start == row.tally.start else Counter()
            part = Tally(start, stop, tally.failures, steps, tally.seconds)
            cells = _cells(row._replace(tally=part))
            writer.writerow(cells[name] for name in _COLUMNS)
    return text.getvalue().encode()


def _cells(row: Row) -> dict[str, Any]:
    setting, seed, tally = row
    point = make_point(setting, {seed: [tally]})
    failures = (tally.failures - [tally.start, 0, 0, 0]).tolist()
    cells: dict[str, Any] = {
        "bethejax_format": 2 if point.capped_errors else 1,
        **{axis: f"{setting.level:.10g}" if axis == setting.axis else "" for axis in AXES},
        "first_frame": tally.start,
        **{name: getattr(point, name) for name in _COUNTS},
        **{
            name: getattr(setting, name)
            for name in ("bits_per_frame", "max_steps", "source", "curve")
        },
        "seed": seed,
        "key": row_key(setting, seed),
        "failures": _listing(failures),
        "steps": _listing(sorted(tally.steps.items())),
    }
    cells["checksum"] = f"c{zlib.crc32(' '.join(map(str, cells.values())).encode()):08x}"
    # An apostrophe keeps a spreadsheet from reading a formula or a number into a label.
    texts = {name: getattr(setting, name) for name in _TEXTS}
    texts = {name: text if text[:1].isalpha() else "'" + text for name, text in texts.items()}
    return cells | texts | {"seconds": f"{tally.seconds:.4f}"}


def _listing(entries: Iterable[Iterable[int]]) -> str:
    return "[" + " ".join("/".join(map(str, entry)) for entry in entries) + "]"


def decode(path: PathLike, data: bytes) -> Contents:
    """Read a file as we wrote it, cut off at any byte, or as a spreadsheet saved it."""
    if HEADER.startswith(data):
        return Contents([], 0, [])
    if not data.startswith(HEADER):
        return _parse(path, data)
    if not data.endswith(b"\n"):
        try:
            return _parse(path, data)
        except FormatError:
            data = data[: data.rindex(b"\n") + 1]
    return _parse(path, data)._replace(sound_bytes=len(data))


def _parse(path: PathLike, data: bytes) -> Contents:
    lines = disk.text_lines(path, data)
    first = next((at for at, line in enumerate(lines[:20]) if _COLUMNS[0] in line.lower()), None)
    if first is None:
        raise FormatError(path, "this is not a bethejax results file, so it was left alone")
    records = _records(path, lines, first)
    names = [name.lower() for name in next(records)[1]]
    rows = []
    for number, values in records:
        cells = dict(zip(names, values, strict=False))
        if not any(values) or cells.get(_COLUMNS[0]) == _COLUMNS[0]:
            continue  # a blank row, or the header of a file joined on
        try:
            if (version := _whole(cells[_COLUMNS[0]])) not in VERSIONS:
                raise FormatError(path, f"format version {version} needs a newer bethejax", number)
            rows.append(_row(cells))
        except FormatError:
            raise
        except KeyError as error:
            raise FormatError(path, f"column {error} is missing", number) from None
        except (ValueError, OverflowError) as error:
            raise FormatError(path, f"this row was changed or damaged: {error}", number) from None
    return Contents(rows, None, [name for name in names if name and name not in _COLUMNS])


def _records(path: PathLike, lines: list[str], first: int) -> Iterator[tuple[int, list[str]]]:
    separator = max(",;\t|", key=lines[first].count)
    for number, line in enumerate(lines[first:], first + 1):
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise FormatError(path, f"not CSV: {error}", number) from None
        yield number, [cell.strip() for cell in cells]


def _real(cell: str) -> float:
    return float(cell.replace(",", ".").replace("\u2212", "-"))


def _whole(cell: str) -> int:
    return round(_real(cell))


def _row(cells: dict[str, str]) -> Row:
    def listing(name: str, width: int) -> np.ndarray:
        return np.array(cells[name].strip("[]").replace("/", " ").split(), int).reshape(-1, width)

    axis = next((axis for axis in AXES if cells[axis]), AXES[0])
    label, code, channel, settings = (cells[name].removeprefix("'") for name in _TEXTS)
    sizes = _whole(cells["max_steps"]), _whole(cells["bits_per_frame"])
    setting = Setting(
        label,
        axis,
        _real(cells[axis]),
        code,
        channel,
        settings,
        *sizes,
        cells["source"],
        cells["curve"],
    )
    start = _whole(cells["first_frame"])
    tally = Tally(
        start,
        start + _whole(cells["frames"]),
        listing("failures", 4) + np.array([start, 0, 0, 0]),
        Counter(dict(listing("steps", 2).tolist())),
        _real(cells["seconds"]),
    )
    row = Row(setting, _whole(cells["seed"]), tally)
    expected = _cells(row)
    if expected["checksum"] != cells["checksum"] or any(
        expected[x] != _whole(cells[x]) for x in _COUNTS
    ):
        raise ValueError(
            "its numbers do not match its checksum; a spreadsheet may have rounded them"
        )
    return row

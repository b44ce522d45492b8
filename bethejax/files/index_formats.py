"""Matrices as the columns of each row: Neal's .pchk, and plain rows of indices."""

import numpy as np

from bethejax.codes import Code, check_size, from_edges
from bethejax.errors import FormatError
from bethejax.files import tables
from bethejax.files.disk import PathLike
from bethejax.files.tables import Line

PCHK_MAGIC = b"\x80P\0\0"


def read_pchk(path: PathLike, data: bytes) -> Code:
    """32-bit integers: the size, then minus each row's number before its columns, and then 0."""
    numbers = np.frombuffer(data, "<i4", len(data) // 4).astype(np.int64)
    if len(numbers) < 4 or numbers[-1] != 0 or len(data) % 4:
        raise FormatError(path, "this .pchk file is truncated: it does not end in 0")
    (height, width), body = numbers[1:3].tolist(), numbers[3:-1]
    check_size(height, width, int((body > 0).sum()))
    if len(body) and (body[0] > 0 or not body.all() or -body.min() > height or body.max() > width):
        raise FormatError(path, f"an index is out of range for {height} by {width}")
    rows = -body[body < 0][np.cumsum(body < 0) - 1] - 1
    return from_edges(rows[body > 0], body[body > 0] - 1, height, width)


def read_indices(path: PathLike, lines: list[Line], first: int | None) -> Code | None:
    """A line for each check. Columns count from `first`, and from 1 a row may end in zeros.

    Without `first` this is a guess: it holds only if every column occurs, and none twice in a row.
    """
    rows = []
    for line in lines:
        cells = line.cells[line.cells[0].endswith(":") :]
        if first is None and not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
            return None
        rows.append(tables.integers(path, Line(line.number, cells)))
    is_guess = first is None
    if first is None:
        first = 0 if any(0 in row[:1] or 0 in np.trim_zeros(row, "b") for row in rows) else 1
    rows = [np.trim_zeros(row, "b") if first else row for row in rows]
    width = max((max(row, default=0) for row in rows), default=0) + 1 - first
    if is_guess:
        is_distinct = all(len(set(row)) == len(row) for row in rows)
        if not is_distinct or len(set().union(*rows)) != width or width + first <= 2:
            return None
    check_size(len(rows), width, sum(map(len, rows)))
    for line, row in zip(lines, rows, strict=True):
        if len(set(row)) < len(row) or min(row, default=first) < first:
            cause = f"the indices of a row must differ, and be {first} or more"
            raise FormatError(path, cause, line.number)
    bits = np.array([index - first for row in rows for index in row], int)
    checks = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return from_edges(checks, bits, len(rows), width)

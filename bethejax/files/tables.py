"""Lines of numbers: separators, decimal commas, comments and titles, in one place."""

import csv
import itertools
import re
from typing import NamedTuple

import numpy as np

from bethejax.errors import FormatError
from bethejax.files.disk import PathLike

# A spreadsheet's error, such as #DIV/0!, starts no comment: its row must not vanish.
_COMMENT = re.compile(r"#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t])|%|//|```")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u200b": None})
_FLAGS = {"true": "1", "false": "0"}


class Line(NamedTuple):
    number: int
    cells: list[str]


def without_comment(line: str) -> str:
    return _COMMENT.split(line, 1)[0].translate(_TYPOGRAPHY)


def tidy(cell: str) -> str:
    """Without quotes, with a decimal point, and with a number for true or false."""
    cell = cell.strip().strip("\"'").strip()
    if "," in cell and is_number(pointed := cell.replace(",", ".")):
        return pointed
    return _FLAGS.get(cell.lower(), cell)


def split_lines(lines: list[str]) -> list[Line]:
    """The cells of each line that holds anything.

    A comma is a decimal comma only where something else separates the cells.
    """
    kept = []
    for number, line in enumerate(lines, 1):
        text = re.sub(r"[\[\]]", " ", without_comment(line)).strip(" \xa0")
        if text.strip(',;|"\t '):
            kept.append((number, text))
    sample = kept[len(kept) // 2][1].strip() if kept else ""
    body = re.sub(r'"[^"]*"', "0", sample)
    separator: str | None
    if ";" in body.rstrip(";") or (body.endswith(";") and " " not in body and "," not in body):
        separator = ";"
    elif "|" in body:
        separator = "|"
    elif re.search(r",\s|\s,|,$", body) or ("," in body and len(body.split()) == 1):
        separator = ","
    else:
        separator = None
    return [Line(number, _cells(text, separator)) for number, text in kept]


def _cells(text: str, separator: str | None) -> list[str]:
    if separator is None or separator not in text:
        cells = text.rstrip("; \t").split() if separator != "," or '"' not in text else [text]
    elif '"' in text and len(text) < csv.field_size_limit() and "\0" not in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.rstrip(";").split(separator)
    cells = list(map(tidy, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    """Whether `cell` spells a float."""
    try:
        float(cell)
    except ValueError:
        return False
    return "_" not in cell


def drop_titles(lines: list[Line]) -> list[Line]:
    """For a format with a header of numbers: skip the lines before it."""
    return list(itertools.dropwhile(lambda line: not all(map(is_number, line.cells)), lines))


def is_footer(line: Line, width: int) -> bool:
    """Whether a line under a table is a remark, like "dmin 20", and no row of `width` numbers."""
    has_word = any(re.search(r"[^\W\d_]{2}|=", x) and not is_number(x) for x in line.cells)
    return has_word and sum(map(is_number, line.cells)) < width


def joined(lines: list[Line]) -> Line:
    return Line(lines[0].number, [cell for line in lines for cell in line.cells])


def numbers(path: PathLike, line: Line) -> np.ndarray:
    """A line as floats."""
    try:
        if not any("_" in cell for cell in line.cells):
            return np.array(line.cells, float)
    except ValueError:
        pass
    at, cell = next((at, cell) for at, cell in enumerate(line.cells, 1) if not is_number(cell))
    cause = f"entry {at} is {cell[:30]!r}, not a number" if cell else f"entry {at} is empty"
    raise FormatError(path, cause, line.number)


def integers(path: PathLike, line: Line) -> list[int]:
    """A line as whole numbers, which may be written like 1.0."""
    values = numbers(path, line).tolist()
    for value in values:
        if not value.is_integer():
            raise FormatError(path, f"{value} is not a whole number", line.number)
    return [int(value) for value in values]


def table(path: PathLike, lines: list[Line]) -> np.ndarray:
    """Lines of equal length as a 2-D array."""
    if not lines:
        raise FormatError(path, "the file holds no numbers")
    rows = [numbers(path, line) for line in lines]
    check_widths(path, lines)
    return np.stack(rows)


def check_widths(path: PathLike, lines: list[Line]) -> None:
    for line in lines:
        if (size := len(line.cells)) != len(lines[0].cells):
            cause = f"{size} entries, but line {lines[0].number} has {len(lines[0].cells)}"
            raise FormatError(path, cause, line.number)


class Cursor:
    """Reads the lines of a structured format in turn."""

    def __init__(self, path: PathLike, lines: list[Line]) -> None:
        self.path, self.lines, self.at = path, lines, 0

    def has_more(self) -> bool:
        return self.at < len(self.lines)

    def skip_remarks(self, width: int) -> None:
        """Pass over lines with words, unless they hold `width` numbers and so may be data."""
        while self.has_more() and is_footer(self.lines[self.at], width):
            self.at += 1

    def peek(self) -> list[int]:
        return integers(self.path, self.lines[self.at]) if self.has_more() else []

    def read(self, what: str, length: int | None = None) -> list[int]:
        if not self.has_more():
            raise self.error(f"the file is truncated: it ends before {what}")
        values = self.peek()
        self.at += 1
        if length is not None and len(values) != length:
            raise self.error(f"expected {what} ({length} numbers), found {len(values)} numbers")
        return values

    @property
    def line(self) -> int:
        """The number of the line read last."""
        return self.lines[self.at - 1].number if self.at else 1

    def error(self, cause: str) -> FormatError:
        return FormatError(self.path, cause, self.line)

    def finish(self, width: int) -> None:
        """Raise unless only remarks are left. A line of data would have `width` numbers."""
        self.skip_remarks(width)
        if self.has_more():
            self.at += 1
            raise self.error("unexpected data after the end of the matrix")

"""Find the data in a table: under titles and a header, beside row labels and remarks."""

import collections
import itertools
import re

from bethejax.errors import FormatError
from bethejax.files.disk import PathLike
from bethejax.files.tables import Line, is_footer, is_number

_MISSING = re.compile(r"#.*|n/?a|null|none|missing", re.IGNORECASE)
_NUMBERED = re.compile(r"(.*?)(\d+)[\])]?")


def find_data(path: PathLike, lines: list[Line], widths: set[int] | None = None) -> list[Line]:
    """The rows of a table, with their columns in the order that the header names.

    `widths` are the lengths wanted, for a header that names several families of columns.
    """
    lines = _split_bit_strings(lines)
    for at, line in enumerate(lines[:10]):
        if _heads_an_index(line, lines[at + 1 :]):
            lines = [*lines[:at], Line(line.number, ["", *line.cells]), *lines[at + 1 :]]
    runs = [_span(line.cells) for line in lines]
    sizes = collections.Counter(end - start for start, end in runs[::-1] if end > start)
    if not sizes:
        return []
    width = sizes.most_common(1)[0][0]
    first = next((at for at, x in enumerate(lines) if _holds_data(x, runs[at], width)), len(lines))
    if first + 1 < len(lines) and _is_header(lines[first], lines[first + 1]):
        first += 1
    header = lines[first - 1] if first else None
    last = len(lines)
    # A row with a slip in it must stay, to be refused. So a footer is short and starts with a word.
    while last > first + 1 and runs[first][0] == 0 and _is_footer(lines[last - 1], width):
        last -= 1
    rows, runs = lines[first:last], runs[first:last]
    is_numbered = header and all(_NUMBERED.fullmatch(name) for name in header.cells[1:])
    if (
        header
        and is_numbered
        and len(header.cells) > max((len(x.cells) for x in rows), default=0) > 1
    ):
        raise FormatError(path, "the header names more columns than the rows have", header.number)
    if header and rows and all(len(row.cells) == len(header.cells) for row in rows):
        if (order := _by_name(path, header, widths)) is not None:
            return [Line(row.number, [row.cells[at] for at in order]) for row in rows]
        if _is_index(header.cells[0]) and len(header.cells) > 1:
            return [Line(row.number, row.cells[1:]) for row in rows]
    return [without_words(row, run, width) for row, run in zip(rows, runs, strict=True)]


def _split_bit_strings(lines: list[Line]) -> list[Line]:
    """Split strings such as 0110 into digits, if every row is one."""

    def strings(line: Line) -> list[str]:
        return [cell for cell in line.cells if is_number(cell)]

    last = strings(lines[-1]) if lines else []
    if len(last) != 1 or not re.fullmatch("[01]{2,}", last[0]):
        return lines
    found = [strings(line) for line in lines if len(strings(line)) == len(line.cells)]
    if not all(len(cells) == 1 and re.fullmatch("[01]{2,}", cells[0]) for cells in found):
        return lines
    return [
        Line(x.number, [y for cell in x.cells for y in (cell if not cell.strip("01") else [cell])])
        for x in lines
    ]


def _span(cells: list[str]) -> tuple[int, int]:
    """From the first number up to the first word behind it."""
    start = next((at for at, x in enumerate(cells) if x == "-" or is_number(x)), len(cells))
    end = next((at for at in range(start, len(cells)) if _is_remark(cells[at])), len(cells))
    while end > start and not cells[end - 1]:
        end -= 1
    return start, end


def _holds_data(line: Line, run: tuple[int, int], width: int) -> bool:
    """Whether a line is data. One with a typing error counts too, so that it is refused."""
    count, words = sum(map(is_number, line.cells)), [x for x in line.cells if _is_remark(x)]
    if run == (0, len(line.cells)) or (count and not words and len(line.cells) == width):
        return count > 0 or len(line.cells) == width
    if width == 1:
        return False  # If it is data after all, the count of values will show that.
    return (
        run[1] - run[0] >= width
        or (count > 0 and len(line.cells) == width and len(words) == 1)
        or (2 * count > max(width, 2) and count > len(line.cells) - count)
    )


def _is_footer(line: Line, width: int) -> bool:
    is_short = width > 2 and is_footer(line, (width + 1) // 2) and len(line.cells) != width
    return is_short and _is_remark(line.cells[0])


def _is_header(line: Line, below: Line) -> bool:
    """pandas numbers the columns, and leaves the cell above its index empty."""
    names = line.cells[1:]
    is_numbered = all(x.isdecimal() for x in names) and len(set(names)) == len(names)
    return (
        _is_index(line.cells[0])
        and is_numbered
        and len(below.cells) <= len(line.cells)
        and (len(names) > 2 or below.cells[0] == "0")
    )


def _heads_an_index(line: Line, below: list[Line]) -> bool:
    """Whether this is such a header without its empty cell, which spaces cannot show."""
    size = len(line.cells)
    return (
        size > 2
        and line.cells == list(map(str, range(size)))
        and all(x.cells[0] == str(at) and len(x.cells) == size + 1 for at, x in enumerate(below))
        and bool(below)
    )


def _is_index(name: str) -> bool:
    return name.lower() in ("", "unnamed: 0", "index", "frame", "row", "check")


def _is_remark(cell: str) -> bool:
    has_word = len(cell) > 1 and re.search(r"[^\W\d_]{2}", cell) is not None
    return has_word and not is_number(cell) and not _MISSING.fullmatch(cell)


def _by_name(path: PathLike, header: Line, widths: set[int] | None) -> list[int] | None:
    """The places of llr0, llr1, ... or of a like family. None if the names are not numbered."""
    families = collections.defaultdict(list)
    for at, name in enumerate(header.cells):
        if not _is_index(name) and (match := _NUMBERED.fullmatch(name)):
            families[match[1].lower()].append((int(match[2]), at))
    fitting = [key for key, x in families.items() if widths and len(x) in widths]
    fitting = [key for key in fitting if "llr" in key] or fitting
    if len(fitting) != 1:
        size = len(header.cells) - _is_index(header.cells[0])
        fitting = [key for key, x in families.items() if len(x) == size]
    if len(fitting) != 1:
        return None
    numbers, places = zip(*sorted(families[fitting[0]]), strict=True)
    for before, after in itertools.pairwise(numbers):
        if before == after:
            raise FormatError(path, f"the header names {fitting[0]}{after} twice", header.number)
    return list(places)


def without_words(line: Line, run: tuple[int, int] | None = None, width: int = 0) -> Line:
    """A full row less a label before it and a remark behind it. Any other line as it is."""
    start, end = run or _span(line.cells)
    label = "".join(line.cells[:start])
    is_label = not start or (len(label) > 1 and not _MISSING.fullmatch(label))
    is_full = end - start == width or (width == 0 and start == 0 and end > 0)
    return Line(line.number, line.cells[start:end]) if is_full and is_label else line

"""Arrays pasted from a program or a prompt: MATLAB, NumPy, Python, JSON or C."""

import re

from bethejax.errors import FormatError
from bethejax.files import tables
from bethejax.files.disk import PathLike
from bethejax.files.tables import Line

_OPENING = re.compile(
    r"""\s*(?:>+|Out\[\d+\]:|\{(?=\s*"))?\s*
    (?:[\w\ ]*?"?(?P<name>[A-Za-z_][\w.]*)"?(?:\[\w*\])*\s*[=:]\s*(?:\.\.\.)?\s*)?
    (?:[\w.]+\(\s*)*(?=[\[{](?!\s*"))""",
    re.VERBOSE,
)
_CLOSING = re.compile(
    r"(?P<prime>'|\.T\b)?(?:\s*,\s*(?:\w+\s*=\s*(?:\([\d, ]*\)|[\w.'\":]+)|int|float))*"
    r"[ \t)]*(?P<late>'|\.T\b)?[ \t;,}]*(?:\n|$)"
)
_FIELD = re.compile(r"(\bgf\( *\[[^\]]*\])(?: *, *\d+)+ *\)")  # MATLAB's gf(matrix, m)
_PARTS = re.compile(r"[\[\]{};\n]|[^\[\]{};\n]+")
_COLUMNS = re.compile(r"\s*Columns? \d+(?: (?:through|and|to) \d+)?:?\s*")
_SCALE = re.compile(r"\s*(1\.0e[+-]\d+) \*\s*")


def read(path: PathLike, text: list[str]) -> dict[str, list[Line]] | None:
    """The rows of each array in brackets, by its name or else "". None if that is not all of it."""
    if not any("[" in line or "{" in line for line in text):
        return _from_display(path, text)
    source = "\n".join(map(tables.without_comment, text))
    source = _FIELD.sub(r"\1)", source)
    arrays: dict[str, list[list[Line]]] = {}
    at, number = 0, 1
    while at < len(source):
        opening = _OPENING.match(source, at)
        start = opening.end() if opening else at
        end = _end_of_group(path, source, start, number) if opening else start
        closing = _CLOSING.match(source, end) if opening else None
        if opening and closing and not re.search(r"[^\W\d_]{2}", _bare(source[start:end])):
            rows = _rows(path, source[start:end], number + source.count("\n", at, start))
            if closing["prime"] or closing["late"]:
                rows = _transposed(path, rows)
            if opening["name"] in arrays:
                raise FormatError(path, f"{opening['name']} is set twice", number)
            arrays.setdefault(opening["name"] or "", []).append(rows)
            end = closing.end()
        else:
            end = source.find("\n", at) + 1 or len(source)
            cells = re.findall(r"[^\s,;\[\]]+", source[at:end])
            if cells and all(map(tables.is_number, cells)):
                return None
        at, number = end, number + source.count("\n", at, end)
    # Several arrays without names are one row each, as a loop prints them.
    return {
        name: groups[0] if len(groups) == 1 else [tables.joined(rows) for rows in groups if rows]
        for name, groups in arrays.items()
    } or None


def _bare(group: str) -> str:
    return re.sub(r"(?i)true|false|inf(inity)?|nan|array|(np\.)?(u?int|float)\d+", "", group)


def _end_of_group(path: PathLike, source: str, start: int, number: int) -> int:
    depth = 0
    for bracket in re.compile(r"[\[\]{}]").finditer(source, start):
        depth += 1 if bracket[0] in "[{" else -1
        if depth == 0:
            return bracket.end()
    raise FormatError(path, "the file is truncated: a bracket is never closed", number)


def _rows(path: PathLike, group: str, number: int) -> list[Line]:
    """In nested brackets only a bracket ends a row. In MATLAB's, a line or a semicolon does."""
    group = re.sub(r"(?:np\.)?(?:array|u?int\d+|float\d+)\(|\)", " ", group)
    is_nested = re.match(r".\s*[\[{]", group) is not None
    rows, goes_on = [Line(number, [])], False
    for part in _PARTS.findall(group):
        number += part == "\n"
        if part in "]};" or (part == "\n" and not is_nested and not goes_on):
            rows.append(Line(number, []))
        elif part not in "[{\n":
            body = part.rstrip()
            goes_on = body.endswith(("...", ","))
            if "..." in (body if is_nested else body.removesuffix("...")):
                cause = (
                    "NumPy printed only the corners of this array, with ... for the rest: use "
                    "numpy.save or numpy.savetxt"
                )
                raise FormatError(path, cause, number)
            cells = re.findall(r"[^\s,]+", body.removesuffix("..."))
            if not rows[-1].cells:
                rows[-1] = Line(number, [])
            rows[-1].cells.extend(map(tables.tidy, cells))
    return [row for row in rows if row.cells]


def _transposed(path: PathLike, rows: list[Line]) -> list[Line]:
    tables.check_widths(path, rows)
    columns = zip(*(row.cells for row in rows), strict=True)
    return [Line(rows[0].number, list(cells)) for cells in columns]


def _from_display(path: PathLike, text: list[str]) -> dict[str, list[Line]] | None:
    """MATLAB shows a wide matrix in blocks of columns, and may take a factor out in front."""
    starts = [at for at, line in enumerate(text) if _COLUMNS.fullmatch(line)]
    scales = [(at, found[1]) for at, line in enumerate(text) if (found := _SCALE.fullmatch(line))]
    if not starts and not scales:
        return None
    starts = starts or [scales[0][0]]
    blocks = [
        [Line(at + 1, text[at].split()) for at in range(start + 1, end) if text[at].strip(" \t>")]
        for start, end in zip(starts, [*starts[1:], len(text)], strict=True)
    ]
    for start, block in zip(starts, blocks, strict=True):
        if len(block) != len(blocks[0]):
            cause = f"these columns have {len(block)} rows, but the first have {len(blocks[0])}"
            raise FormatError(path, cause, start + 1)
    rows = [tables.joined(list(parts)) for parts in zip(*blocks, strict=True)]
    for _, scale in scales[:1]:
        values = (tables.numbers(path, row) * float(scale) for row in rows)
        rows = [Line(a.number, [f"{x:.12g}" for x in b]) for a, b in zip(rows, values, strict=True)]
    return {"": rows}

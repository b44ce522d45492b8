"""Load and save codes."""

from __future__ import annotations

import gzip
import io
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse

from bethejax.codes.code import Code, check_size
from bethejax.errors import FormatError, InputError
from bethejax.files import disk, tables, text_formats
from bethejax.files.disk import PathLike

_FORMATS = ("alist", "qc", "mtx", "npz", "npy", "csv", "txt")


def load_code(path: PathLike) -> Code:
    """Read alist, AFF3CT's QC, Matrix Market, SciPy .npz, .npy or dense text, gzipped or not.

    The content tells the format where the extension does not. A damaged file raises `FormatError`.
    """
    data = disk.read_bytes(path)
    try:
        if data.startswith(disk.NPY_MAGIC) or _extension(path) == "npy":
            code = Code.from_matrix(disk.read_npy(path, data))
        elif data.startswith(disk.ZIP_MAGIC) or _extension(path) == "npz":
            code = _from_archive(path, data)
        else:
            code = _from_text(path, disk.text_lines(path, data))
    except FormatError:
        raise
    except InputError as error:
        raise FormatError(path, str(error)) from None
    if code.num_checks > code.num_bits:
        warnings.warn(
            f"{path} has more checks ({code.num_checks}) than bits ({code.num_bits}): "
            "the matrix may be transposed",
            stacklevel=2,
        )
    return code


def save_code(code: Code, path: PathLike) -> None:
    """Write .alist, .qc, .mtx, .npz, .npy, .csv or .txt, by the extension. Add .gz to compress.

    Only .qc and .npz keep the puncturing; the others warn.

    >>> bj.save_code(bj.tanner(), "tanner.qc")
    >>> bj.load_code("tanner.qc").dimension
    64
    """
    if not isinstance(code, Code):
        raise InputError(f"save_code takes a Code and then a path, not {type(code).__name__} first")
    kind = _extension(path)
    if kind not in _FORMATS:
        raise InputError(f"{path}: the extension must name a format: {', '.join(_FORMATS)}")
    if len(code.punctured) and kind not in ("qc", "npz"):
        warnings.warn(f"{path} will not record the puncturing: .qc and .npz do", stacklevel=2)
    file = io.BytesIO()
    if kind == "npy":
        np.save(file, text_formats.dense(code))
    elif kind == "npz":
        scipy.sparse.save_npz(file, code.to_matrix())
        members = disk.read_npz(path, file.getvalue()) | {"punctured": code.punctured}
        np.savez_compressed(file := io.BytesIO(), allow_pickle=False, **members)
    elif kind in ("csv", "txt"):
        file.write(text_formats.write_dense(code, "," if kind == "csv" else " ").encode())
    else:
        writers = {
            "alist": text_formats.write_alist,
            "qc": text_formats.write_qc,
            "mtx": text_formats.write_matrix_market,
        }
        file.write(writers[kind](code).encode())
    is_zipped = Path(path).suffix.lower() == ".gz"
    disk.write_bytes(
        path, gzip.compress(file.getvalue(), mtime=0) if is_zipped else file.getvalue()
    )


def _extension(path: PathLike) -> str:
    return Path(Path(path).name.lower().removesuffix(".gz") or "_").suffix[1:]


def _from_archive(path: PathLike, data: bytes) -> Code:
    members = disk.read_npz(path, data)
    if len(members) == 1:
        return Code.from_matrix(*members.values())
    with disk.blaming(path, "SciPy sparse matrix"):
        check_size(*members["shape"].tolist())
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return Code.from_matrix(matrix).puncture(members.get("punctured", []))


def _from_text(path: PathLike, text: list[str]) -> Code:
    kind = _extension(path)
    lines = tables.split_lines(text)
    cursor = tables.Cursor(path, tables.drop_titles(lines, is_table=False))
    banner = next((line for line in text[:50] if "%matrixmarket" in line.lower()), "")
    if banner or kind == "mtx":
        return text_formats.read_matrix_market(cursor, banner)
    if not cursor.lines:
        raise FormatError(path, "the file holds no numbers", 1)
    if kind not in ("alist", "qc"):
        # A header that is all zeros and ones is told from a dense row by the ragged lines below.
        widths = [len(line.cells) for line in cursor.lines]
        is_dense = len(set(widths)) == 1 and set(tables.numbers(path, cursor.lines[0])) <= {0, 1}
        is_dense |= kind == "csv" and max(tables.numbers(path, cursor.lines[0])) <= 1
        kind = "dense" if is_dense else {2: "alist", 3: "qc"}.get(widths[0], "dense")
    if kind == "dense":
        return text_formats.read_dense(
            tables.Cursor(path, tables.drop_titles(lines, is_table=True))
        )
    return text_formats.read_alist(cursor) if kind == "alist" else text_formats.read_qc(cursor)

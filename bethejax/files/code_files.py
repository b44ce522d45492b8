"""Load and save codes."""

from __future__ import annotations

import gzip
import io
from pathlib import Path

import numpy as np

from bethejax.codes import Code
from bethejax.errors import FormatError, InputError, check_choice, warn, whole_number
from bethejax.files import (
    code_archive,
    disk,
    galois_files,
    matrices,
    text_formats,
)
from bethejax.files.disk import PathLike
from bethejax.values import GaloisCode

_FORMATS = ("alist", "qc", "mtx", "npz", "npy", "csv", "txt")


def load_code(
    path: PathLike,
    *,
    block_size: int | None = None,
    name: str | None = None,
    indices_from: int | None = None,
    q: int | None = None,
    polynomial: int | None = None,
    entries: str | None = None,
) -> Code:
    """Read a parity-check matrix in any of the formats of docs/codes.md, gzipped or not.

    The content tells the format where the extension does not. A damaged file raises `FormatError`.

    Args:
        path: the file.
        block_size: the file holds a base matrix of shifts, with -1 or a dash for a zero block.
        name: which matrix, in a file that holds several.
        indices_from: 0 or 1: each line lists the columns of one check, counted from there. It is
            needed only if some column is in no check.
        q: the size of the field of a non-binary matrix, unless the file names it.
        polynomial: that field's, as for `galois_code`.
        entries: what a non-binary alist holds: "exponents" of α, "values", or "values-1" for each
            value less 1. Where the file leaves that open, a warning says which we took.
    """
    if block_size is not None:
        block_size = whole_number("block_size", block_size)
    if indices_from is not None:
        indices_from = whole_number("indices_from", indices_from, least=0, most=1)
        if block_size is not None:
            raise InputError("give block_size or indices_from, not both")
    check_choice("entries", entries, None, *galois_files.READINGS)
    q = None if q is None else whole_number("q", q)
    options = matrices.Options(block_size, name, indices_from, q, polynomial, entries)
    data = disk.read_bytes(path)
    try:
        code = matrices.read(path, data, options)
    except FormatError:
        raise
    except InputError as error:
        raise FormatError(path, str(error)) from None
    if code.num_checks > code.num_bits:
        counts = f"more checks ({code.num_checks}) than bits ({code.num_bits})"
        warn(f"{path} has {counts}: the matrix may be transposed")
    return code


def save_code(code: Code, path: PathLike) -> None:
    """Write .alist, .qc, .mtx, .npz, .npy, .csv or .txt, by the extension. Add .gz to compress.

    Only .qc and .npz keep the puncturing; the others warn. Only .npz keeps a standard's rate
    matching and its order of layers. A code over GF(q) goes to .alist or .npz.

    >>> bj.save_code(bj.tanner(), "tanner.qc")
    >>> bj.load_code("tanner.qc").dimension
    64
    """
    if not isinstance(code, Code):
        raise InputError(f"save_code takes a Code and then a path, not {type(code).__name__} first")
    kind = disk.extension(path)
    if kind not in _FORMATS:
        raise InputError(f"{path}: the extension must name a format: {', '.join(_FORMATS)}")
    if isinstance(code, GaloisCode) and kind not in ("alist", "npz"):
        raise InputError(
            f"{path}: only .alist and .npz hold a code over GF({code.q}). For its binary image, "
            "save Code.from_matrix(code.to_matrix())"
        )
    if code.sending is not None and kind != "npz":
        warn(f"{path} will not record the rate matching: .npz does")
    elif len(code.punctured) and kind not in ("qc", "npz"):
        warn(f"{path} will not record the puncturing: .qc and .npz do")
    file = io.BytesIO()
    if kind == "npy":
        np.save(file, text_formats.dense(code))
    elif kind == "npz":
        file.write(code_archive.write(path, code))
    elif isinstance(code, GaloisCode):
        file.write(galois_files.write_alist(code).encode())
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

"""Our .npz for a code: a SciPy sparse matrix, with further arrays that SciPy ignores."""

import functools
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from bethejax.aliases import Indices
from bethejax.codes import Code, Standard, bit_positions, bucketed, check_size, lay_out, sent_as
from bethejax.codes.sending import PAST_THE_END, Sending
from bethejax.files import disk
from bethejax.files.disk import PathLike
from bethejax.pytree import replace
from bethejax.values import GaloisCode, galois_code


def write(path: PathLike, code: Code) -> bytes:
    matrix = code.to_symbol_matrix() if isinstance(code, GaloisCode) else code.to_matrix()
    scipy.sparse.save_npz(file := io.BytesIO(), matrix)
    members: dict[str, Any] = disk.read_npz(path, file.getvalue()) | {"punctured": code.punctured}
    if isinstance(code, GaloisCode):
        members |= {"q": code.q, "polynomial": code.polynomial}
    if (sending := code.sending) is not None:
        members |= {"sent": sending.selected, "versions": np.array(sending.versions, int)}
        members |= {"bits_per_symbol": sending.bits_per_symbol or 0}
        members |= {"modulation": sending.modulation or ""}
    if code.standard is not None:
        layer_of = np.zeros(code.num_checks, np.int32)
        for at, rows in enumerate(code.layout.rows_of_layers()):
            layer_of[rows] = at
        members |= {"standard": code.standard.name, "layer": layer_of}
    np.savez_compressed(file := io.BytesIO(), allow_pickle=False, **members)
    return file.getvalue()


def is_sparse(members: dict[str, np.ndarray]) -> bool:
    return {"format", "shape", "data"} <= members.keys()


def read(
    path: PathLike, data: bytes, members: dict[str, np.ndarray], build: Callable[[Any], Code]
) -> Code:
    """`build` makes a code of the matrix, unless the file names a field."""
    with disk.blaming(path, "SciPy sparse matrix"):
        check_size(*members["shape"].tolist())
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        if "q" in members:
            build = functools.partial(
                galois_code, **{x: members[x].item() for x in ("q", "polynomial")}
            )
    code = build(matrix).puncture(members.get("punctured", []))
    with disk.blaming(path, "record of a standard's code"):
        if "layer" in members:
            code = _layered(code, members["layer"], str(members["standard"]))
        if "sent" in members:
            sent, versions = members["sent"], tuple(members["versions"].tolist())
            bit_positions(code, sent[~np.isin(sent, (-1, PAST_THE_END))])
            # Before files named the modulation, only 5G codes had redundancy versions.
            modulation = str(members.get("modulation", "5g" if versions else "")) or None
            width = members["bits_per_symbol"].item() or None
            code = sent_as(code, Sending.of(sent, versions, modulation, width))
    return code


def _layered(code: Code, layer_of: Indices, name: str) -> Code:
    matrix = code.to_matrix().sorted_indices()
    entries = matrix.tocoo()
    visits = layer_of.astype(np.int64)[entries.row] * code.num_bits + entries.col
    if layer_of.shape != (code.num_checks,) or len(np.unique(visits)) < matrix.nnz:
        raise ValueError("its layers must name each check, and hold no bit twice")
    layers = [np.flatnonzero(layer_of == at) for at in np.unique(layer_of)]
    return replace(
        code,
        layout=bucketed(lay_out(matrix, layers=layers)),
        standard=Standard(name, code.dimension),
    )

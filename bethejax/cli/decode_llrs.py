"""The work of `bethejax decode`."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

import bethejax as bj
from bethejax.arguments import is_binary, warn_unless_llrs
from bethejax.channels.binary import checked_sigma
from bethejax.errors import InputError
from bethejax.files import disk
from bethejax.files.frames import load_frames


def read_llrs(
    path: Path,
    code: bj.Code | bj.TransportBlock,
    sigma: float | None,
    crossover: float | None,
    length: int | None,
    dtype: str | None,
    name: str | None,
) -> np.ndarray:
    """LLRs from a file of LLRs, BPSK outputs or hard bits. As on the air, or for all bits.

    A transport block's stay as on the air.
    """
    lengths = {code.num_bits, code.num_sent} if isinstance(code, bj.Code) else {code.num_sent}
    if length is not None and length not in lengths:
        raise InputError(f"--frame-length must be {' or '.join(map(str, sorted(lengths)))}")
    values = load_frames(path, lengths if length is None else {length}, dtype, name)
    is_hard = is_binary(values)
    if crossover is None:
        warn_unless_llrs(values, str(path), " For a file of bits, give --crossover.")
    if sigma is not None:
        values = 2 * values / checked_sigma(sigma) ** 2
    elif crossover is not None:
        if not 0 < crossover < 1 or not is_hard:
            raise InputError(
                "--crossover needs a probability between 0 and 1, and a file of 0s and 1s"
            )
        values = (1 - 2 * values) * np.log((1 - crossover) / crossover)
    llr = np.clip(values, -3e38, 3e38).astype(np.float32)
    is_on_air = isinstance(code, bj.Code) and llr.shape[1] == code.num_sent
    return np.asarray(code.receive(llr)) if is_on_air else llr


def sign_advice(
    decoder: bj.Decoder, code: bj.Code, llr: np.ndarray, result: bj.Decoded, max_steps: int
) -> str | None:
    """Say so if the opposite sign convention would explain the outcome."""
    if not (np.diff(code.to_matrix().indptr) % 2).any():
        return (
            "every check of this code has even degree, so LLRs of the opposite sign decode just as "
            "well, to inverted bits. Positive must mean 0; if it means 1, give --flip-sign."
        )
    # OSD finds some codeword whatever the sign, so ask the decoder inside.
    sample = llr[:64]
    as_given = np.asarray(result.is_codeword[:64])
    while isinstance(decoder, bj.OSD):
        decoder = decoder.decoder
        as_given = np.asarray(bj.decode(decoder, code, sample, max_steps).is_codeword)
    if as_given.mean() > 0.5:
        return None
    flipped = int(bj.decode(decoder, code, -sample, max_steps).is_codeword.sum())
    if flipped <= 2 * as_given.sum():
        return None
    return (
        f"with the opposite sign convention, {flipped} of the first {len(sample)} frames decode, "
        f"against {as_given.sum()} now. Positive must mean 0 here; Sionna has it mean 1. "
        "Try --flip-sign."
    )


def write_columns(path: Path, **columns: Array) -> None:
    """An .npz archive, or a CSV with a row for each frame. There `bits` become bit0, bit1, ..."""
    arrays: dict[str, Any] = {name: np.asarray(x) for name, x in columns.items()}
    file = io.BytesIO()
    if path.suffix.lower() == ".npz":
        np.savez(file, **arrays)
    else:
        heads, formats = ["frame"], ["%d"]
        for name, x in arrays.items():
            stem = name.removesuffix("s")
            own = [f"{stem}{at}" for at in range(x.shape[1])] if x.ndim > 1 else [name]
            heads += own
            formats += ["%.7g" if x.dtype.kind == "f" else "%d"] * len(own)
        table = np.column_stack([np.arange(len(arrays["bits"])), *arrays.values()])
        np.savetxt(file, table, formats, ",", header=",".join(heads), comments="")
    disk.write_bytes(path, file.getvalue())

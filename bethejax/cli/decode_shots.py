"""The work of `bethejax decode` on a Stim model: shots in, observables out."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit, xlog1py, xlogy
from scipy.stats import binom

import bethejax as bj
from bethejax.errors import FormatError, InputError, warn
from bethejax.files import disk
from bethejax.quantum.shot_files import ShotFile

# Another reading of a file must be this many nats likelier before we suggest it.
_CLEAR_LEAD = 7.0
# A real device may well fire this many times as often as its model says, or as rarely.
_LEEWAY = 5.0


def predict(
    model_file: str,
    path: Path,
    out: Path,
    decoder: bj.Decoder,
    detectors: str,
    is_appended: bool,
    gaps: Path | None,
    **options: Any,
) -> None:
    model = bj.ErrorModel.from_stim(model_file, detectors=detectors)
    if not len(model.observables):
        raise InputError(f"{model_file} has no observable to predict")
    file = ShotFile(path, model.num_detectors, len(model.observables))
    rows = file.read(is_appended)
    _warn_if_implausible(model, file, rows, is_appended)
    shots, truth = np.hsplit(rows, [model.num_detectors])
    if gaps is None:
        flips = model.predict(decoder, shots, **options)
    else:
        flips, gap = model.predict_with_confidence(decoder, shots, **options)
    if out.suffix.lower() == ".b8":
        disk.write_bytes(out, np.packbits(flips, 1, "little").tobytes())
    else:
        text = np.pad(flips + np.uint8(ord("0")), [(0, 0), (0, 1)], constant_values=ord("\n"))
        disk.write_bytes(out, text.tobytes())
    print(f"An observable flipped in {flips.any(1).sum()} of {len(flips)} shots. Wrote {out}")
    if gaps is not None:
        disk.write_bytes(gaps, "".join(f"{x:.4f}\n" for x in gap).encode())
        print(f"The gap is below 2 nats in {(gap < 2).sum()} shots. Wrote {gaps}")
    if is_appended:
        print(f"Against the file's observables, {(flips != truth).any(1).sum()} shots are wrong.")


def _warn_if_implausible(
    model: bj.ErrorModel, file: ShotFile, shots: np.ndarray, is_appended: bool
) -> None:
    """A binary file does not say how long a shot is, so only the model can tell a wrong reading."""
    rates = _rates(model.code.to_matrix(), model.llr)
    counts = shots[:, model.detectors].sum(0)
    too_many = binom.sf(counts - 1, len(shots), np.minimum(_LEEWAY * rates, 1))
    too_few = binom.cdf(counts, len(shots), rates / _LEEWAY)
    cause = ""
    if min(too_many.min(), too_few.min()) < 1e-9:
        cause = "Do they come from another circuit?"
    try:
        other = file.read(not is_appended)
    except FormatError:
        other = shots
    if len(other) != len(shots):
        lead = _log_likelihood(model, rates, other) - _log_likelihood(model, rates, shots)
        if lead > _CLEAR_LEAD:
            verb = "without" if is_appended else "with"
            cause = f"The file reads better as {len(other)} shots, {verb} --appended-observables."
    if cause:
        warn(f"the {len(shots)} shots of {file.path} are implausible under the model. {cause}")


def _rates(effects: np.ndarray | scipy.sparse.csr_array, llr: np.ndarray) -> np.ndarray:
    """The chance that an odd number of each row's faults occur."""
    bias = 1 - 2 * expit(-llr.astype(float))
    signs = 1 - 2 * (effects @ (bias < 0).astype(int) % 2)
    return (1 - signs * np.exp(effects @ np.log(np.maximum(abs(bias), 1e-300)))) / 2


def _log_likelihood(model: bj.ErrorModel, own: np.ndarray, rows: np.ndarray) -> float:
    """Columns count as independent. Detectors in use have their `own` rates, others the mean."""
    rates = np.append(
        np.full(model.num_detectors, own.mean()), _rates(model.observables, model.llr)
    )
    rates[model.detectors] = own
    rates, counts = rates[: rows.shape[1]].clip(1e-9, 1 - 1e-9), rows.sum(0)
    return float((xlogy(counts, rates) + xlog1py(len(rows) - counts, -rates)).sum())

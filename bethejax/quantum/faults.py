"""Read Stim's objects and files into faults: what each flips, and how likely it is."""

import itertools
import os
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

from bethejax.codes import check_size
from bethejax.errors import FormatError, InputError, need
from bethejax.files import disk

# A circuit, a model or an instruction. Stim is optional, so its classes cannot be named here.
StimObject: TypeAlias = Any
Source: TypeAlias = StimObject | disk.PathLike
# Detectors by their numbers, and observable k as -1 - k.
Symptom = frozenset[int]

_PAIRS = [a + b for a in "IXYZ" for b in "IXYZ"][1:]
# The errors that each instruction makes, in the order of its probabilities. A correlated error
# names its own.
_PAULI_NOISE = {
    "Y_ERROR": ["Y"],
    "DEPOLARIZE1": list("XYZ"),
    "PAULI_CHANNEL_1": list("XYZ"),
    "DEPOLARIZE2": _PAIRS,
    "PAULI_CHANNEL_2": _PAIRS,
    "E": [],
    "ELSE_CORRELATED_ERROR": [],
}
_GAUGE_ADVICE = (
    ". If they are gauge detectors, pass circuit.detector_error_model(allow_gauge_detectors=True), "
    "or the .dem file from `stim analyze_errors --allow_gauge_detectors`"
)


class Fault(NamedTuple):
    probability: float
    symptom: Symptom


def read(source: Source) -> StimObject:
    """Stim's circuit or detector error model, given as one or as the path of a file."""
    stim = need("stim", "quantum")
    if isinstance(source, str | os.PathLike):
        return _parsed(stim, source)
    if not isinstance(source, stim.Circuit | stim.DetectorErrorModel):
        kind = type(source).__name__
        raise InputError(f"expected Stim's Circuit or DetectorErrorModel, or a path, not {kind}")
    return source


def error_model(source: StimObject) -> StimObject:
    """The detector error model of a circuit. A model stays as it is."""
    if not isinstance(source, need("stim", "quantum").Circuit):
        return source
    try:
        return source.detector_error_model(approximate_disjoint_errors=True)
    except ValueError as error:
        cause = str(error).split("\n")[0].rstrip(".")
        cause += _GAUGE_ADVICE * ("non-deterministic detectors" in cause)
        raise InputError(f"Stim finds no error model for this circuit: {cause}") from None


def _parsed(stim: ModuleType, path: disk.PathLike) -> StimObject:
    lines = disk.text_lines(path, disk.read_bytes(path), "Stim's circuits and models are text")
    text = "\n".join(line.replace("\xa0", " ").rstrip() for line in lines)
    is_model = disk.extension(path) == "dem" or any(
        line.lstrip().lower().startswith(("error(", "error[")) for line in lines
    )
    try:
        return (stim.DetectorErrorModel if is_model else stim.Circuit)(text)
    except (ValueError, IndexError) as error:
        what = "detector error model" if is_model else "circuit"
        raise FormatError(path, f"not a Stim {what}: {error}") from None


def faults_of(model: StimObject) -> Iterator[Fault]:
    """The faults of a detector error model, with loops unrolled and detectors shifted."""
    check_size(max(model.num_detectors, 1), max(model.num_errors, 1))
    for instruction in model.flattened():
        if instruction.type != "error" or not (probability := instruction.args_copy()[0]):
            continue
        symptom: set[int] = set()
        for target in instruction.targets_copy():
            if not target.is_separator():
                symptom ^= {target.val if target.is_relative_detector_id() else -1 - target.val}
        yield Fault(probability, frozenset(symptom))


def elementary_symptoms(source: StimObject) -> list[Symptom]:
    """What a circuit's single X errors, Z errors and wrong readouts set off.

    An error model cannot say. Nor can a circuit with a gate that turns X or Z into Y.
    """
    stim = need("stim", "quantum")
    if not isinstance(source, stim.Circuit):
        return []
    gates = map(stim.gate_data, {step.name for step in source.flattened()})
    if any(gate.is_unitary and "Y" in str(gate.flows) for gate in gates):
        return []
    return [fault.symptom for fault in faults_of(error_model(_with_single_errors(source)))]


def _with_single_errors(circuit: StimObject) -> StimObject:
    """The circuit with independent X and Z errors wherever its noise can make either."""
    plain = type(circuit)()
    for step in circuit.flattened():
        if step.name not in _PAULI_NOISE:
            plain.append(step)
        else:
            for name, qubits in _single_errors(step).items():
                plain.append(name, qubits, 0.01)
    return plain


def _single_errors(noise: StimObject) -> dict[str, list[int]]:
    """The qubits on which an instruction of Pauli noise can make an X error, and a Z error."""
    chances, targets = noise.gate_args_copy(), noise.targets_copy()
    products = _PAULI_NOISE[noise.name] or ["".join(x.pauli_type for x in targets)]
    possible = [x for x, chance in zip(products, itertools.cycle(chances)) if chance]
    return {
        f"{kind}_ERROR": [
            target.value
            for at, target in enumerate(targets)
            if any(product[at % len(product)] in (kind, "Y") for product in possible)
        ]
        for kind in "XZ"
    }

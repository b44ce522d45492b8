"""Decoding both bases of a memory in turn, beside one basis and the peers, on the same shots.

All settings were chosen on shots of seed 1. These are of seed 0.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import stim
from scipy.special import expit
from scipy.stats import binomtest

import bethejax as bj
from benchmarks import peers
from benchmarks.common import peak_megabytes, run_parts
from studies.quantum import bicycle, ours, paired, trial

CORRELATED = bj.preset("correlated")


def surface(distance: int, noise: float) -> stim.Circuit:
    kinds = "after_clifford_depolarization", "before_round_data_depolarization"
    kinds += "before_measure_flip_probability", "after_reset_flip_probability"
    task, levels = "surface_code:rotated_memory_z", dict.fromkeys(kinds, noise)
    return stim.Circuit.generated(task, distance=distance, rounds=distance, **levels)


def sample(circuit: stim.Circuit, count: int) -> tuple[np.ndarray, np.ndarray]:
    return circuit.compile_detector_sampler(seed=0).sample(count, separate_observables=True)


def compiled(
    model: bj.ErrorModel, shots: Any, decoder: bj.Decoder = CORRELATED, **options: Any
) -> Callable[[Any], Any]:
    run = functools.partial(model.predict, decoder, batch_size=256, **options)
    run(shots[:256])
    return run


def small_bicycle() -> None:
    shots, truth = sample(circuit := bicycle(72), 40_000)
    basis, both = (bj.ErrorModel.from_stim(circuit, detectors=x) for x in ("basis", "both"))
    trial("one basis, preset quantum", ours(basis, bj.preset("quantum"), None, shots), shots, truth)
    for rounds in 1, 4, 24:
        trial(f"both, {rounds} rounds", compiled(both, shots, rounds=rounds), shots, truth)


def inner_decoders() -> None:
    shots, truth = sample(circuit := bicycle(72), 4000)
    both = bj.ErrorModel.from_stim(circuit, detectors="both")
    for inner in bj.BP(schedule="layered"), bj.CCCP(2), bj.BL(0.1):
        run = compiled(both, shots, bj.OSD(inner, suspects=64), rounds=1)
        trial(f"one round of {type(inner).__name__} with OSD", run, shots, truth)


def large_bicycle(noise: float, count: int, rounds: int) -> None:
    shots, truth = sample(circuit := bicycle(144, noise), count)
    both = bj.ErrorModel.from_stim(circuit, detectors="both")
    wrong = trial(f"144 qubits, p = {noise}", compiled(both, shots, rounds=rounds), shots, truth)
    low, high = binomtest(int(wrong.sum()), len(wrong)).proportion_ci(0.95)
    print(f"95% interval {low:.2e} to {high:.2e}; peak memory {peak_megabytes():.0f} MB")


def surface_codes() -> None:
    if not (peers.has("pymatching") and peers.has("tesseract_decoder")):
        return
    import pymatching
    from tesseract_decoder import make_tesseract_sinter_decoders_dict

    for distance in 5, 7:
        shots, truth = sample(circuit := surface(distance, 0.005), 20_000)
        model = circuit.detector_error_model(decompose_errors=True)
        matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=True)
        runs = {
            "ours": compiled(bj.ErrorModel.from_stim(circuit, detectors="both"), shots),
            "correlated PyMatching": functools.partial(
                matching.decode_batch, enable_correlations=True
            ),
        }
        print(f"distance {distance}")
        wrong = {name: trial(name, run, shots, truth) for name, run in runs.items()}
        paired(wrong, *runs)
        if distance == 5:
            beam = make_tesseract_sinter_decoders_dict()["tesseract-short-beam"]
            beam = beam.compile_decoder_for_dem(dem=circuit.detector_error_model())

            def tesseract(shots: np.ndarray, beam: Any = beam) -> np.ndarray:
                packed = np.packbits(shots, 1, "little")
                return beam.decode_shots_bit_packed(bit_packed_detection_event_data=packed)

            wrong["Tesseract"] = trial(
                "Tesseract, short beam", tesseract, shots[:10_000], truth[:10_000]
            )
            paired(wrong, "ours", "Tesseract")


def large_surface_codes() -> None:
    if not peers.has("ldpc"):
        return
    from ldpc import BpLsdDecoder

    shots, truth = sample(circuit := surface(13, 0.003), 20_000)
    model = bj.ErrorModel.from_stim(circuit, detectors="basis")
    local = bj.OSD(bj.BP(), suspects=64, clusters=192)
    for name, decoder in ("the preset", CORRELATED), ("clusters of 192", local):
        trial(f"distance 13, {name}", compiled(model, shots, decoder, max_steps=20), shots, truth)
    matrix = scipy.sparse.csr_matrix(model.code.to_matrix(), dtype=np.uint8)
    options = {"error_channel": list(expit(-model.llr.astype(float))), "bp_method": "minimum_sum"}
    for steps in 5, 30:
        lsd = BpLsdDecoder(matrix, max_iter=steps, ms_scaling_factor=0.625, **options)

        def run(shots: np.ndarray, lsd: Any = lsd) -> np.ndarray:
            words = (lsd.decode(x) for x in model.syndromes(shots).astype(np.uint8))
            return np.array([model.observables[:, word > 0].sum(1) % 2 for word in words])

        trial(f"ldpc's BP+LSD, {steps} steps", run, shots, truth)

    began, circuit = time.perf_counter(), surface(23, 0.003)
    model = bj.ErrorModel.from_stim(circuit, detectors="basis")
    print(f"distance 23 loads in {time.perf_counter() - began:.0f} s")
    shots, truth = sample(circuit, 512)
    trial("distance 23, clusters of 192", compiled(model, shots, local, max_steps=20), shots, truth)


if __name__ == "__main__":
    parts = {
        x.__name__: x for x in (small_bicycle, inner_decoders, surface_codes, large_surface_codes)
    }
    parts["noisy_144"] = functools.partial(large_bicycle, 0.005, 20_000, 12)
    parts["noisy_144_by_default"] = functools.partial(large_bicycle, 0.005, 20_000, 4)
    parts["quiet_144"] = functools.partial(large_bicycle, 0.003, 100_000, 4)
    run_parts("studies.both_bases", {name: (part, 1) for name, part in parts.items()})

"""Circuits of bivariate bicycle codes: our decoders and the peers on the same shots."""

import dataclasses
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
from benchmarks.common import CODES, published, report, run_parts


def bicycle(qubits: int, noise: float = 0.003) -> stim.Circuit:
    paths = list((CODES.parent / "quantum").glob(f"bicycle_{qubits}_*_{noise}.stim"))
    return stim.Circuit.from_file(paths[0] if paths else published("../quantum"))


def problem(qubits: int, count: int, seed: int) -> tuple[bj.ErrorModel, Any, Any]:
    """The search takes seed 1, the fit of priors seed 2, and all that is reported seed 0."""
    circuit = bicycle(qubits)
    shots = circuit.compile_detector_sampler(seed=seed).sample(count, separate_observables=True)
    return bj.ErrorModel.from_stim(circuit, detectors="basis"), *shots


def trial(name: str, run: Callable[[Any], Any], shots: Any, truth: Any) -> np.ndarray:
    began = time.perf_counter()
    is_wrong = (run(shots) != truth).any(1)
    ms = (time.perf_counter() - began) / len(shots) * 1e3
    report(name, f"{is_wrong.sum()} errors in {len(shots):,}", f"{ms:.2f} ms a shot")
    return is_wrong


def paired(wrong: dict[str, np.ndarray], a: str, b: str) -> None:
    """McNemar's test, on the shots that both have decoded."""
    first, second = (wrong[x][: min(len(wrong[a]), len(wrong[b]))] for x in (a, b))
    only = int((first & ~second).sum()), int((second & ~first).sum())
    chance = binomtest(only[0], sum(only)).pvalue if sum(only) else 1
    counts = f"{first.sum()} and {second.sum()} errors, alone {only}"
    report(f"{a} against {b}", counts, f"p {chance:.1e}")


def ours(model: bj.ErrorModel, decoder: bj.Decoder, steps: int | None, shots: Any) -> Any:
    """Compiled on one batch of real shots, of which the longer runs have several."""
    size = min(len(shots), 2**24 // model.code.num_bits, 5000)
    model.predict(decoder, shots[:100], steps, batch_size=size)
    return lambda shots: model.predict(decoder, shots, steps, batch_size=size)


def theirs(model: bj.ErrorModel) -> dict[str, Callable[[Any], Any]]:
    import relay_bp
    from ldpc import BpOsdDecoder

    matrix = scipy.sparse.csr_matrix(model.code.to_matrix(), dtype=np.uint8)
    priors = expit(-model.llr.astype(float))
    osd = BpOsdDecoder(
        matrix,
        error_channel=list(priors),
        max_iter=80,
        bp_method="minimum_sum",
        ms_scaling_factor=0,
        osd_method="osd_cs",
        osd_order=10,
    )

    def relay(solutions: int) -> Any:
        legs = {"pre_iter": 80, "num_sets": 60, "set_max_iter": 60, "stop_nconv": solutions}
        return relay_bp.RelayDecoderF32(
            matrix, error_priors=priors, gamma0=0.1, gamma_dist_interval=(-0.24, 0.66), **legs
        )

    def predicting(decoder: Any) -> Callable[[Any], Any]:
        effects = model.observables.T.astype(np.float32)
        return lambda shots: np.array(
            [decoder.decode(x) @ effects % 2 for x in model.syndromes(shots).astype(np.uint8)]
        )

    decoders = {"ldpc": osd, "relay-bp, first": relay(1), "relay-bp, best of five": relay(5)}
    return {name: predicting(decoder) for name, decoder in decoders.items()}


def against_peers() -> None:
    if not (peers.has("ldpc") and peers.has("relay_bp")):
        return
    model, shots, truth = problem(72, 20_000, 0)
    own = {
        "preset": bj.preset("quantum"),
        "Relay": bj.Relay(),
        "Relay, five": bj.Relay(solutions=5),
    }
    runs = {name: ours(model, decoder, None, shots) for name, decoder in own.items()} | theirs(
        model
    )
    wrong = {name: trial(name, run, shots, truth) for name, run in runs.items()}
    pairs = [("preset", "ldpc"), ("preset", "relay-bp, best of five")]
    for a, b in [*pairs, ("Relay", "relay-bp, first"), ("Relay, five", "relay-bp, best of five")]:
        paired(wrong, a, b)


def search() -> None:
    model, shots, truth = problem(72, 10_000, 1)
    candidates = {
        "BP, window 20": (bj.BP(), 20, {}),
        "BP, window 20, 64 suspects": (bj.BP(), 20, {"suspects": 64}),
        "BP, window 10": (bj.BP(), 10, {}),
        "BP, window 10, 32 suspects": (bj.BP(), 10, {"suspects": 32}),
        "BP, window 10, always": (bj.BP(), 10, {"always": True}),
        "BP, window 10, dither 1": (bj.BP(), 10, {"dither": 1.0}),
        "BP with weights 0.9, window 10": (bj.BP(weights=0.9), 10, {}),
        "Relay with short legs, window 10": (
            bj.Relay(first_steps=20, leg_steps=10, solutions=2),
            10,
            {},
        ),
    }
    for name, (inner, window, options) in candidates.items():
        decoder = bj.OSD(inner, 2, window, **{"suspects": 128} | options)
        trial(name, ours(model, decoder, 100, shots), shots, truth)


def free_energies() -> None:
    model, shots, truth = problem(72, 2000, 0)
    for name, decoder in {"BP": bj.BP(), "BL": bj.BL(0.1), "CCCP": bj.CCCP(2)}.items():
        for label, own in (name, decoder), (f"{name} with OSD", bj.OSD(decoder, suspects=64)):
            trial(label, ours(model, own, 100, shots), shots, truth)


def fit_priors() -> None:
    """Spoil each prior by a factor of up to 10, and fit them to shots of another seed."""
    (model, shots, truth), recorded = problem(72, 10_000, 0), problem(72, 51_200, 2)[1]
    wrong = model.llr + np.log(10) * np.random.default_rng(0).uniform(-1, 1, len(model.llr))
    began = time.perf_counter()
    fitted = bj.fit_priors(dataclasses.replace(model, llr=wrong.astype(np.float32)), recorded).llr
    print(f"fitted in {time.perf_counter() - began:.0f} s")
    for name, llr in ("true priors", model.llr), ("wrong priors", wrong), ("fitted priors", fitted):
        own = dataclasses.replace(model, llr=np.asarray(llr, np.float32))
        label = f"{name}, off by {np.sqrt(np.mean((own.llr - model.llr) ** 2)):.2f} rms"
        trial(label, ours(own, bj.preset("quantum"), None, shots), shots, truth)


if __name__ == "__main__":
    parts = against_peers, search, free_energies, fit_priors
    run_parts("studies.quantum", {part.__name__: (part, 1) for part in parts})

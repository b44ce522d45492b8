"""`make bench`: speed against peers, as ratios within one run, with compile time apart."""

import functools
import os
import time
from typing import Any

import jax
import numpy as np
import scipy.special

import bethejax as bj
from benchmarks import peers
from benchmarks.common import frames, published, race, report, run_parts
from bethejax.machinery.batch import without_layers
from bethejax.machinery.hardware import make_plan
from bethejax.machinery.tiles import form_for
from bethejax.pytree import replace
from bethejax.sweeps.engine import Engine, Piece
from bethejax.sweeps.source import make_source
from bethejax.sweeps.stream import Stream

BP = bj.BP()


def mackay() -> bj.Code:
    return bj.load_code(published("MACKAY_504_1008.alist"))


def failures(decisions: Any) -> int:
    return int(np.asarray(decisions).any(1).sum())


def sweeping(code: Any, level: float, count: int, threads: int = 1) -> Any:
    tiling = bj.Tiling(threads=threads)
    return functools.partial(
        bj.sweep, code, BP, level, max_frames=count, tiling=tiling, progress=False
    )


def against_ldpc() -> None:
    if not peers.has("ldpc"):
        return
    code = mackay()
    peer = peers.ldpc(code, 100)
    for level in 2.0, 3.0:
        llr = frames(code, 4096, level)
        best = race(
            {
                "ldpc": functools.partial(peer, llr[:400]),
                "sweep": sweeping(code, level, 40_000),
                "integers": functools.partial(bj.decode, bj.IntegerMinSum(), code, llr),
                "decode": functools.partial(bj.decode, BP, code, llr),
                "single": lambda llr=llr: [
                    bj.decode(BP, code, x).bits.block_until_ready() for x in llr[:400]
                ],
            },
            rounds=4,
        )
        theirs = 400 / best["ldpc"]
        counts = {"sweep": 40_000, "decode": 4096, "integers": 4096, "single": 400}
        for name, count in counts.items():
            rate = count / best[name]
            speeds = f"{rate / theirs:.1f} x ldpc ({rate:,.0f}/s, {theirs:.0f}/s)"
            report(f"{name}, MacKay, {level:g} dB", speeds)
    llr = frames(code, 400, 1.5)
    ours = failures(bj.decode(BP, code, llr).bits)
    report("block errors in the same 400 frames, 1.5 dB", f"{ours}, ldpc {failures(peer(llr))}")


def steps() -> None:
    code, count = mackay(), 100
    llr = jax.device_put(frames(code, 128, 1.5))

    def ours(decoder: bj.Decoder, count: int, llr: Any) -> Any:
        return bj.unroll(decoder, code, llr, count, last_only=True).llr[:, 0]

    def doubled() -> Any:
        with jax.enable_x64():
            return ours(BP, 40, llr.astype(np.float64))

    runs = {
        "BP": (functools.partial(ours, BP, count, llr), count),
        "BL": (functools.partial(ours, bj.BL(), 40, llr), 40),
        "CCCP": (functools.partial(ours, bj.CCCP(), 40, llr), 40),
        "textbook": (functools.partial(peers.textbook(code, count), llr), count),
        "damped BP": (functools.partial(ours, bj.BP(damping=0.5), 40, llr), 40),
        "BP with a cap of 30": (functools.partial(ours, bj.BP(max_llr=30), 40, llr), 40),
        "BP in float64": (doubled, 40),
        "min-sum": (functools.partial(ours, bj.BP(rule="min-sum"), 40, llr), 40),
        "layered BP": (functools.partial(ours, bj.BP(schedule="layered"), 40, llr), 40),
    }
    best = race({name: run for name, (run, _) in runs.items()}, rounds=3)
    ns = {name: best[name] / runs[name][1] / len(llr) / code.num_edges * 1e9 for name in runs}
    ratio, times = ns["textbook"] / ns["BP"], f"{ns['BP']:.2f} ns, {ns['textbook']:.1f} ns"
    report("BP step against textbook", f"{ratio:.1f} x ({times})")
    for name in (x for x in runs if x not in ("BP", "textbook")):
        report(f"one step of {name}", f"{ns[name] / ns['BP']:.1f} BP steps ({ns[name]:.1f} ns)")
    errors = {"ours": ours(BP, 20, llr), "textbook": peers.textbook(code, 20)(llr)}
    text = ", ".join(f"{name} {failures(value < 0)}" for name, value in errors.items())
    report("block errors in the same 128 frames, 20 steps", text)


def stream(code: Any, level: float, count: int, max_steps: int) -> tuple[int, int]:
    """The steps that frames took in a one-thread sweep, and the lane steps paid for them."""
    sigma = bj.noise_sigma(level, code.rate)
    source = make_source(code, bj.awgn, [sigma])
    source = replace(source, code=without_layers(source.code))
    plan = make_plan(None, source.code.num_edges)
    pieces = (
        Piece(0, sigma, at, min(plan.chunk, count - at)) for at in range(0, count, plan.chunk)
    )
    run = Stream(
        Engine(source, BP, form_for(BP, True), plan, max_steps, 0), lambda _: next(pieces, None)
    )
    return sum(int(done.scores[:, 2].sum()) for done in run if done), run.lane_steps


def other_codes() -> None:
    cases = {
        "MacKay": (mackay(), 2.0, 5000),
        "WiMAX": (bj.load_code(published("WIMAX_288_576.alist")), 2.0, 8000),
        "Ethernet": (bj.load_code(published("10GBPS-ETHERNET_1723_2048.alist")), 3.6, 2000),
    }
    best = race({name: sweeping(*case) for name, case in cases.items()}, rounds=2)
    ns = {
        name: best[name] / stream(*case, 100)[0] / case[0].num_edges * 1e9
        for name, case in cases.items()
    }
    for name in "WiMAX", "Ethernet":
        report(
            f"sweep's time per edge and step, {name}",
            f"{ns[name] / ns['MacKay']:.2f} x MacKay ({ns[name]:.1f} ns)",
        )


def ensemble() -> None:
    every, one = bj.GallagerEnsemble(486, 3, 6), bj.gallager(jax.random.key(0), 486, 3, 6)
    for level in 2.0, 4.0:
        best = race(
            {"new": sweeping(every, level, 8192), "fixed": sweeping(one, level, 8192)}, rounds=2
        )
        report(
            f"a new matrix for each frame, {level:g} dB",
            f"{best['new'] / best['fixed']:.1f} x a fixed one",
        )
    useful, paid = stream(every, 2.0, 10_000, 10_000)
    report("useful lanes, 10,000 frames, 10,000 steps", f"{useful / paid:.0%}")


def cores() -> None:
    """Run once on one core and once on two: XLA sizes its pool of threads when it starts."""
    code, count = mackay(), len(os.sched_getaffinity(0))
    decoding = functools.partial(bj.decode, BP, code, frames(code, 30_000, 2.0))
    best = race({"sweep": sweeping(code, 2.0, 30_000, count), "decode": decoding})
    for name, seconds in best.items():
        report(f"{name} on {count} cores, 2 dB", f"{30_000 / seconds:,.0f} frames/s")


def many_degrees() -> None:
    if not peers.has("stim"):
        return
    import stim

    noise = "after_clifford_depolarization", "before_measure_flip_probability"
    noise += "after_reset_flip_probability", "before_round_data_depolarization"
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=5, rounds=5, **dict.fromkeys(noise, 0.003)
    )
    faults = [x for x in circuit.detector_error_model().flattened() if x.type == "error"]
    matrix = np.zeros((circuit.num_detectors, len(faults)), np.int8)
    for column, fault in zip(matrix.T, faults, strict=True):
        column[[x.val for x in fault.targets_copy() if x.is_relative_detector_id()]] = 1
    llr = -scipy.special.logit([fault.args_copy()[0] for fault in faults])
    shots, began = circuit.compile_detector_sampler(seed=0).sample(256), time.perf_counter()
    jax.block_until_ready(bj.decode(BP, bj.Code.from_matrix(matrix), llr, syndrome=shots))
    report("first call, distance-5 surface code", f"{time.perf_counter() - began:.1f} s")


def operations() -> None:
    """The dearest operations of a step, on values in cache: the floor under each kernel."""
    rules = {
        "division": lambda x: 1 / (1 + x),
        "sqrt": lambda x: jax.numpy.sqrt(2 + x),
        "exp": lambda x: jax.numpy.exp(-x),
        "log": lambda x: jax.numpy.log(2 + x),
    }

    def repeat(rule: Any, x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, 1000, lambda _, x: rule(x), x)

    values = np.ones(2**15, np.float32)
    loops = {name: jax.jit(functools.partial(repeat, rule)) for name, rule in rules.items()}
    best = race({name: functools.partial(loop, values) for name, loop in loops.items()})
    for name, seconds in best.items():
        report(f"one {name}", f"{seconds / 1000 / values.size * 1e9:.2f} ns")


def first_calls() -> None:
    code = mackay()
    llr = frames(code, 64, 2.0)
    for name, run in (
        ("decode", lambda: bj.decode(BP, code, llr)),
        ("sweep", sweeping(code, 2.0, 64)),
    ):
        began = time.perf_counter()
        jax.block_until_ready(run())
        report(f"first call of {name}", f"{time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    one_core = (
        against_ldpc,
        steps,
        other_codes,
        ensemble,
        operations,
        first_calls,
        many_degrees,
    )
    parts = {part.__name__: (part, 1) for part in one_core}
    run_parts("benchmarks.speed", parts | {"one_core": (cores, 1), "two_cores": (cores, 2)})

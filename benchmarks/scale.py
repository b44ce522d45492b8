"""Memory, and long codes. Each part has a process of its own, whose peak memory includes JAX."""

import functools
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import bethejax as bj
from benchmarks.common import frames, peak_megabytes, race, report, run_parts


def staircase(num_bits: int) -> bj.Code:
    """Rate 1/2, with bits of degree 8, 3 and 2 in the proportions of DVB-S2."""
    half, random = num_bits // 2, np.random.default_rng(0)
    bits = np.arange(half).repeat(np.where(np.arange(half) < 0.4 * half, 8, 3))
    checks = random.permutation(np.arange(len(bits)) % half)
    left = scipy.sparse.csr_array((np.ones(len(bits)), (checks, bits))) > 0
    stairs = scipy.sparse.eye_array(half) + scipy.sparse.eye_array(half, k=-1)
    return bj.Code.from_matrix(scipy.sparse.hstack([left, stairs]))


def long_codes() -> None:
    runs, work = {}, {}
    for size in 6480, 64_800:
        with tempfile.TemporaryDirectory() as folder:
            bj.save_code(staircase(size), path := Path(folder) / "code.alist")
            began = time.perf_counter()
            code = bj.load_code(path)
        loaded = time.perf_counter()
        bj.Encoder.from_code(code)
        ready = time.perf_counter()
        llr = frames(code, 64, 1.5)
        runs[str(size)] = run = functools.partial(bj.decode, bj.BP(), code, llr)
        work[str(size)] = int(run().steps.sum()) * code.num_edges
        report(f"N = {size:,}: load, encoder", f"{loaded - began:.1f} s, {ready - loaded:.1f} s")
    short, long = (seconds / work[size] * 1e9 for size, seconds in race(runs, rounds=2).items())
    report(
        "time per edge, N = 64,800 against 6,480",
        f"{long / short:.2f} x ({long:.1f} ns, {short:.1f} ns)",
        "2 x",
    )
    report("peak memory, 64 frames of N = 64,800", f"{peak_megabytes():.0f} MB", "2 GB")
    for size, run in runs.items():
        began = time.perf_counter()
        jax.jit(bj.decode, static_argnums=0).lower(*run.args).compile()
        report(f"N = {size}: compile under jit", f"{time.perf_counter() - began:.1f} s")


def long_gradient() -> None:
    code = bj.gallager(jax.random.key(0), 486, 3, 6)

    def loss(llr: jax.Array) -> jax.Array:
        return jax.nn.softplus(-bj.unroll(bj.BL(), code, llr, 1000).llr).mean()

    gradient = jax.jit(jax.grad(loss))(frames(code, 64, 2.0))
    finite = int(np.isfinite(gradient).all(1).sum())
    report(
        "peak memory, gradient of 1,000 BL steps, 64 frames",
        f"{peak_megabytes():.0f} MB ({finite} frames finite)",
        "1 GB",
    )


def long_sweep() -> None:
    code, peaks = bj.gallager(jax.random.key(0), 486, 3, 6), []
    for count in 10**5, 10**6:
        bj.sweep(code, bj.BP(), 3.5, max_frames=count, progress=False)
        peaks.append(peak_megabytes())
    report(
        "peak memory of a sweep, 1e5 and 1e6 frames", "{:.0f} MB, {:.0f} MB".format(*peaks), "flat"
    )


if __name__ == "__main__":
    parts = {
        "long_codes": (long_codes, 1),
        "long_gradient": (long_gradient, 1),
        "long_sweep": (long_sweep, 2),
    }
    run_parts("benchmarks.scale", parts)

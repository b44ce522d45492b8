"""The price of reverse mode through `unroll` on one core, beside another checkout if one is given.

    python -m benchmarks.gradients [--against FOLDER] [--only TEXT] [part ...]

Each checkout has a process of its own. They take turns, and the best time counts. The part `xla`
sets each gradient of the XLA engine against a forward run in the same arithmetic, and `vmap` sets
single frames under `vmap` against a batch.
"""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bethejax as bj
from benchmarks.common import ROOT, published
from benchmarks.own_decoders import Relaxed

FRAMES, STEPS = 256, 20
CODES: dict[str, Callable[[], bj.Code]] = {
    "MacKay": lambda: bj.load_code(published("MACKAY_504_1008.alist")),
    "Wi-Fi": lambda: bj.wifi_code(648, "1/2"),
    "5G": lambda: bj.nr_code(512, 1024),
}
DECODERS: dict[str, Callable[[bj.Code], bj.Decoder]] = {
    "BP": lambda _: bj.BP(),
    "weighted BP": lambda code: bj.BP(weights=jnp.ones((STEPS, code.num_edges))),
    "layered BP": lambda _: bj.BP(schedule="layered"),
    "layered min-sum": lambda _: bj.BP(
        rule="min-sum", weights=jnp.full(STEPS, 0.75), schedule="layered"
    ),
    "BL": lambda _: bj.BL(step_size=jnp.full(STEPS, 0.3)),
    "CCCP": lambda _: bj.CCCP(),
    "Relaxed": lambda _: Relaxed(),
}
VARIED = "weighted BP", "layered min-sum", "Relaxed"
GRADIENTS = [
    *((name, code, "decoder" if name in VARIED else "LLRs") for name in DECODERS for code in CODES),
    *((name, "MacKay", "decoder") for name in ("BP", "BL")),
]
DRIVERS: dict[str, Callable[[bj.Code, jax.Array], jax.Array]] = {
    "unroll": lambda code, llr: bj.unroll(bj.BP(), code, llr, STEPS).llr,
    "fixed_point": lambda code, llr: bj.fixed_point(bj.BP(), code, llr / 8).llr,
    "lagrangian": lambda code, llr: bj.lagrangian(
        code, llr, bj.Fields(llr / 2, jnp.tile(llr / 4, 3))
    ),
}


@functools.cache
def problem(family: str) -> tuple[bj.Code, jax.Array]:
    code = CODES[family]()
    sigma = float(bj.noise_sigma(2, code.rate))
    heard = 1 + sigma * np.random.default_rng(0).normal(size=(FRAMES, code.num_sent))
    return code, code.receive(jnp.asarray(2 * heard / sigma**2, np.float32))


@functools.lru_cache(2)
def program(name: str, family: str, variable: str, mode: str) -> Callable[[], Any]:
    (code, llr), tiling = problem(family), bj.Tiling(engine="xla") if "xla" in mode else None
    decoder = DECODERS[name](code)

    def loss(decoder: bj.Decoder, llr: jax.Array) -> jax.Array:
        trace = bj.unroll(decoder, code, llr, STEPS, tiling=tiling)
        return (jax.nn.relu(1 - trace.llr) ** 2).mean()

    def function(point: Any, llr: jax.Array) -> jax.Array:
        return loss(point, llr) if variable == "decoder" else loss(decoder, point)

    if mode == "xla forward":  # It has a process of its own, and keeps fewer fields as odds there.
        from bethejax.machinery import reverse_mode, tiles

        reverse_mode.form_for = lambda *x: reverse_mode.safe_form(tiles.form_for(*x))
    chosen = function if "forward" in mode else jax.grad(function)
    return functools.partial(jax.jit(chosen), decoder if variable == "decoder" else llr, llr)


@functools.lru_cache(2)
def mapped(driver: str, direction: str, how: str) -> Callable[[], Any]:
    code, llr = problem("MacKay")

    def loss(llr: jax.Array) -> jax.Array:
        return (DRIVERS[driver](code, llr) ** 2).sum()

    function = loss if direction == "forward" else jax.grad(loss)
    return functools.partial(jax.jit(jax.vmap(function) if how == "vmap" else function), llr)


def measure(*case: str) -> dict[str, float]:
    run = mapped(*case) if case[0] in DRIVERS else program(*case)
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    seconds = time.perf_counter() - began
    size = np.sqrt(sum(np.square(x).sum() for x in jax.tree.leaves(result)))
    edges = problem("MacKay" if case[0] in DRIVERS else case[1])[0].num_edges
    return {"seconds": seconds, "ns": 1e9 * seconds / (FRAMES * STEPS * edges), "size": float(size)}


def in_turns(jobs: list[tuple[subprocess.Popen[str], tuple[str, ...]]]) -> list[dict[str, float]]:
    """For each job its best round, and the seconds of its first."""

    def ask(process: subprocess.Popen[str], case: tuple[str, ...]) -> dict[str, float]:
        print(json.dumps(case), file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    rounds = [[ask(*job) for job in jobs] for _ in range(4)]
    return [
        min(later, key=lambda x: x["seconds"]) | {"first": first["seconds"]}
        for first, *later in zip(*rounds, strict=True)
    ]


def gradients(workers: list[subprocess.Popen[str]], case: tuple[str, ...]) -> str:
    jobs = [(workers[0], (*case, "forward")), *((x, (*case, "gradient")) for x in workers)]
    forward, *found = in_turns(jobs)
    lines = [
        f"{x['ns']:8.1f} ns, first call {x['first']:4.1f} s, norm {x['size']:.5g}" for x in found
    ]
    gains = (
        f", {x['ns'] / found[0]['ns']:.1f} x, first call {x['first'] / found[0]['first']:.1f} x"
        for x in found[1:]
    )
    return "\n".join([f"{found[0]['ns'] / forward['ns']:.1f} forward runs{''.join(gains)}", *lines])


def xla(workers: list[subprocess.Popen[str]], case: tuple[str, ...]) -> str:
    forward, found = in_turns(
        list(zip(workers, [(*case, "xla forward"), (*case, "xla gradient")], strict=True))
    )
    ratio = found["ns"] / forward["ns"]
    return f"{ratio:.1f} forward runs, {found['ns']:.1f} ns, first call {found['first']:.1f} s"


def vmap(workers: list[subprocess.Popen[str]], case: tuple[str, ...]) -> str:
    batch, single = in_turns([(workers[0], (*case, x)) for x in ("batch", "vmap")])
    return f"{single['ns'] / batch['ns']:.2f} times the batch's {1e3 * batch['seconds']:.1f} ms"


PARTS = {
    "gradients": (gradients, GRADIENTS),
    "xla": (xla, GRADIENTS),
    "vmap": (vmap, [(x, y) for x in DRIVERS for y in ("forward", "gradient")]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--against", help="another checkout of bethejax")
    parser.add_argument("--only", action="append", help="the cases whose titles hold this text")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        for line in sys.stdin:
            print(json.dumps(measure(*json.loads(line))), flush=True)
        return
    from benchmarks.throughput import worker  # A worker sees the other checkout's benchmarks.

    core = sorted(os.sched_getaffinity(0))[-1:]
    for report, cases in map(PARTS.__getitem__, options.parts):
        for case in cases:
            if not any(text in ", ".join(case) for text in options.only or [""]):
                continue
            with contextlib.ExitStack() as stack:  # A first call is the first of its process.
                other = {gradients: options.against, xla: str(ROOT)}.get(report)
                folders = filter(None, (str(ROOT), other))
                workers = [stack.enter_context(worker(x, core, __file__)) for x in folders]
                print(f"{', '.join(case)}: {report(workers, case)}", flush=True)


if __name__ == "__main__":
    main()

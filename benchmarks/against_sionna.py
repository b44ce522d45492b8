"""Forward and backward through 20 steps of BP, beside Sionna, eager and with `torch.compile`."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp

import bethejax as bj
from benchmarks import peers
from benchmarks.common import frames, race, report, run_parts
from benchmarks.speed import mackay

STEPS = 20


def compare(is_weighted: bool) -> None:
    """Both sides go back to the LLRs, and to the weights of the edges if there are any."""
    if not peers.has("sionna"):
        return
    code = mackay()
    llr, weights = frames(code, 128, 1.5), jnp.ones((1, code.num_edges)) if is_weighted else None

    def last(weights: Any, llr: Any) -> jax.Array:
        return bj.unroll(bj.BP(weights=weights), code, llr, STEPS, last_only=True).llr[:, 0]

    slope = jax.grad(lambda *given: jax.nn.softplus(-last(*given)).sum(), (0, 1))
    theirs = {"eager": peers.sionna(code, STEPS, is_weighted)}
    theirs["compiled"] = peers.sionna(code, STEPS, is_weighted, is_compiled=True)
    for is_backward in False, True:
        runs = {"ours": functools.partial(jax.jit(slope if is_backward else last), weights, llr)}
        runs |= {name: functools.partial(x, llr, is_backward) for name, x in theirs.items()}
        first = {}
        for name, run in list(runs.items()):
            began = time.perf_counter()
            try:
                result = jax.block_until_ready(run())
            except Exception as error:  # `torch.compile` needs a C++ compiler.
                if name != "compiled":
                    raise
                report("torch.compile failed", str(error).splitlines()[0])
                del runs[name]
                continue
            first[name] = time.perf_counter() - began
            if not is_backward:
                report(f"block errors, {name}", str((result < 0).any(1).sum()))
        best = race(runs, 3)
        for name, seconds in best.items():
            ns = 1e9 * seconds / (STEPS * len(llr) * code.num_edges)
            report(
                f"{'weighted ' * is_weighted}BP, forward{' and backward' * is_backward}, {name}",
                f"{seconds / best['ours']:.1f} x ({ns:.2f} ns), first call {first[name]:.0f} s",
            )


if __name__ == "__main__":
    parts = {"plain": False, "weighted": True}
    run_parts(
        "benchmarks.against_sionna",
        {x: (functools.partial(compare, y), 1) for x, y in parts.items()},
    )

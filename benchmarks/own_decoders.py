"""What a user's decoder costs beside ours, on one core."""

import functools
import importlib.util
import inspect
import re
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp

import bethejax as bj
from benchmarks.common import frames, race, report, run_parts
from benchmarks.speed import mackay


class Relaxed(bj.Decoder):
    """On plain fields, with nothing that the first release lacked."""

    rate: float = 0.7

    def step(self, graph: bj.Graph, state: bj.Fields, index: jax.Array) -> bj.Fields:
        u = graph.check_fields(state.edge)
        h = graph.theta + graph.sum_at_bits(u)
        target = jnp.clip(graph.to_edges(h) - u, -10, 10)
        return bj.Fields(h, state.edge + self.rate * (target - state.edge))


def copy_of_bp() -> bj.Decoder:
    source = inspect.getsource(sys.modules[bj.PaperBP.__module__])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "copied.py"
        path.write_text(re.sub(r"from bethejax\.[\w.]+ import", "from bethejax import", source))
        spec = importlib.util.spec_from_file_location("copied", path)
        sys.modules["copied"] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return module.PaperBP()


def weighted(code: bj.Code, steps: int) -> bj.BP:
    return bj.BP(weights=jnp.full((steps, code.num_edges), 0.9))


def steps() -> None:
    code = mackay()
    llr = jax.device_put(frames(code, 128, 0.0))  # no frame ends early here
    decoders = {
        "BP": bj.BP(),
        "a copy of BP": copy_of_bp(),
        "a decoder on plain fields": Relaxed(),
        "damped BP": bj.BP(damping=0.5),
        "BP with a weight for each edge and step": weighted(code, 20),
    }
    drivers = {"unroll": functools.partial(bj.unroll, last_only=True), "decode": bj.decode}
    for driver, run in drivers.items():
        best = race(
            {name: functools.partial(run, x, code, llr, 200) for name, x in decoders.items()}, 9
        )
        for name in list(decoders)[1:]:
            ns = best[name] / 200 / llr.size * code.num_bits / code.num_edges * 1e9
            report(f"{driver}: {name}", f"{best[name] / best['BP']:.2f} BP steps ({ns:.2f} ns)")


if __name__ == "__main__":
    run_parts("benchmarks.own_decoders", {"steps": (steps, 1)})

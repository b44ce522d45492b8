"""The search behind the preset "near-ml". It uses seed 1; the reported figures use seed 0.

Candidates meet only the frames that plain BP gets wrong within 100 steps, where they differ.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import bethejax as bj


class Restarting(bj.Decoder):
    """BP that starts afresh every `period` steps, with the channel's fields shaken."""

    shake: float = 0.3
    period: int = bj.static(default=20)

    def step(self, graph: bj.Graph, state: bj.Fields, index: jax.Array) -> bj.Fields:
        lap = index // self.period
        theta = graph.theta + self.shake * jnp.sin(1e3 * lap * graph.theta)
        edge = jnp.where(index % self.period == 0, graph.to_edges(theta), state.edge)
        u = graph.check_fields(edge)
        h = theta + graph.sum_at_bits(u)
        return bj.Fields(h, jnp.clip(graph.to_edges(h) - u, -7.5, 7.5))


CANDIDATES = {
    **{f"BL cap {cap}": bj.OSD(bj.BL(max_llr=cap), 2, 20) for cap in (9, 12)},
    **{f"BL k {k}": bj.OSD(bj.BL(k), 2, 20) for k in (0.4,)},
    **{f"BL window {window}": bj.OSD(bj.BL(), 2, window) for window in (10,)},
    "BL momentum": bj.OSD(bj.BL(optimizer=optax.sgd(0.2, 0.5)), 2, 20),
    "BL Adam": bj.OSD(bj.BL(optimizer=optax.adam(0.3)), 2, 20),
    "BP window 10": bj.OSD(bj.BP(), 2, 10),
    "BP damped": bj.OSD(bj.BP(damping=0.5), 2, 20),
    "BP restarts": bj.OSD(Restarting(), 2, 20),
}


def main(count: int = 4000) -> None:
    code_key, noise_key = jax.random.split(jax.random.key(1))
    draw = jax.vmap(functools.partial(bj.gallager, num_bits=486, bit_degree=3, check_degree=6))
    codes = draw(jax.random.split(code_key, count))
    llr = bj.awgn(noise_key, np.zeros((count, 486)), bj.noise_sigma(2.0, 0.5))
    is_hard = np.asarray(bj.decode(bj.BP(), codes, llr, 100).bits).any(1)
    codes, llr = jax.tree.map(lambda leaf: leaf[is_hard], (codes, llr))
    for name, decoder in CANDIDATES.items():
        began = time.perf_counter()
        bits: Any = np.asarray(bj.decode(decoder, codes, llr, 1000).bits)
        errors, bound = bits.any(1).sum(), ((bits * llr).sum(1) < 0).sum()
        print(
            f"{name:<16}{errors:4} errors{bound:4} ML{time.perf_counter() - began:5.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""The search behind the presets. It uses seed 1; the reported figures use seed 0.

Candidates meet only the frames that a cheap BP+OSD gets wrong with a codeword less likely than
the one sent. Nearly all the room between a good decoder and maximum likelihood lies there.
"""

import functools
import operator
import sys
from typing import Any

import jax
import numpy as np
import optax

import bethejax as bj
from benchmarks.common import published


def restarts(period: int, weights: Any, **options: Any) -> bj.BP:
    """BP that starts afresh every `period` steps, each time with the next of `weights`."""
    laps = np.resize(weights, 1000 // period)[:, None] * (np.arange(period) > 0)
    return bj.BP(weights=laps.ravel()[1:], **options)


STEPS = np.arange(1000)
SPREAD = 1 - 0.35 * (np.arange(100) * 0.618 % 1)
CANDIDATES = {
    **{f"BL cap {cap}": bj.OSD(bj.BL(max_llr=cap), 2, 20) for cap in (6, 9, 12, 16)},
    **{f"BL k {k}": bj.OSD(bj.BL(k), 2, 20) for k in (0.1, 0.2, 0.4)},
    "BL momentum": bj.OSD(bj.BL(optimizer=optax.sgd(0.2, 0.5)), 2, 20),
    "BP cap 6": bj.OSD(bj.BP(6), 2, 20),
    "BP damping 0.8": bj.OSD(bj.BP(damping=0.8), 2, 20),
    "BP restarts 20": bj.OSD(restarts(20, SPREAD), 2, 20),
    "min-sum": bj.OSD(bj.BP(rule="min-sum", weights=0.8, damping=0.5), 2, 20),
    "BL k 0.2 cap 9": bj.OSD(bj.BL(0.2, max_llr=9), 2, 20),
}


def varying(step_sizes: np.ndarray) -> bj.OSD:
    return bj.OSD(bj.BL(np.where(STEPS < 40, 0.3, step_sizes), max_llr=10), 2, 20)


FINALISTS = {
    "BL cap 10": bj.OSD(bj.BL(max_llr=10), 2, 20),
    "kicks of k 0.7": varying(np.where(STEPS % 40 < 3, 0.7, 0.25)),
    "k from 0.15 to 0.4": varying(0.15 + 0.25 * (STEPS // 20 * 0.618 % 1)),
    "3 inner steps": bj.OSD(bj.BL(0.2, 3, 10), 2, 20),
    "window 5": bj.OSD(bj.BL(max_llr=10), 2, 5),
}


def main(count: int = 12_000) -> None:
    code_key, noise_key = jax.random.split(jax.random.key(1))
    draw = jax.vmap(functools.partial(bj.gallager, num_bits=486, bit_degree=3, check_degree=6))
    codes = draw(jax.random.split(code_key, count))
    llr = np.asarray(bj.awgn(noise_key, np.zeros((count, 486)), bj.noise_sigma(2.0, 0.5)))

    def misses(decoder: bj.Decoder, steps: int) -> np.ndarray:
        bits = np.asarray(bj.decode(decoder, codes, llr, steps).bits)
        return (bits * llr).sum(1) > 0

    rounds = (bj.OSD(bj.BP(), 1, 40), 40, CANDIDATES), (bj.OSD(bj.BP(), 2, 10), 100, FINALISTS)
    for sieve, steps, decoders in rounds:
        is_hard = misses(sieve, steps)
        codes, llr = jax.tree.map(operator.itemgetter(is_hard), (codes, llr))
        print(f"misses among the {len(llr)} hard frames of {count:,}")
        for name, decoder in decoders.items():
            if name in sys.argv[1:] or not sys.argv[1:]:
                print(f"{name:<20}{misses(decoder, 1000).sum():4}", flush=True)


def short_code(count: int = 60_000) -> None:
    code = bj.load_code(published("CCSDS_64_128.alist"))
    llr = np.asarray(bj.awgn(jax.random.key(1), np.zeros((count, 128)), bj.noise_sigma(3.0, 0.5)))
    for sieve in bj.BP(), bj.OSD(bj.BP(), 2, 20):
        llr = llr[np.asarray(bj.decode(sieve, code, llr, 20).bits).any(1)]
    print(f"misses among the {len(llr)} hard frames of {count:,} on the short code")
    for dither in 0.0, 0.5, 1.0, 2.0:
        bits = bj.decode(bj.OSD(bj.BL(max_llr=10), 2, 5, dither), code, llr, 1000).bits
        print(f"dither {dither:<13}{((np.asarray(bits) * llr).sum(1) > 0).sum():4}", flush=True)


if __name__ == "__main__":
    main()
    short_code()

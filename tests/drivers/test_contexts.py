"""JAX's settings reach the library's threads."""

import threading

import jax
import numpy as np
import pytest

import bethejax as bj
from bethejax.machinery import threads
from tests.oracles import Relaxed


@pytest.mark.parametrize("driver", ["decode", "sweep"])
def test_a_with_block_holds_in_our_threads(driver, monkeypatch):
    seen = {}

    class Spy(Relaxed):
        def step(self, graph, state, index):
            own = jax.config.jax_default_matmul_precision, jax.config.jax_debug_nans
            seen[threading.current_thread()] = own
            return super().step(graph, state, index)

    monkeypatch.setattr(threads, "_EDGES_FOR_A_THREAD", 1)
    code, tiling = bj.hamming(3), bj.Tiling(threads=2, engine="xla")
    with jax.default_matmul_precision("highest"), jax.debug_nans(True):
        if driver == "decode":
            bj.decode(Spy(), code, np.random.default_rng(0).normal(2, 2, (64, 7)), tiling=tiling)
        else:
            bj.sweep(code, Spy(), 3, max_frames=64, tiling=tiling)
    assert seen.keys() - {threading.current_thread()} and set(seen.values()) == {("highest", True)}


def test_a_sweep_runs_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        assert bj.sweep(bj.hamming(3), bj.BP(), 3, max_frames=500)[0].frames == 500

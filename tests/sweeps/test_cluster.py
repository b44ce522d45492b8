"""A worker runs what was hashed, or says why it cannot."""

import functools
import importlib
import sys
from pathlib import Path

import jax
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import bethejax as bj

T = bj.tanner()


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@functools.cache
def relaxed_as_in_a_notebook():
    """A class that travels by value, as one from `__main__` does."""

    class Relaxed(bj.Decoder):
        rate: float = 0.7
        limit: float = bj.static(default=1.0)

        def step(self, graph, state, index):
            u = graph.check_fields(state.edge)
            h = graph.theta + graph.sum_at_bits(u)
            target = (graph.to_edges(h) - u).clip(-self.limit, self.limit)
            return bj.Fields(h, state.edge + self.rate * (target - state.edge))

    return Relaxed


@pytest.mark.slow
def test_a_class_from_a_notebook_keeps_its_settings(client):
    decoder = relaxed_as_in_a_notebook()(0.01, 10.0)
    run = functools.partial(bj.sweep, T, decoder, 2.5, max_frames=500, max_steps=20)
    assert run(client=client) == run() and run()[0].block_errors > 480


@settings(max_examples=4)
@given(rate=st.floats(0.01, 1), scale=st.sampled_from([0.5, 8.0]), seed=st.integers(0, 2**32 - 1))
@pytest.mark.slow
def test_counts_from_a_cluster_equal_local_ones(client, rate, scale, seed):
    def channel(key, bits, sigma):
        return scale * bj.awgn(key, bits, sigma)

    decoders = {"own": relaxed_as_in_a_notebook()(rate, 10.0), "bp": bj.BP()}
    run = functools.partial(bj.sweep, T, decoders, 2.5, channel=channel, max_frames=300, seed=seed)
    assert run(client=client) == run()


def test_a_module_that_differs_or_is_missing_on_the_worker_is_named(client, monkeypatch):
    Path("my_link.py").write_text(
        "import bethejax as bj\nLIMIT = 3\n"
        "def link(key, bits, sigma):\n    return bj.awgn(key, bits, sigma).clip(-LIMIT, LIMIT)\n"
    )
    monkeypatch.syspath_prepend(folder := str(Path.cwd()))
    module = importlib.import_module("my_link")
    run = functools.partial(
        bj.sweep, T, bj.BP(), 2.5, channel=module.link, client=client, store="run.csv"
    )
    with pytest.raises(bj.InputError, match=r"cannot load your decoder or channel.*my_link"):
        run()
    client.run(lambda: sys.path.append(folder))
    module.LIMIT = 0.5
    with pytest.raises(bj.InputError, match="not the program that was hashed"):
        run()
    assert bj.load_results("run.csv") == []


def test_other_software_on_the_worker_is_named(client):
    def pretend(version):
        from bethejax.sweeps import cluster

        jax.__version__ = version
        cluster.software.cache_clear()

    def hide(is_hidden):
        from types import SimpleNamespace

        kept = vars(sys).setdefault(
            "kept_for_the_test", SimpleNamespace(module=sys.modules["bethejax.sweeps"])
        )
        sys.modules["bethejax.sweeps"] = None if is_hidden else kept.module

    run = functools.partial(bj.sweep, T, bj.BP(), 2.5, client=client)
    try:
        client.run(pretend, "0.0.1")
        with pytest.raises(bj.InputError, match=r"a worker has .* JAX 0.0.1"):
            run()
        client.run(hide, True)
        with pytest.raises(bj.InputError, match="install bethejax"):
            run()
    finally:
        client.run(hide, False)
        client.run(pretend, jax.__version__)

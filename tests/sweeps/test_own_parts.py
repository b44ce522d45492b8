"""A user's decoder or channel gets no shortcut, and its counts go under a key of their own."""

import functools
import itertools
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bethejax as bj
from bethejax.kernels.check_rules import sum_product
from bethejax.sweeps import jobs
from bethejax.sweeps.tracing import trace
from tests.oracles import PlainBP, Relaxed, counts

T, G96 = bj.tanner(), bj.gallager(jax.random.key(0), 96, 3, 6)
LIMIT = 0.5


class Biased(bj.Decoder):
    bias: float = 0.0

    def step(self, graph, state, index):
        u = graph.check_fields(state.edge) + self.bias
        h = graph.theta + graph.sum_at_bits(u)
        return bj.Fields(h, (graph.to_edges(h) - u).clip(-10, 10))


def test_a_decoder_cannot_learn_or_score_by_saying_zeros():
    trained, _ = bj.train(Biased(), G96, 0.0, steps=3, updates=60)
    assert abs(trained.bias) < 0.1
    for point in bj.sweep(G96, {"trained": trained, "zeros": Biased(3.0)}, 0.0, max_frames=300):
        assert point.block_error_rate > 0.7
    assert point.block_errors == 300


@pytest.mark.parametrize("code", [G96, bj.GallagerEnsemble(60, 3, 6)], ids=["code", "ensemble"])
def test_a_namesake_that_takes_its_edges_in_the_wrong_order_always_fails(code):
    def wrong_order(fields, parity):
        return jnp.roll(sum_product(fields, parity), 1, axis=1)

    class BP(bj.Decoder):
        __module__ = bj.BP.__module__

        def step(self, graph, state, index):
            u = graph.check_fields(state.edge, wrong_order)
            h = graph.theta + graph.sum_at_bits(u)
            return bj.Fields(h, (graph.to_edges(h) - u).clip(-10, 10))

    decoders = {"ours": bj.BP(), "theirs": BP()}
    ours, theirs = bj.sweep(code, decoders, 3.0, max_frames=300, store="run.csv")
    assert ours.block_error_rate < 0.2 and theirs.block_error_rate > 0.97
    assert len(bj.load_results("run.csv")) == 2


def clipping_receiver(key, bits, sigma):
    return bj.awgn(key, bits, sigma).clip(-LIMIT, LIMIT)


class Clipping(bj.Decoder):
    def step(self, graph, state, index):
        u = graph.check_fields(state.edge.clip(-LIMIT / 2, LIMIT / 2))
        h = graph.theta + graph.sum_at_bits(u)
        return bj.Fields(h, graph.to_edges(h) - u)


@pytest.mark.parametrize(
    ("decoder", "channel"),
    [(bj.BP(), clipping_receiver), (Clipping(), bj.awgn)],
    ids=["channel", "decoder"],
)
def test_a_changed_global_is_compiled_anew(decoder, channel, monkeypatch):
    run = functools.partial(
        bj.sweep, T, decoder, 2.5, channel=channel, max_frames=500, store="run.csv"
    )
    assert run()[0].block_errors == 500
    monkeypatch.setitem(globals(), "LIMIT", 20)
    assert 5 < run()[0].block_errors < 40 and len(bj.load_results("run.csv")) == 2


def scaled(scale):
    @functools.wraps(bj.awgn)
    def channel(key, bits, sigma):
        return scale * bj.awgn(key, bits, sigma)

    return channel


def test_wrapping_awgn_does_not_make_a_channel_awgn():
    run = functools.partial(bj.sweep, T, bj.BP(), 2.5, max_frames=500, store="run.csv")
    assert [run(channel=scaled(x))[0].block_errors > 400 for x in (1, 0.1)] == [False, True]


def test_functions_that_jax_keeps_whole_are_hashed_by_what_they_do():
    def program(subscripts):
        return trace("it", lambda x: jnp.einsum(subscripts, x, x), jnp.ones((3, 3)))

    assert program("ij,jk->ik") == program("ij,jk->ik") != program("ij,kj->ik")
    assert program("ij,jk->ik").hidden is None


def test_a_reference_is_hashed_by_what_it_holds():
    def program(reference):
        return trace("it", lambda x: reference[...] * x, jnp.ones(3))

    first, second = (jax.new_ref(jnp.ones(3)) for _ in range(2))
    before = program(first)
    first[1] = 2.0
    assert program(second) == before != program(first)


def test_bits_per_symbol_are_declared_hashed_and_never_guessed():
    def channel(key, bits, sigma):
        return bj.QAM(16)(key, bits, sigma)

    run = functools.partial(bj.sweep, T, bj.BP(), 6.0, max_frames=500, store="run.csv")
    with pytest.raises(bj.InputError, match="bits_per_symbol"):
        run(channel=channel)
    channel.bits_per_symbol = 1
    assert run(channel=channel)[0].block_errors > 480
    channel.bits_per_symbol = 4
    assert counts(run(channel=channel)) == counts(run(channel=bj.QAM(16)))
    channel.bits_per_symbol = "4"
    with pytest.raises(bj.InputError, match="positive number"):
        run(channel=channel)


def unnormalised_pam(key, bits, sigma):
    pairs = 1 - 2 * bits.reshape(-1, 2)
    y = pairs[:, 0] * (2 + pairs[:, 1]) + sigma * jax.random.normal(key, (len(pairs),))
    return jnp.stack([y, abs(y) - 2], 1).ravel()


@pytest.mark.parametrize("channel", [unnormalised_pam, lambda *given: bj.QAM(4)(*given)])
def test_other_channels_with_several_bits_are_asked_too(channel):
    with pytest.raises(bj.InputError, match="bits per symbol"):
        bj.sweep(G96, bj.BP(), 3.0, channel=channel)


def test_a_callback_needs_a_name_to_be_stored_and_never_runs_stale():
    def through_the_host(scale):
        def channel(key, bits, sigma):
            llr = bj.awgn(key, bits, sigma)
            return jax.pure_callback(
                lambda x: np.float32(scale) * np.asarray(x), llr, llr, vmap_method="expand_dims"
            )

        return channel

    run = functools.partial(bj.sweep, G96, bj.BP(), noise=0.7, max_frames=100)
    with pytest.raises(bj.InputError, match=r"pure_callback.*program_name"):
        run(channel=through_the_host(1), store="run.csv")
    assert not Path("run.csv").exists()
    assert run(channel=through_the_host(1))[0].block_errors < 30
    for name, scale in ("weak", 0.01), ("weak", 0.01):
        (point,) = run(channel=through_the_host(scale), store="run.csv", program_name=name)
        assert point.block_errors > 90
    assert pandas.read_csv("run.csv").frames.sum() == 100


@pytest.mark.parametrize(
    ("channel", "cause"),
    [
        (lambda key, bits, sigma: 1.0 - 2 * bits + np.random.normal(size=96), "jax.random"),
        (lambda key, bits, sigma: bj.awgn(key, bits, sigma) < 0, "log P"),
    ],
)
def test_a_channel_that_cannot_be_right_is_refused(channel, cause):
    with pytest.raises(bj.InputError, match=cause):
        bj.sweep(G96, bj.BP(), noise=0.7, channel=channel)


def quantising_receiver(key, bits, sigma):
    return jnp.round(16 * bj.awgn(key, bits, sigma)).clip(-127, 127).astype(jnp.int8)


def test_a_sweep_widens_a_default_cap_and_warns_of_a_fixed_one_also_when_it_resumes():
    run = functools.partial(
        bj.sweep, T, noise=0.7, channel=quantising_receiver, max_frames=500, store="run.csv"
    )
    default, free = run({"default": bj.BP(rule="min-sum"), "free": bj.BP(1e4, rule="min-sum")})
    assert default.block_errors == free.block_errors < 10
    for _ in range(2):
        with pytest.warns(bj.CapWarning, match=r"max_llr=15 .* Use max_llr=510") as record:
            (fixed,) = run(bj.BP(rule="min-sum", adaptive_cap=False))
        assert len(record) == 1 and fixed.capped_errors > 0.9 * fixed.block_errors > 300
    (stored,) = (point for point in bj.load_results("run.csv") if point.decoder == "bp")
    assert stored.capped_errors == fixed.capped_errors
    assert set(pandas.read_csv("run.csv").bethejax_format) == {1, 2}


@pytest.mark.slow
def test_counts_under_a_cap_that_widens_never_mix_with_those_of_a_fixed_one():
    """A fixed cap has the key that the release gave to the default."""
    run = functools.partial(
        bj.sweep, T, noise=[0.4, 0.9], max_frames=[100_000, 100], store="run.csv"
    )
    with pytest.warns(bj.CapWarning):
        fixed = run({"bl": bj.BL(adaptive_cap=False)})
    adaptive = run({"bl": bj.BL()})
    assert fixed[0].block_errors > 0 == adaptive[0].block_errors and fixed[1] == adaptive[1]
    points = bj.load_results("run.csv")
    assert [point.noise for point in points] == [0.4, 0.4, 0.9]
    assert len(bj.plot_error_rates(points).get_legend().texts) == 2


def test_a_point_without_errors_holds_up_no_other(monkeypatch):
    monkeypatch.setattr(jobs, "_TURN_SECONDS", 0.05)
    finish, seen = jobs.Schedule.finish, itertools.count()

    def stop_once_the_others_have_ended(schedule, done):
        finish(schedule, done)
        if all(job.errors == 5 for job in schedule.jobs[1::2]) or next(seen) > 20_000:
            raise KeyboardInterrupt

    monkeypatch.setattr(jobs.Schedule, "finish", stop_once_the_others_have_ended)
    with pytest.raises(bj.SweepInterrupted) as stop:
        bj.sweep(T, {"a": bj.BP(), "b": bj.BP(14.0)}, [20.0, 1.0], max_frames=None, max_errors=5)
    assert [point.block_errors for point in stop.value.results] == [0, 5, 0, 5]


def shifted(table):
    return lambda key, bits, sigma: bj.awgn(key, bits, sigma) + jnp.asarray(table)


class Keyed(PlainBP):
    """Integers that float32 cannot tell apart, and a setting that is no leaf."""

    number: int = 2**24
    gain: float = bj.static(default=1.0)

    def step(self, graph, state, index):
        h, edge = super().step(graph, state, index)
        return bj.Fields(h, edge * self.gain / (1 + self.number % 2))


HAMMING = bj.hamming(3)
CHOICES = {
    "code": [HAMMING, HAMMING.puncture([0]), bj.Code.from_matrix(HAMMING.to_matrix()[:, ::-1])],
    "decoders": [
        *(
            bj.BP(),
            bj.BP(13.0),
            bj.BP(rule="min-sum"),
            bj.OSD(bj.BP(), 0),
            bj.OSD(bj.BP(), 0, always=True),
        ),
        *(Relaxed(0.7), Relaxed(0.1), Keyed(), Keyed(number=2**24 + 1), Keyed(gain=0.3)),
    ],
    "channel": [
        bj.awgn,
        bj.QAM(4),
        scaled(0.3),
        shifted(np.full(1, 0.5)),
        shifted(np.full(1, 1.0)),
    ],
    "ebn0_db": [2.0, 2.5],
    "max_steps": [5, 1],
    "seed": [0, 1],
    "information_bits": [False, True],
    "random_codewords": [False, True],
}


@pytest.mark.parametrize("name", CHOICES)
@settings(max_examples=3)
@given(seed=st.integers(2, 2**32 - 1), level=st.floats(0, 4), first=st.integers(1, 200))
@pytest.mark.slow
def test_one_file_gives_every_setting_its_own_fresh_counts(name, seed, level, first):
    Path("run.csv").unlink(missing_ok=True)
    base = {name: values[0] for name, values in CHOICES.items()} | {"seed": seed, "ebn0_db": level}
    for value in CHOICES[name]:
        run = functools.partial(bj.sweep, **base | {name: value})
        run(max_frames=first, store="run.csv")
        assert run(max_frames=200, store="run.csv") == run(max_frames=200)
    assert pandas.read_csv("run.csv").groupby("key").frames.sum().tolist() == [200] * len(
        CHOICES[name]
    )


def test_the_time_spent_compiling_is_not_charged(monkeypatch):
    """On a clock of our own, which jumps while the first frames are at work."""
    clock, finish = [0.0], jobs.Schedule.finish

    def slow_at_first(schedule, done):
        clock[0] += 0.5 if clock[0] else 100
        finish(schedule, done)

    monkeypatch.setattr(jobs, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(jobs.Schedule, "finish", slow_at_first)
    bj.sweep(T, bj.BP(), 3.0, max_frames=None, max_seconds=20, tiling=bj.Tiling(threads=1))
    assert 120 <= clock[0] < 130

"""What makes an error floor fast must not change what it finds."""

import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import bethejax as bj
from bethejax.floors import draws, level
from bethejax.floors.trials import Trials

CODE = bj.regular(jax.random.key(0), 96, 3, 6)


def test_the_random_bits_are_those_of_jaxs_threefry():
    key, counters = np.array([7, 2**32 - 5], np.uint32), np.arange(100, dtype=np.uint32)
    expected = threefry_2x32(key, np.append(counters, 0 * counters))
    assert (np.concatenate(draws.threefry(key, 100)) == expected).all()


def test_the_draws_are_normal_also_in_the_tails_and_independent():
    rng = np.random.default_rng(0)
    first, second = (draws.normal(rng, (3000, 1001)).ravel().astype(float) for _ in range(2))
    edges = np.array([-np.inf, *np.linspace(-4.5, 4.5, 37), np.inf])
    expected = len(first) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(first, edges)[0], expected).pvalue > 1e-3
    for a, b in (first, second), (first[::2], first[1::2]), (first[:-2], first[2:]):
        assert all(stats.pearsonr(a**power, b**power).pvalue > 1e-3 for power in (1, 2))


@pytest.mark.parametrize(
    "decoder", [bj.BP(adaptive_cap=False), bj.BP(max_llr=3, adaptive_cap=True), bj.IntegerMinSum()]
)
def test_trials_fail_where_decode_does_and_each_failure_is_a_suspect(decoder):
    trials, rng = Trials(CODE, decoder, 60, has_ties=False), np.random.default_rng(0)
    llr, words = rng.normal(3, 2.4, (1024, 96)).astype(np.float32), trials.words(rng, 1024)
    result = bj.decode(decoder, CODE, np.where(words, -llr, llr), 60)
    fails, suspects = trials.fails(llr, words), trials.suspects(llr, words)
    assert (fails == (np.asarray(result.bits) != words).any(1)).all()
    assert 50 < fails.sum() < suspects.sum() < 700 and suspects[fails].all()


def test_false_suspects_leave_no_bias(monkeypatch):
    """Here every frame whose first bit is weak is a suspect too."""
    decoder, sigma = bj.BP(adaptive_cap=False), 0.66
    monkeypatch.setattr(level, "_LEAST_CONFIRMED", 0)
    monkeypatch.setattr(
        Trials, "suspects", lambda self, llr, words: self.fails(llr, words) | (llr[:, 0] < -2)
    )
    llr = np.random.default_rng(0).normal(2 / sigma**2, 2 / sigma, (100_000, 96))
    errors = np.asarray(bj.decode(decoder, CODE, llr.astype(np.float32), 40).bits).any(1).sum()
    counted = stats.binomtest(int(errors), len(llr)).proportion_ci(0.999)
    (floor,) = bj.error_floor(CODE, decoder, noise=sigma, max_steps=40, accuracy=0.05)
    low, high = floor.block_error_interval(0.999)
    assert low < counted.high and counted.low < high < 1.3 * low

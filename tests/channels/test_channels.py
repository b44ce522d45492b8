import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, ndtr

import bethejax as bj
from tests.oracles import same_rate

KEY = jax.random.key(0)
BITS = np.random.default_rng(0).integers(0, 2, 200_001)


@pytest.mark.parametrize(
    ("channel", "noise", "error_rate"),
    [
        (bj.awgn, 0.8, ndtr(-1 / 0.8)),
        (bj.bsc, 0.1, 0.1),
        (bj.rayleigh, 0.5, (1 - np.sqrt(2 / 3)) / 2),
        (bj.QAM(4), 0.5, ndtr(-np.sqrt(2))),
        (bj.QAM(16), 0.2, (3 * ndtr(-(a := 0.1**0.5 / 0.2)) + 2 * ndtr(-3 * a) - ndtr(-5 * a)) / 4),
    ],
)
def test_raw_error_rates_are_the_textbook_ones_and_llrs_are_calibrated(channel, noise, error_rate):
    llr = np.asarray(channel(KEY, BITS, noise))
    assert_allclose(
        ((llr < 0) != BITS).mean(), error_rate, atol=4 * np.sqrt(error_rate / len(BITS))
    )
    assert_allclose((1 / (1 + np.exp(np.abs(llr.astype(float))))).mean(), error_rate, rtol=0.02)


def test_erasures_are_zero_and_the_rest_is_certain():
    llr = np.asarray(bj.bec(KEY, BITS, 0.3))
    assert same_rate((llr == 0).sum(), len(BITS), 3e8, 1e9)
    assert (llr == np.where(BITS, -np.inf, np.inf))[llr != 0].all()


def test_qam_is_gray_and_its_demapper_is_exact_and_differentiable(float64):
    qam, labels = bj.QAM(64), np.array(list(itertools.product((0, 1), repeat=6)))
    symbols = np.asarray(qam.modulate(labels))[:, 0]
    gaps = np.abs(symbols[:, None] - symbols)
    neighbours = np.isclose(gaps, gaps[gaps > 0].min())
    assert np.isclose(np.mean(np.abs(symbols) ** 2), 1)
    assert ((labels[:, None] != labels).sum(-1)[neighbours] == 1).all()
    weights = -(np.abs(0.3 - 0.8j - symbols) ** 2) / (2 * 0.3**2)
    expected = [logsumexp(weights[bit == 0]) - logsumexp(weights[bit == 1]) for bit in labels.T]
    assert_allclose(qam.demap(np.array([0.3 - 0.8j]), 0.3), expected, atol=1e-10)

    def total(point):
        return qam.demap(point[0] + 1j * point[1:2], point[2]).sum()

    assert bj.check_gradient(total, jax.grad(total), np.array([0.3, -0.8, 0.3]))

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfinv

import bethejax as bj
from bethejax.channels.normals import as_normal


@pytest.mark.parametrize("generator", ["philox4x32", "threefry2x32", "rbg"])
def test_the_noise_of_awgn_is_that_of_jax_up_to_rounding(generator):
    key, sigma = jax.random.key(0, impl=generator), np.float32(0.8)
    bits = np.random.default_rng(0).integers(0, 2, 2**20)
    noise = np.asarray(jax.random.normal(key, bits.shape, np.float32))
    expected = 2 * ((1 - 2 * bits) / sigma + noise) / sigma
    assert abs(expected).max() > 14  # The far tail is among them.
    assert_allclose(bj.awgn(key, bits, sigma), expected, atol=1e-5, rtol=1e-4)


def test_each_of_the_possible_draws_is_right_to_a_few_last_digits():
    numbers = np.arange(2**23, dtype=np.uint32)
    expected = 2**0.5 * erfinv((4.0 * numbers + 1) / 2**24 - 1)
    assert abs(np.asarray(as_normal(numbers << 9)) / expected - 1).max() < 1e-6


@pytest.mark.parametrize("sigma", [np.float32(3e38), np.float16(3e4)])
def test_the_loudest_noise_leaves_llrs_near_zero(sigma):
    assert (abs(bj.awgn(jax.random.key(0), np.zeros(1000, int), sigma)) < 1e-3).all()

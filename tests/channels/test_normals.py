import jax
import numpy as np
from numpy.testing import assert_allclose

import bethejax as bj
from bethejax.channels.normals import quick_awgn


def test_a_sweeps_gaussian_frames_are_those_of_awgn_up_to_rounding():
    key, sigma = jax.random.key(0, impl="philox4x32"), np.float32(0.8)
    bits = np.random.default_rng(0).integers(0, 2, 2**20)
    expected = bj.awgn(key, bits, sigma)
    assert abs(expected).max() > 14  # The far tail is among them.
    assert_allclose(jax.jit(quick_awgn)(key, bits, sigma), expected, atol=1e-5, rtol=1e-4)

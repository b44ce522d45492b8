import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import bethejax as bj
from bethejax.thread_pool import thread_pool

KEY = jax.random.key(0)
CODE = bj.regular(KEY, 204, 3, 6)
JOINT = bj.BL(energy=bj.Energy(potential=bj.MIMO.potential))


def whole_matrix(data, size):
    if data.response.ndim == 1:
        return scipy.linalg.convolution_matrix(data.response, size)
    return np.kron(np.eye(len(data.y)), data.response)[:, :size]


@pytest.mark.parametrize(
    "channel",
    [
        bj.MIMO(),
        bj.MIMO(2, 3, detector="mmse"),
        bj.ISI([1, -2, 0.5], detector="mmse"),
        bj.LinearGaussian(lambda key: jax.random.uniform(key, (2, 5))),
    ],
    ids=["mimo", "blocks", "isi", "own"],
)
def test_the_whole_energy_is_the_mean_of_the_log_likelihood(channel):
    llr, data = jax.jit(channel)(KEY, jnp.array([0, 1, 1, 0, 1]), 0.6)
    matrix, m = whole_matrix(data, 5), np.float32([0.3, -1, 0.9, 0, -0.5])
    spins = np.array(list(itertools.product((1, -1), repeat=5)))
    errors = ((np.ravel(data.y) - spins @ matrix.T) ** 2).sum(1) / (2 * 0.6**2)
    expected = ((1 + spins * m) / 2).prod(1) @ errors
    assert_allclose(jax.jit(channel.potential)(m, data) - llr @ m / 2, expected, rtol=1e-5)


def test_mmse_equals_the_textbook_filter_also_in_a_last_short_use():
    llr, data = bj.MIMO(3, 4, detector="mmse")(KEY, np.arange(8) % 2, 0.6)
    matrix = whole_matrix(data, 8)
    weights = matrix.T @ np.linalg.inv(matrix @ matrix.T + 0.36 * np.eye(12))
    assert_allclose(
        llr, 2 * weights @ np.ravel(data.y) / (1 - np.diag(weights @ matrix)), rtol=1e-3
    )


def test_frames_get_their_own_matrix_the_stated_noise_and_consistent_llrs():
    bits = np.random.default_rng(0).integers(0, 2, (4000, 16))
    _, data = bj.MIMO(16, 8)(KEY, bits, 0.5)
    noise = data.y[:, 0] - np.einsum("foi,fi->fo", data.response, 1 - 2 * bits)
    assert_allclose([noise.std(), data.response.var(0).mean()], [0.5, 1 / 8], rtol=0.02)
    margins = bj.ISI([2, 1], detector="mmse")(KEY, bits, 0.7)[0] * (1 - 2 * bits)
    assert_allclose(margins.var(), 2 * margins.mean(), rtol=0.05)


@pytest.mark.slow
@pytest.mark.many_frames
def test_joint_decoding_makes_a_twentieth_of_the_errors_of_mmse_then_bp():
    apart, joint = bj.sweep(
        CODE,
        {"bp": bj.BP(), "bl": JOINT},
        noise=10 ** (-6 / 20),
        channel=bj.MIMO(detector="mmse"),
        max_frames=320,
        max_steps=300,
    )
    assert 40 < apart.block_errors < 90 and 20 * joint.block_errors <= apart.block_errors


def test_punctured_bits_stay_out_of_the_potential():
    code = CODE.puncture(np.arange(0, 204, 12))
    (point,) = bj.sweep(code, JOINT, 8.0, channel=bj.ISI([1, 0.5]), max_frames=100)
    assert point.block_errors == 0


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bj.sweep(CODE, bj.BP(), 3.0, channel=bj.MIMO()), "LLRs are all 0"),
        (lambda: bj.sweep(CODE, JOINT, 3.0), "data that its channel returns"),
        (lambda: bj.LinearGaussian(1j * np.eye(2)), "must be real"),
        (lambda: bj.LinearGaussian([1.0, 2.0]), "2-D"),
        (lambda: bj.ISI([0, 0]), "not all be 0"),
        (lambda: bj.MIMO(0), "inputs must be a positive integer"),
        (lambda: bj.MIMO(detector="zf"), "'mmse'"),
        (lambda: bj.MIMO()(KEY, np.zeros(64800), 1.0), "fewer inputs"),
    ],
)
def test_bad_input_names_the_cause(build, cause):
    with pytest.raises(bj.InputError, match=cause):
        build()


def mixing(m, data):
    A, y = data.response, data.y[0]
    return (((y - A @ m) ** 2).sum() + (A**2).sum(0) @ (1 - m**2)) / (2 * data.sigma**2)


def test_a_potential_that_reads_y_beside_a_detector_is_warned_of():
    code, channel = bj.hamming(3), bj.MIMO(detector="mmse")
    twice, once = (
        bj.BL(inner_steps=1, energy=bj.Energy(potential=x))
        for x in (mixing, lambda m, data: mixing(m, data) + data.llr @ m / 2)
    )
    llr, data = channel(KEY, np.zeros((2, 7)), 0.5)
    with pytest.raises(UserWarning, match="counts twice"):
        bj.sweep(code, twice, 4.0, channel=channel)
    with pytest.raises(UserWarning, match="counts twice"):
        bj.decode(twice, code, llr, data=data)
    quiet = bj.unroll(twice, code, 0 * llr, 1, data=data), bj.unroll(once, code, llr, 1, data=data)
    assert_allclose(
        *(
            bj.lagrangian(code, x, quiet[0].fields, energy=y.energy, data=data)
            for x, y in ((0 * llr, twice), (llr, once))
        ),
        rtol=1e-4,
    )


@pytest.mark.parametrize("is_ours", [True, False], ids=["ours", "closure"])
@pytest.mark.slow
def test_an_array_that_was_edited_in_place_is_read_afresh(is_ours):
    def run(matrix):
        def closure(key, bits, sigma):
            return 2 * jnp.dot(matrix, 1.0 - 2 * bits) + jax.random.normal(key, (7,))

        channel = bj.LinearGaussian(matrix, detector="mmse") if is_ours else closure
        (point,) = bj.sweep(bj.hamming(3), bj.BP(), noise=0.5, channel=channel, max_frames=200)
        return point.block_errors, point.setting.curve

    before = run(matrix := np.eye(7))
    matrix *= 0.3
    after = run(matrix)
    assert after == run(matrix.copy()) and after[0] > before[0] and after[1] != before[1]


HANGING = """
import jax, jax.numpy as jnp, numpy as np, bethejax as bj
code, mimo = bj.regular(jax.random.key(0), 96, 3, 6), bj.MIMO(detector="mmse")

def halves(key, bits, sigma):
    parts = zip(jax.random.split(key), bits.reshape(2, 48))
    return jnp.concatenate([mimo(key, part, sigma)[0] for key, part in parts])

def zero_forcing(key, bits, sigma):
    matrices = jnp.eye(48)[None, None] + 0.01 * jax.random.normal(key, (2, 4, 48, 48))
    a, b = (jnp.linalg.solve(x, x).mean(0) for x in matrices)
    return bj.awgn(key, bits, sigma) * jnp.concatenate([a.diagonal(), b.diagonal()])

keys = jax.random.split(jax.random.key(0), 1024)
assert (jax.jit(jax.vmap(halves, (0, None, None)))(keys, jnp.zeros(96), 0.3) > 0).mean() > 0.9
for channel, frames in (halves, 4096), (zero_forcing, 1024):
    (point,) = bj.sweep(code, bj.BP(), noise=0.2, channel=channel, max_frames=frames)
    assert point.frames == frames and point.block_errors < 10, point
"""


@pytest.mark.slow
@pytest.mark.many_frames
def test_several_solves_in_one_program_do_not_hang():
    subprocess.run([sys.executable, "-c", HANGING], check=True, timeout=300)


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


def test_blas_has_one_thread_during_a_sweep_and_its_own_number_afterwards():
    def channel(key, bits, sigma):
        jax.debug.callback(lambda: seen.update(blas_threads()))
        return bj.awgn(key, bits, sigma)

    seen = set()
    with thread_pool(1):
        pass  # It loads SciPy's library.
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        bj.sweep(bj.hamming(3), bj.BP(), noise=0.7, channel=channel, max_frames=10)
        assert seen == {1} and blas_threads() == before


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_blas_gets_its_threads_back_after_pools_in_two_threads_of_a_users(order):
    with thread_pool(1):
        pass
    before, pools = blas_threads(), [thread_pool(1), thread_pool(1)]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        users = first, second
        for user, pool in zip(users, pools, strict=True):
            user.submit(pool.__enter__).result()
        assert blas_threads() <= {1}
        for at in order:
            users[at].submit(pools[at].__exit__, None, None, None).result()
        assert blas_threads() == before


def test_the_detector_has_the_derivatives_of_a_plain_solve(float64):
    def margin(sigma):
        return bj.MIMO(3, 4, detector="mmse")(KEY, np.zeros((2, 6)), sigma)[0].sum()

    assert_allclose(jax.jit(jax.grad(margin))(0.6), (margin(0.6001) - margin(0.5999)) / 2e-4, 1e-5)


def test_a_channel_rebuilt_from_its_own_taps_is_the_same():
    rng = np.random.default_rng(0)
    for taps in [1, 0.1, 0.2], *(rng.normal(size=size) for size in rng.integers(1, 40, 300)):
        assert bj.ISI(bj.ISI(taps).taps) == bj.ISI(taps)

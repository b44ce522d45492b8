import contextlib
import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from tests.oracles import LOOPY, noisy_llrs

CODE = bj.Code.from_matrix(LOOPY)
SMALL = bj.gallager(jax.random.key(3), 12, 2, 4)
DECODERS = {
    "bp": bj.BP(max_llr=5),
    "learned": bj.BP(
        weights=[0.9, 1.1], damping=0.2, offset=0.1, rule="min-sum", schedule="layered"
    ),
    "cccp": bj.CCCP(2, max_llr=5),
    "bl": bj.BL([0.3, 0.2], 2, max_llr=5),
}


@pytest.mark.parametrize("decoder", DECODERS.values(), ids=DECODERS)
def test_gradients_match_finite_differences(decoder, float64):
    @jax.jit
    def loss(inputs):
        decoder, sigma, check_llr = inputs
        llr = bj.awgn(jax.random.key(0), np.zeros(12), sigma)
        return jnp.sin(bj.unroll(decoder, SMALL, llr, 3, check_llr=check_llr).llr).sum()

    point = jax.tree.map(jnp.asarray, (decoder, 0.9, np.linspace(1, 4, 6)))
    assert bj.check_gradient(loss, jax.jit(jax.grad(loss)), point)


@pytest.mark.parametrize(
    "decoder", [bj.BP(), bj.CCCP(2), bj.BL(inner_steps=2), bj.BP(max_llr=np.inf)], ids=repr
)
@pytest.mark.slow
def test_float32_gradients_are_finite_at_extremes_and_agree_with_float64(decoder):
    llr = np.random.default_rng(0).choice([0, 30, -30, 1e30, np.inf, -np.inf], (20, 12))
    llr[0], llr[1], llr[2], llr[2, :4] = 0, noisy_llrs(12, 1.2), noisy_llrs(12, 1.2), 0
    gradient = jax.grad(lambda llr: jnp.tanh(bj.unroll(decoder, SMALL, llr, 5).llr / 2).sum())
    single = jax.jit(gradient)(llr.astype(np.float32))
    assert np.isfinite(single).all()
    with jax.enable_x64(True):
        assert_allclose(single[:3], jax.jit(gradient)(llr[:3]), atol=2e-3)


@pytest.mark.parametrize("decoder", [bj.BP(), bj.CCCP(1), bj.BL(inner_steps=1)], ids=repr)
@pytest.mark.slow
def test_hessians_match_differences_of_forward_derivatives(decoder):
    def loss(llr):
        return jnp.tanh(bj.unroll(decoder, SMALL, llr, 2, last_only=True).llr / 2).sum()

    llr = noisy_llrs(12, 1.3) * (np.arange(12) > 1).astype(np.float32)
    hessian = jax.jit(jax.hessian(loss))(llr)
    with jax.enable_x64(True):
        slopes = jax.jit(jax.vmap(jax.jacfwd(loss)))(
            llr[None] + 1e-5 * np.vstack([np.eye(12), -np.eye(12)])
        )
        assert_allclose(hessian, (slopes[:12] - slopes[12:]) / 2e-5, atol=1e-4)


def test_a_vmap_over_step_sizes_traces_once():
    traces, llr = [], noisy_llrs(12)

    @jax.jit
    @jax.vmap
    def run(size):
        traces.append(size)
        return bj.unroll(bj.BL(size), CODE, llr, 4).llr

    sizes = jnp.linspace(0.05, 0.35, 16)
    run(sizes / 2)
    assert_allclose(run(sizes)[-1], bj.unroll(bj.BL(0.35), CODE, llr, 4).llr, atol=1e-3)
    assert len(traces) == 1


def test_long_loops_equal_short_ones_step_for_step(float64):
    llr, decoder = noisy_llrs(12, 1.2, dtype=float), bj.BP(damping=np.linspace(0.9, 0.99, 60))
    long, short = (bj.unroll(decoder, CODE, llr, n, diagnostics=True) for n in (83, 64))
    assert long.llr.shape == (83, 12)
    assert_allclose(long.llr[:64], short.llr, atol=1e-12)
    assert (long.unsatisfied == ((np.asarray(long.llr) < 0) @ LOOPY.T % 2).sum(1)).all()
    assert_allclose(long.free_energy[-1], bj.free_energy(CODE, llr, long.fields), atol=1e-10)


@pytest.mark.slow
def test_training_lowers_the_error_rate_and_the_result_survives_a_file():
    code = bj.bch(31, 21)
    start = bj.BP(weights=np.ones((4, code.num_edges)), damping=np.zeros(4))
    trained, losses = bj.train(start, code, [4.0, 5.0], steps=4, updates=60)
    bj.save_decoder(trained, "learned")
    loaded = bj.load_decoder("learned")
    assert jax.tree.all(jax.tree.map(np.array_equal, trained, loaded)) and loaded.max_llr == 15
    before, after = bj.sweep(code, {"plain": start, "trained": loaded}, 5.0, max_steps=4)
    assert after.block_error_interval()[1] < before.block_error_interval()[0]
    assert np.isfinite(losses).all()


def test_training_shows_its_progress_and_keeps_its_numbers_on_ctrl_c(capsys, monkeypatch):
    def train(**options):
        given = bj.BP(weights=jnp.ones(2)), bj.hamming(3), 3.0
        return bj.train(*given, steps=2, optimizer=optax.sgd(0.1), **options)

    whole = train(updates=1, progress=True)
    assert "update 1 of 1, loss" in capsys.readouterr().err
    interrupting = contextlib.nullcontext(lambda: signal.raise_signal(signal.SIGINT))
    monkeypatch.setattr("bethejax.autodiff.training.show_progress", lambda *_: interrupting)
    with pytest.raises(bj.SweepInterrupted) as stop:
        train(updates=50)
    decoder, losses = stop.value.results
    np.testing.assert_array_equal(losses, whole.losses)
    np.testing.assert_array_equal(decoder.weights, whole.decoder.weights)
    assert (decoder.weights != 1).all()


@pytest.mark.parametrize(
    "options",
    [
        {"rule": "min-sum", "schedule": "layered"},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"schedule": "layered"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_hessians_on_plain_fields_match_differences_of_gradients(options, float64):
    def loss(weights):
        llr = np.array([1.2, -0.4, 2.0, 0.7, -1.1, 0.3, 1.6])
        return jnp.sin(
            bj.unroll(bj.BP(weights=weights, **options), bj.hamming(3), llr, 3).llr
        ).sum()

    weights, slope = np.array([0.8, 0.7, 0.9]), jax.jit(jax.grad(loss))
    wanted = [(slope(weights + x) - slope(weights - x)) / 2e-6 for x in 1e-6 * np.eye(3)]
    assert_allclose(jax.jit(jax.hessian(loss))(weights), wanted, atol=1e-6)

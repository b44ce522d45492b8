import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from tests.oracles import LOOPY, TREE, PlainBP, dense, enumerate_words

pytestmark = pytest.mark.usefixtures("float64")
CODE = bj.Code.from_matrix(LOOPY)
LLR = np.random.default_rng(0).normal(0.3, 0.7, 12)
# Four spins, each pair coupled against the other: BP's parallel updates flip them to and fro.
FRUSTRATED = np.triu(-1.5 * np.ones((4, 4)), 1), np.array([0.1, 0.2, 0.15, 0.05])


@pytest.mark.parametrize("decoder", [bj.BP(), bj.CCCP(), bj.BL(), PlainBP()], ids=repr)
@pytest.mark.slow
def test_on_a_tree_the_response_is_exact(decoder):
    code, llr = bj.Code.from_matrix(TREE), LLR[:10]
    posterior, _, log_z, covariance = enumerate_words(TREE, llr)

    def minus_f(llr):
        return -bj.free_energy(code, llr, bj.fixed_point(decoder, code, llr).fields)

    value, gradient = jax.jit(jax.value_and_grad(minus_f))(llr)
    assert_allclose(value, log_z, atol=1e-8)
    assert_allclose(gradient, np.tanh(posterior / 2) / 2, atol=1e-7)
    assert_allclose(bj.covariance(decoder, code, llr), covariance, atol=1e-7)


@pytest.mark.slow
def test_the_hessian_of_log_z_is_the_covariance():
    code = bj.Code.from_matrix(TREE)
    hessian = jax.jit(jax.hessian(lambda llr: bj.log_partition(bj.BP(), code, llr)))(LLR[:10])
    assert_allclose(4 * hessian, enumerate_words(TREE, LLR[:10])[3], atol=1e-7)


@pytest.mark.parametrize(
    "decoder",
    [bj.BP(weights=0.9), bj.BL(inner_steps=2, optimizer=optax.sgd(0.2, 0.3))],
    ids=["bp", "bl"],
)
@pytest.mark.slow
def test_implicit_gradients_equal_unrolled_ones_and_differences(decoder):
    @jax.jit
    def implicit(inputs):
        return jnp.sin(bj.fixed_point(inputs[0], CODE, inputs[1]).llr).sum()

    def unrolled(inputs):
        return jnp.sin(bj.unroll(inputs[0], CODE, inputs[1], 400, last_only=True).llr).sum()

    gradient = jax.jit(jax.grad(implicit))
    assert bj.check_gradient(implicit, gradient, (decoder, LLR))
    pairs = (jax.tree.leaves(g((decoder, LLR))) for g in (gradient, jax.jit(jax.grad(unrolled))))
    for ours, theirs in zip(*pairs, strict=True):
        assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.slow
def test_an_unconverged_frame_has_nan_derivatives_and_harms_no_other():
    llr = np.stack([np.zeros(12), np.abs(LLR)])  # the second is a codeword from the start

    def run(llr):
        point = bj.fixed_point(bj.BP(), CODE, llr, max_steps=4)
        return point.llr.sum(), point.converged

    gradient, converged = jax.grad(run, has_aux=True)(llr)
    assert converged.tolist() == [True, False]
    assert np.isfinite(gradient[0]).all() and np.isnan(gradient[1]).all()
    assert np.isnan(bj.covariance(bj.BP(), CODE, llr, [0], max_steps=4)[1]).all()
    value, slope = jax.value_and_grad(lambda x: bj.log_partition(bj.BP(), CODE, x, max_steps=4))(
        llr[1]
    )
    assert np.isnan(value) and np.isnan(slope).all()


def test_a_stalled_descent_has_not_converged():
    assert not bj.fixed_point(bj.BL(step_size=1e-14), CODE, LLR).converged


@pytest.mark.parametrize("decoder", [bj.BP(), bj.CCCP(), bj.BL()], ids=repr)
@pytest.mark.slow
def test_ising_trees_match_enumeration(decoder):
    couplings = {(0, 1): 0.5, (1, 2): -0.4, (1, 3): 0.3, (3, 4, 5): 0.6}
    fields = np.linspace(-0.4, 0.3, 6)
    model = bj.ising(couplings, fields, beta=0.9)
    posterior, _, log_z, covariance = enumerate_words(
        dense(model.code), 1.8 * fields, check_llr=1.8 * np.array(list(couplings.values()))
    )
    problem = decoder, model.code, model.llr
    assert_allclose(bj.fixed_point(*problem, check_llr=model.check_llr).llr, posterior, atol=1e-8)
    assert_allclose(bj.log_partition(*problem, check_llr=model.check_llr), log_z, atol=1e-8)
    assert_allclose(bj.covariance(*problem, check_llr=model.check_llr), covariance, atol=1e-7)


def test_cccp_converges_where_bp_oscillates():
    model = bj.ising(*FRUSTRATED)
    bp, cccp = (
        bj.fixed_point(d, model.code, model.llr, 5000, check_llr=model.check_llr)
        for d in (bj.BP(), bj.CCCP())
    )
    assert cccp.converged and not bp.converged
    assert bj.hessian_eigenvalues(model.code, model.llr, cccp.fields, check_llr=model.check_llr) > 0


@pytest.mark.slow
def test_on_a_tree_the_bethe_hessian_inverts_the_covariance():
    chain = np.array([np.roll([1, 1, 1] + [0] * 38, 2 * at) for at in range(20)])
    code, llr = bj.Code.from_matrix(chain), np.random.default_rng(0).normal(1.5, 2, (2, 41))
    point = bj.fixed_point(bj.BP(60), code, llr)
    expected = 1 / np.linalg.eigvalsh(bj.covariance(bj.BP(60), code, llr))[:, :-4:-1]
    assert_allclose(bj.hessian_eigenvalues(code, llr, point.fields, 3), expected, rtol=1e-7)


@pytest.mark.parametrize("coupling", [0.2, 0.6])
def test_the_paramagnet_turns_from_minimum_to_saddle(coupling):
    """On a ring of degree 4 the lowest eigenvalue is 4 / (1 + tanh J) - 3."""
    model = bj.ising({(i, (i + k) % 30): coupling for i in range(30) for k in (1, 2)}, np.zeros(30))
    problem, soft = (model.code, model.llr), {"check_llr": model.check_llr}
    point = bj.fixed_point(bj.BP(), *problem, **soft)
    lowest = 4 / (1 + np.tanh(coupling)) - 3
    assert_allclose(bj.hessian_eigenvalues(*problem, point.fields, **soft), [lowest], atol=1e-8)
    assert point.is_unstable == (lowest < 0) != point.converged
    assert np.isnan(bj.covariance(bj.BP(), *problem, [0], **soft)).all() == (lowest < 0)

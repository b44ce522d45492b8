import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from bethejax.kernels import check_rules
from tests.oracles import LOOPY, energies

CODE = bj.Code.from_matrix(LOOPY)


def random_fields(scale, dtype, batch=()):
    random = np.random.default_rng(1)
    sizes = CODE.num_bits, CODE.num_bits, CODE.num_edges
    return [(scale * random.uniform(-1, 1, (*batch, size))).astype(dtype) for size in sizes]


def test_f_and_g_match_their_definitions(float64):
    llr, h, edge = random_fields(4, np.float64, (3,))
    expected = np.transpose([energies(LOOPY, *frame) for frame in zip(llr, h, edge, strict=True)])
    for function, values in zip((bj.free_energy, bj.lagrangian), expected, strict=True):
        assert_allclose(function(CODE, llr, bj.Fields(h, edge)), values, atol=1e-10)


@pytest.mark.parametrize("function", [bj.free_energy, bj.lagrangian])
def test_values_and_gradients_are_finite_for_any_finite_fields(function):
    both = jax.jit(jax.value_and_grad(functools.partial(function, CODE), (0, 1)))
    for scale in 0, 10, 100, 1e4, 1e30, 3e38:
        llr, h, edge = random_fields(scale, np.float32)
        for fields in bj.Fields(h, edge), bj.Fields(h, np.float32(scale) * np.sign(edge)):
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both(llr, fields)))


@pytest.mark.parametrize("size", [0.0, 6.0, 20.0, 60.0, 500.0])
def test_the_natural_gradient_is_right_at_any_field(size):
    llr, h, edge = random_fields(3, np.float32)
    h = np.float32(size) * np.sign(h)
    gradient = jax.grad(lambda h: bj.lagrangian(CODE, llr, bj.Fields(h, edge)))(h)
    natural, _ = bj.scale_by_fisher().update(gradient, optax.EmptyState(), h)
    expected = np.bincount(np.nonzero(LOOPY)[1], edge) - llr / 2 - (LOOPY.sum(0) - 1) * h
    assert_allclose(natural, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("degree", [2, 6, 11, 32, 70])
def test_the_check_rule_is_exact_at_any_size(degree):
    scales = np.array([0.5, 5, 30, 300, 1e6])
    fields = np.random.default_rng(degree).uniform(0.6, 1, (degree, 8, 5)) * scales
    fields[0, 0], fields[:2, 1], fields[0, 2], fields[1, 3:] = 0, 0, 0.3, -fields[1, 3:]

    def others(slot):
        even, odd = 0.0, -np.inf  # log weights
        for h in np.delete(fields, slot, 0):
            even, odd = np.logaddexp(even + h, odd - h), np.logaddexp(even - h, odd + h)
        return (even - odd) / 2

    found = jax.jit(check_rules.sum_product)(jnp.asarray(fields, jnp.float32), None)
    assert_allclose(found, [others(slot) for slot in range(degree)], rtol=2e-6, atol=2e-6)


def test_second_derivatives_hold_at_zero_fields(float64):
    def plain(h):
        return jnp.arctanh(jnp.tanh(h[1]) * jnp.tanh(h[2]) * jnp.tanh(h[3]))

    h = jnp.array([1.0, 0.0, 0.0, -0.7])
    for ours in (
        lambda h: check_rules.sum_product(h[:, None, None], None)[0, 0, 0],
        lambda h: check_rules.box_sum(h[1:]),
    ):
        assert_allclose(jax.jit(jax.hessian(ours))(h), jax.hessian(plain)(h), atol=1e-12)

"""The demapper's sums against SciPy's in float64."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import bethejax as bj
from bethejax.channels.marginals import llrs_of_labels


def plain(weights, total):
    width = len(weights).bit_length() - 1
    bits = np.arange(len(weights)) >> np.arange(width)[::-1, None] & 1
    return [total(weights[x == 0], 0) - total(weights[x == 1], 0) for x in bits]


@pytest.mark.parametrize("labels", [2, 4, 8, 64])
def test_the_llrs_are_exact_for_weights_of_any_size(labels):
    scales = np.logspace(-4, 12, 400)
    weights = (np.random.default_rng(0).standard_normal((labels, 400)) * scales).astype(np.float32)
    errors = np.array(llrs_of_labels(list(jnp.asarray(weights))))
    errors = errors - plain(weights.astype(float), logsumexp)
    assert (abs(errors) < 5e-7 * (1 + scales)).all()


def test_derivatives_are_right_where_weights_tie():
    weights = jnp.array([0, 0, 0, 1, 0, 1, -2, 1], np.float32)
    for derivative in jax.jacrev, jax.hessian:
        found = jax.jit(derivative(lambda x: llrs_of_labels(list(x))))(weights)
        expected = jax.jit(derivative(lambda x: plain(x, jax.nn.logsumexp)))(weights)
        assert_allclose(found, expected, atol=1e-6)


def test_qam_takes_a_symbolic_batch_and_a_subclass_without_a_hash():
    @dataclasses.dataclass(frozen=True)
    class Listed(bj.QAM):
        gains: object = None

    def send(bits):
        return Listed(16, gains=[1, 2])(jax.random.key(0), bits, 0.5)

    bits = np.ones((3, 4), np.int32)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4"), bits.dtype)
    found = jax.export.export(jax.jit(send))(shape).call(bits)
    np.testing.assert_allclose(found, bj.QAM(16)(jax.random.key(0), bits, 0.5), atol=1e-4)

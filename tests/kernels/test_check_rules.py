import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bethejax as bj


def by_pairs(fields):
    """Each slot's message, adding up the others two at a time in float64."""

    def add(a, b):
        low, high = np.minimum(abs(a), abs(b)), np.maximum(abs(a), abs(b))
        bend = np.log1p(np.exp(-2 * (high + low))) - np.log1p(np.exp(-2 * (high - low)))
        return np.sign(a) * np.sign(b) * (low + bend / 2)

    messages = []
    for slot in range(len(fields)):
        total, *rest = np.delete(fields, slot, 0).astype(float)
        for field in rest:
            total = add(total, field)
        messages.append(total)
    return np.array(messages)


def random_fields(degree):
    """Checks of every scale, checks of mixed scales, and large fields that lie close together."""
    random = np.random.default_rng(degree)
    shape = degree, 300, 1
    scales = [10 ** random.uniform(-3, 4, size) for size in ((1, 300, 1), shape)]
    close = random.uniform(0, 60, (1, 300, 1)) + random.exponential(2, shape)
    special = random.choice([0, 3, 8, 17, 1e30], shape)
    sizes = np.concatenate([*(x * random.exponential(1, shape) for x in scales), close, special], 2)
    return (sizes * random.choice([-1, 1], sizes.shape)).astype(np.float32)


@pytest.mark.parametrize("degree", [2, 3, 6, 8, 9, 20, 40])
def test_sum_product_is_right_to_rounding_at_any_size(degree):
    fields = random_fields(degree)
    found, expected = jax.jit(bj.sum_product)(fields), by_pairs(fields)
    assert_allclose(found, expected, rtol=5e-7, atol=1e-6)
    assert (found[expected == 0] == 0).all()


@pytest.mark.parametrize("degree", [3, 10])
def test_so_is_its_derivative_in_both_directions(degree):
    fields = random_fields(degree)[..., 2:3]
    nudge = np.random.default_rng(0).normal(size=fields.shape).astype(np.float32)
    expected = (
        by_pairs(fields + 1e-5 * nudge.astype(float))
        - by_pairs(fields - 1e-5 * nudge.astype(float))
    ) / 2e-5
    assert_allclose(
        jax.jit(lambda: jax.jvp(bj.sum_product, (fields,), (nudge,))[1])(), expected, atol=1e-4
    )
    gradient = jax.jit(jax.grad(lambda h: (bj.sum_product(h) * fields / 60).sum()))(fields)
    assert_allclose((gradient * nudge).sum(0), (expected * fields / 60).sum(0), atol=1e-3)


def test_a_nan_is_not_lost():
    assert np.isnan(bj.sum_product(np.array([1, np.nan, 2], np.float32).reshape(3, 1, 1))).any()


@pytest.mark.parametrize("degree", [11, 23])
def test_a_bit_of_high_degree_hears_all_its_checks_on_odds(degree):
    """The bit shares a check with each of the others, so its LLR ends as the sum of all."""
    matrix = np.c_[np.ones(degree, int), np.eye(degree, dtype=int)]
    llr = np.random.default_rng(0).normal(0, 1, degree + 1).astype(np.float32)
    found = bj.unroll(bj.BP(), bj.Code.from_matrix(matrix), llr, 1).llr[0, 0]
    np.testing.assert_allclose(found, llr.sum(), atol=1e-4)

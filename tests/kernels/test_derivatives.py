"""The hand-made rules of autodiff, against plain transcriptions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bethejax as bj
from bethejax.factors.tables import log_add
from bethejax.kernels.in_place import Places, give_back, lend
from bethejax.sweeps.tracing import trace


def plain_min_sum(fields, shrink):
    """Of equal sizes, the last counts."""
    signs = jnp.where(fields < 0, -1, 1)

    def one(slot):
        others = np.delete(np.arange(len(fields)), slot)[::-1]
        sizes = (signs * fields)[others]
        size = jnp.take_along_axis(sizes, sizes.argmin(0)[None], 0)[0]
        return signs[others].prod(0) * shrink(size)

    return jnp.stack([one(slot) for slot in range(len(fields))])


@pytest.mark.parametrize("degree", [2, 7, pytest.param(34, marks=pytest.mark.slow)])
def test_min_sum_has_the_derivatives_of_its_definition_at_ties_and_zeros(degree):
    rng = np.random.default_rng(degree)
    fields, weights = rng.integers(-3, 4, (2, degree, 8, 9)).astype("f")

    def slopes(rule):
        def loss(fields, power):
            return (weights * rule(fields, shrink=lambda x: (1 + x) ** power - 1)).sum()

        push = jax.jvp(lambda x: rule(x, shrink=lambda x: x), (fields,), (weights,))
        return push, jax.grad(loss, (0, 1))(fields, 0.8)

    found = (
        jax.tree.leaves(jax.jit(slopes, static_argnums=0)(x)) for x in (bj.min_sum, plain_min_sum)
    )
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-4, 1e-5)


def test_rows_that_are_lent_and_given_back_have_plain_derivatives_of_any_order():
    index, is_real = jnp.array([[3], [1], [3]]), jnp.array([[True], [True], [False]])

    def ours(rows):
        rows, values = lend(places := Places(index, is_real), rows)
        return give_back(places, rows, jnp.sin(values) * values[:1])

    def plain(rows):
        values = rows[index[:2, 0]]
        return rows.at[index[:2, 0]].set(jnp.sin(values) * values[:1])

    def derivatives(function):
        def loss(rows):
            return (function(function(rows)) ** 3).sum()

        ways = (
            jax.grad,
            jax.hessian,
            lambda f: jax.jacrev(jax.jacrev(f)),
            lambda f: jax.jacrev(jax.jacfwd(f)),
        )
        mapped = jax.grad(lambda x: jax.vmap(loss)(x).sum())(jnp.stack([rows, -rows]))
        return [*(way(loss)(rows) for way in ways), mapped]

    rows = jax.random.normal(jax.random.key(0), (5, 2))
    for a, b in zip(
        *(jax.jit(derivatives, static_argnums=0)(x) for x in (ours, plain)), strict=True
    ):
        np.testing.assert_allclose(a, b, 1e-4, 1e-5)


@pytest.mark.parametrize("name", ["sum_product", "min_sum", "log_add", "demap"])
def test_second_derivatives_within_a_scan_are_those_without(name):
    rule = {
        "log_add": lambda x: log_add(x, x[::-1] / 2),
        "demap": lambda x: x + bj.QAM(4).demap(x.ravel()[:1] + 1j * x.ravel()[1:2], 0.8).sum() / 8,
    }.get(name) or getattr(bj, name)

    def step(x, _=None):
        return jnp.tanh(x + rule(x)), None

    losses = (
        lambda x: jax.lax.scan(step, x, length=2)[0].sum(),
        lambda x: step(step(x)[0])[0].sum(),
    )
    point = jnp.array([0.3, -0.5, 0.9]).reshape(3, 1, 1)
    np.testing.assert_allclose(*(jax.jit(jax.hessian(x))(point) for x in losses), atol=1e-5)


def test_min_sum_takes_bfloat16_and_a_factor_for_each_slot():
    fields = jnp.array([1.0, 2, -3]).reshape(3, 1, 1)
    assert bj.min_sum(fields.astype(jnp.bfloat16)).ravel().tolist() == [-2, -1, 1]
    slope = jax.grad(lambda a: bj.min_sum(fields, shrink=lambda x: a * x).sum())(fields)
    assert slope.ravel().tolist() == [-2, -1, 1]


def test_a_program_with_a_derivative_of_ours_has_a_lasting_hash():
    def slope(power):
        return jax.grad(lambda x: (bj.sum_product(x) ** power).sum())

    first, again, other = (trace("it", slope(x), jnp.ones((3, 1, 1))) for x in (2, 2, 3))
    assert first.hidden is None and first == again != other

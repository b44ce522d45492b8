import jax.numpy as jnp
import numpy as np
import pytest

import bethejax as bj
from bethejax.paper import equations
from tests.oracles import matrix_of

POINT = {"a": np.linspace(0.1, 1, 600).reshape(20, 30), "b": 2.0, "n": 3}


def function(p):
    return jnp.sin(p["a"]).sum() * p["b"] ** p["n"]


def gradient(p):
    return {
        "a": jnp.cos(p["a"]) * p["b"] ** 3,
        "b": 3 * jnp.sin(p["a"]).sum() * p["b"] ** 2,
        "n": None,
    }


def test_a_right_gradient_passes_even_where_it_is_zero():
    assert bj.check_gradient(function, gradient, POINT)
    assert bj.check_gradient(lambda x: jnp.cos(x).sum(), lambda x: -jnp.sin(x), np.zeros(3))


def test_one_wrong_sign_is_found_and_located():
    def flawed(p):
        return gradient(p) | {"a": gradient(p)["a"].at[7, 11].multiply(-1)}

    check = bj.check_gradient(function, flawed, POINT)
    a, b = check.leaves
    assert not check and b.passed and "WRONG ['a']" in repr(check)
    assert a.autodiff_index == a.difference_index == (7, 11)


def test_nan_fails_and_a_wrong_shape_raises():
    assert not bj.check_gradient(jnp.sum, lambda x: x * np.nan, np.ones(3))
    with pytest.raises(bj.InputError, match="shape"):
        bj.check_gradient(jnp.sum, jnp.sum, np.ones(3))


@pytest.mark.slow
def test_only_the_printed_kappa_fails_on_an_awkward_code():
    code = bj.Code.from_matrix(matrix_of([(), (0,), (0, 1), (1, 2, 3), (0, 2, 4)], 6))
    assert [v.equation for v in equations.verify(code) if not v.check] == [
        "kappa = cosh^-2(h)/(d-1), as printed"
    ]

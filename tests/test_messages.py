"""Errors that name their cause and the way out, and what the manual must and must not claim."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bethejax as bj

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("fields is one number.*jnp.full", lambda: bj.ising(np.ones((2, 2)) - np.eye(2), 0.1)),
        ("beta must be a scalar", lambda: bj.ising({(0, 1): 1.0}, [0, 0], [1, 2])),
        (
            "static_argnames='steps'",
            lambda: jax.jit(bj.unroll)(bj.BP(), bj.hamming(3), jnp.ones(7), 3),
        ),
        (
            "static_argnames='max_steps'",
            lambda: jax.jit(bj.fixed_point)(bj.BP(), bj.hamming(3), jnp.ones(7), 3),
        ),
        (
            "at 0 the check still listens",
            lambda: jax.grad(lambda x: bj.Code.from_matrix(x).rate)(jnp.ones((1, 3))),
        ),
        ("'bsc' or 'bec', not 'erasure'", lambda: bj.threshold(bj.Degrees(3, 6), "erasure")),
    ],
)
def test_messages(cause, call):
    with pytest.raises(bj.InputError, match=cause):
        call()


def test_what_the_message_about_a_matrix_says_is_true():
    code, llr = bj.Code.from_matrix([[1, 1, 1]]), np.array([1.0, 2.0, -3.0])
    muted = bj.unroll(bj.BP(weights=np.array([[1.0, 1, 0]])), code, llr, 1).llr[0]
    assert muted[2] == -3 and muted[0] < 1  # Bit 2 hears nothing, but is still heard.
    np.testing.assert_allclose(bj.unroll(bj.BP(), code, llr, 1, check_llr=[0]).llr[0], llr, 1e-5)


def test_a_channel_may_be_given_by_name():
    assert abs(bj.threshold(bj.Degrees(3, 6), "bec") - 0.42944) < 1e-4
    options = {"noise": 0.1, "max_frames": 100}
    by_name, by_function = (
        bj.sweep(bj.hamming(3), bj.BP(), channel=x, **options)[0] for x in ("bsc", bj.bsc)
    )
    assert by_name == by_function and by_name.setting == by_function.setting


def test_the_manual_tells_what_to_set_and_gives_no_count_that_was_not_made():
    quantum, floors, decoders, api = (
        (DOCS / f"{name}.md").read_text(encoding="utf-8")
        for name in ("quantum", "floors", "decoders", "api")
    )
    assert "XLA_PYTHON_CLIENT_PREALLOCATE=false" in quantum and "14,272" not in floors
    for settings in "scale=0.875", "scale=1, offset=1, llr_step=0.5":
        assert settings in decoders and settings in bj.IntegerMinSum.__doc__
    guarantees = api.partition("## What the flags guarantee")[2]
    for flag in "is_codeword", "converged", "is_unstable", "is_capped", "crc_ok", "is_trusted":
        assert f"{flag}`" in guarantees

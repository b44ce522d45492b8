"""Strict JAX settings for all tests, and the names that docstring examples use."""

import os

import jax
import jax.numpy as jnp
import matplotlib
import pytest
from hypothesis import settings

import bethejax as bj

# Nearly all of the tests' time is compiling, which two settings cut down. An XLA_FLAGS of
# your own, even an empty one, turns both off; CI runs the decoders and sweeps that way too.
IS_HASTY = "XLA_FLAGS" not in os.environ or "BETHEJAX_HASTY_TESTS" in os.environ
if IS_HASTY and jax.__version_info__ < (0, 11):
    os.environ.update(XLA_FLAGS="--xla_cpu_use_fusion_emitters=false", BETHEJAX_HASTY_TESTS="1")

matplotlib.use("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _scratch_folder_and_names(doctest_namespace, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    doctest_namespace.update(bj=bj, jax=jax, jnp=jnp)


@pytest.fixture(autouse=True)
def _optimise_only_for_many_frames(request):
    is_long = request.path.parent.name in ("sweeps", "results") or "reproduce" in request.node.name
    jax.config.update("jax_disable_most_optimizations", IS_HASTY and not is_long)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield

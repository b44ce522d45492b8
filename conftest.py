"""Strict JAX settings for all tests, and the names that docstring examples use."""

import jax
import jax.numpy as jnp
import matplotlib
import pytest
from hypothesis import settings

import bethejax as bj

matplotlib.use("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _scratch_folder_and_names(doctest_namespace, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    doctest_namespace.update(bj=bj, jax=jax, jnp=jnp)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield

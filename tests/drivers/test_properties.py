"""Hunt for wrong answers given in silence, over random codes, decoders, options and scales.

The codes of a test share their degrees and the numbers are leaves, so each kind compiles once.
"""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bethejax as bj
from tests.oracles import PlainBP, enumerate_words, matrix_of

SEEDS = st.integers(0, 2**31 - 1)
SCALES = st.sampled_from([1e-3, 1e-2, 0.1, 0.5, 1, 2, 4, 10, 30, 100, 1e3])
CAPS = st.sampled_from([None, 6.0, 10.0, 16.0])
KINDS = {
    "bp": lambda random, **cap: bj.BP(**cap),
    "layered": lambda random, **cap: bj.BP(schedule="layered", **cap),
    "cccp": lambda random, **cap: bj.CCCP(2, **cap),
    "bl": lambda random, **cap: bj.BL(random.uniform(0.1, 0.3), **cap),
    "damped": lambda random, **cap: bj.BP(damping=1 - 10 ** -random.uniform(0, 5), **cap),
    "min-sum": lambda random, **cap: bj.BP(rule="min-sum", weights=random.uniform(0.5, 1), **cap),
    "osd": lambda random, **cap: bj.OSD(bj.BP(**cap), 1, 3, random.uniform(0, 1), always=True),
    "own": lambda random, **cap: PlainBP(),
}


def draw(kind, seed, scale, cap):
    random = np.random.default_rng(seed)
    code = bj.gallager(jax.random.key(seed), 24, 3, 6)
    llr = (scale * random.normal(2, 1.5, (16, 24))).astype(np.float32)
    return KINDS[kind](random, **({"max_llr": cap} if cap else {})), code, llr, random


def told(driver, *arguments, **options):
    """The result, having checked that a warning comes exactly when frames are flagged."""
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        result = driver(*arguments, **options)
    assert [warning.category for warning in record] == [bj.CapWarning] * int(result.is_capped.any())
    return result


@pytest.mark.parametrize("kind", ["bp", "layered", "cccp", "bl"])
@given(seed=SEEDS, scale=SCALES, cap=CAPS)
def test_the_fast_and_the_exact_arithmetic_agree(kind, seed, scale, cap):
    """Over two steps, since a frame that oscillates amplifies rounding without limit."""
    decoder, code, llr, _ = draw(kind, seed, scale, cap)
    fast = told(bj.decode, decoder, code, llr, 2)
    with jax.enable_x64(True):
        exact = jax.device_get(told(bj.decode, decoder, code, llr.astype(float), 2))
    # An edge near the cap is known to 3e-8 exp(cap), and a posterior sums several.
    noise = 1e-3 * scale + 1e-6 * np.exp(min(decoder.max_llr, 12 * scale))
    is_clear = ~np.asarray(fast.is_capped) & (np.abs(exact.llr) > noise).all(1)
    is_clear &= np.asarray(fast.steps) == exact.steps
    assert (np.asarray(fast.steps) == exact.steps).mean() > 0.8
    assert (np.asarray(fast.bits) == exact.bits)[is_clear].all()
    assert_allclose(np.asarray(fast.llr)[is_clear], exact.llr[is_clear], atol=noise)


@pytest.mark.parametrize("kind", ["bp", "cccp", "bl", "damped", "min-sum", "osd"])
@given(seed=SEEDS, scale=SCALES, cap=CAPS)
@pytest.mark.slow
def test_flipping_the_input_by_a_codeword_flips_the_output(kind, seed, scale, cap):
    decoder, code, llr, random = draw(kind, seed, scale, cap)
    matrix = code.to_matrix().toarray()
    words = random.integers(0, 2, (20_000, 24))
    word = words[(words @ matrix.T % 2).any(1).argmin()]
    word *= not (matrix @ word % 2).any()
    signs = (1 - 2 * word).astype(np.float32)[None]
    one, other = (told(bj.decode, decoder, code, x, 2) for x in (llr, llr * signs))
    noise = 1e-3 * scale + 1e-6 * np.exp(min(cap or 15, 12 * scale))
    is_clear = (np.abs(one.llr) > noise).all(1) & (one.steps == other.steps)
    assert (one.steps == other.steps).mean() > 0.8
    assert (one.bits ^ word[None] == other.bits)[is_clear].all()
    assert_allclose((one.llr * signs)[is_clear], other.llr[is_clear], atol=noise)


@pytest.mark.parametrize("kind", ["bp", "cccp", "bl", "damped", "own"])
@given(seed=SEEDS, scale=SCALES, cap=CAPS, is_soft=st.booleans())
@pytest.mark.slow
def test_on_a_tree_a_converged_result_equals_enumeration(kind, seed, scale, cap, is_soft):
    decoder, _, _, random = draw(kind, seed, scale, cap)
    checks = [(0, 1, 2), (2, 3, 4, 5), (5, 6, 7), (random.choice([0, 3, 6]), 8, 9)]
    matrix = matrix_of(checks, 10)[:, random.permutation(10)]
    code, llr = bj.Code.from_matrix(matrix), (scale * random.normal(size=10)).astype(np.float32)
    syndrome = random.integers(0, 2, 4)
    soft = (scale * random.normal(size=4)).astype(np.float32) if is_soft else None
    options = {"syndrome": syndrome, "check_llr": np.full(4, np.inf) if soft is None else soft}
    posterior, _, log_z, _ = enumerate_words(matrix, llr.astype(float), syndrome, soft)

    point = told(bj.fixed_point, decoder, code, llr, **options)
    if kind in ("bp", "own") and cap is None:
        assert point.converged
    if point.converged:
        assert_allclose(point.magnetisation, np.tanh(posterior / 2), atol=5e-3)
        found = bj.log_partition(decoder, code, llr, **options)
        assert_allclose(found, log_z, atol=2e-2, rtol=1e-5)

"""The cap and the fast arithmetic give the right answer, or say that they did not."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from tests.oracles import enumerate_words, matrix_of, noisy_llrs

T = bj.tanner()
DEFAULTS = pytest.mark.parametrize(
    "decoder", [bj.BP(), bj.CCCP(), bj.BL()], ids=["bp", "cccp", "bl"]
)
ONE_WRONG_SIGN = 1 - 2 * np.eye(155, dtype=np.float32)
QUANTISED = np.clip(np.round(16 * noisy_llrs((155, 155), 0.65)), -127, 127).astype(np.int8)
CHAIN = bj.ising({(0, 1): 1, (1, 2): 1}, [1, 0, -0.9], beta=10)


def advised(record):
    (warning,) = record
    assert warning.filename == __file__
    return float(re.search(r"Use max_llr=([\d.e+]+),", str(warning.message))[1])


def test_min_sum_takes_scaled_integers_in_every_driver():
    decoder = bj.BP(rule="min-sum")
    free = bj.decode(bj.BP(1e4, rule="min-sum"), T, QUANTISED)
    assert not free.bits.any()
    for run in bj.decode, jax.jit(bj.decode):
        result = run(decoder, T, QUANTISED)
        assert not result.bits.any() and not result.is_capped.any()
    trace = jax.jit(lambda llr: bj.unroll(decoder, T, llr, 30, last_only=True))(QUANTISED)
    assert (trace.llr > 0).all() and not trace.is_capped.any()


@DEFAULTS
@pytest.mark.parametrize("size", [13, 20, 50, 1e6])
def test_one_large_wrong_llr_is_overruled(decoder, size):
    result = bj.decode(decoder, T, size * ONE_WRONG_SIGN)
    assert result.is_codeword.all() and not result.bits.any()
    assert np.abs(result.llr).max() <= decoder.max_llr


@pytest.mark.parametrize("decoder", [bj.BL(), bj.CCCP(), bj.preset("near-ml")], ids=repr)
@pytest.mark.parametrize("prior", [1e-5, 1e-6, 1e-7, 1e-12])
@pytest.mark.slow
def test_tiny_priors_correct_every_single_error(decoder, prior):
    llr = np.full(155, np.log((1 - prior) / prior), np.float32)
    result = bj.decode(decoder, T, llr, syndrome=T.to_matrix().T.toarray())
    assert (result.bits == np.eye(155)).all()


@DEFAULTS
def test_overconfident_llrs_decode_as_without_a_cap(decoder):
    for scale in 2, 3, 6:
        assert not bj.decode(decoder, T, scale * noisy_llrs((155, 155), 0.6)).bits.any()


def test_an_impulse_among_ordinary_llrs_is_overruled():
    llr = np.where(np.eye(155), -16, noisy_llrs((155, 155), 0.5)).astype(np.float32)
    for kind in bj.CCCP, bj.BL:
        assert not bj.decode(kind(), T, llr).bits.any()


def test_unroll_widens_too_and_under_jit_on_odds_it_flags():
    llr = 20 * ONE_WRONG_SIGN[:3]
    trace = bj.unroll(bj.BL(), T, llr, 30)
    assert (trace.llr[:, -1] > 0).all() and not trace.is_capped.any()
    assert jax.jit(lambda llr: bj.unroll(bj.BL(), T, llr, 30).is_capped)(llr).all()


@pytest.mark.parametrize(
    "run", [bj.decode, lambda *given: bj.unroll(*given, 30)], ids=["decode", "unroll"]
)
def test_a_fixed_cap_warns_once_flags_its_frames_and_names_one_that_does(run):
    llr = np.where(np.arange(155)[:, None] % 2, 20, 3) * ONE_WRONG_SIGN
    with pytest.warns(bj.CapWarning, match="max_llr=10 is too small for 77 of 155") as record:
        result = run(bj.BL(max_llr=10), T, llr)
    assert (result.is_capped == np.arange(155) % 2).all()
    assert (run(bj.BL(max_llr=advised(record)), T, llr).llr.reshape(155, -1)[:, -155:] > 0).all()


def test_a_default_cap_can_be_fixed_and_jit_flags_without_warning():
    result = jax.jit(lambda llr: bj.decode(bj.BL(adaptive_cap=False), T, llr))(20 * ONE_WRONG_SIGN)
    assert result.is_capped.all() and not result.is_codeword.any()


@pytest.mark.parametrize("decoder", [bj.BP(), bj.BL(), bj.BL(max_llr=10), bj.BP(9.0)], ids=repr)
def test_ordinary_input_raises_no_alarm(decoder):
    key, zeros = jax.random.key(0), np.zeros((155, 155))
    known = np.array(bj.awgn(key, zeros, 1.1))
    known[:, :20] = 100
    inputs = [bj.awgn(key, zeros, sigma) for sigma in (0.2, 0.4, 0.9, 2.0)]
    for llr in [*inputs, known, bj.rayleigh(key, zeros, 0.8), bj.bec(key, zeros, 0.5)]:
        assert not bj.decode(decoder, T, llr).is_capped.any()


@pytest.mark.parametrize("degree", [5, 6, 7, 8, 12])
def test_llrs_beyond_the_range_of_odds_are_summed_rightly(degree):
    """The cap is fixed, so that it is the odds that do the sum."""
    code = bj.Code.from_matrix(
        matrix_of([(0, 2 * k + 1, 2 * k + 2) for k in range(degree)], 2 * degree + 1)
    )
    sizes = np.array([70, 79, 81, 88, 89, 95, 104, 130, 200, 1e4], np.float32)
    llr = np.full((10, 2 * degree + 1), 20, np.float32)
    llr[:, 0] = -sizes
    expected = np.clip(degree * (15 - np.log(2)) - sizes, -15, 15)
    run = jax.jit(lambda llr: bj.unroll(bj.BP(adaptive_cap=False), code, llr, 1).llr[:, 0, 0])
    assert_allclose(run(llr), expected, atol=0.1 * degree)
    llr[:, 0] *= -1
    llr[:, 1::2] *= -1
    assert_allclose(run(llr), -expected, atol=0.1 * degree)
    if degree == 8:
        result = bj.decode(bj.BP(), code, [-89] + 16 * [20])
        assert result.is_codeword and result.llr[0] == 15


def test_faint_llrs_do_not_round_to_the_word_of_zeros():
    word = np.asarray(bj.Encoder.from_code(T).encode(np.ones((155, 64), int)))
    llr = (1e-9 * (1 - 2 * word)).astype(np.float32)
    assert (bj.decode(bj.BP(), T, llr).bits == word).all()
    assert ((bj.unroll(bj.BP(), T, llr, 1).llr[:, 0] < 0) == word).all()


def test_osd_ranks_words_at_any_scale():
    weak, llr = bj.OSD(bj.BP(np.inf, weights=1e-3), window=1), noisy_llrs((155, 155))
    assert (bj.decode(weak, T, 2**20 * llr, 1).bits == bj.decode(weak, T, 16 * llr, 1).bits).all()


@pytest.mark.parametrize("decoder", [bj.BP(), bj.CCCP()], ids=repr)
def test_a_cold_spin_chain_has_its_exact_free_energy(decoder):
    posterior, _, log_z, _ = enumerate_words(
        CHAIN.code.to_matrix().toarray(), np.array([20, 0, -18.0]), check_llr=np.full(2, 20.0)
    )
    assert log_z == pytest.approx(21.34, abs=0.01)
    assert_allclose(bj.log_partition(decoder, CHAIN), log_z, atol=1e-2)
    assert_allclose(bj.fixed_point(decoder, CHAIN).llr, posterior, atol=2e-2)


def test_a_fixed_point_that_a_fixed_cap_has_moved_has_not_converged():
    with pytest.warns(bj.CapWarning) as record:
        point = bj.fixed_point(bj.BP(14.0), CHAIN)
    assert point.is_capped and not point.converged
    assert bj.log_partition(bj.BP(advised(record)), CHAIN) == pytest.approx(21.34, abs=0.01)
    value, slope = jax.jit(
        jax.value_and_grad(
            lambda x: bj.log_partition(bj.BP(14.0), CHAIN.code, x, check_llr=CHAIN.check_llr)
        )
    )(CHAIN.llr)
    assert np.isnan(value) and np.isnan(slope).all()


@pytest.mark.parametrize("decoder", [bj.BP(), bj.BP(8.0), bj.CCCP()], ids=repr)
def test_a_frame_that_decodes_rests_on_the_cap_without_harm(decoder):
    point = bj.fixed_point(decoder, T, noisy_llrs((4, 155), 0.6))
    assert point.converged.all() and (point.llr == decoder.max_llr).all()

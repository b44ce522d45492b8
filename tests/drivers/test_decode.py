import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from tests.oracles import LOOPY, PlainBP, dense, enumerate_words, noisy_llrs

CODE = bj.gallager(jax.random.key(0), 48, 3, 6)
DECODERS = {
    "bp": bj.BP(),
    "cccp": bj.CCCP(),
    "bl": bj.BL(),
    "min-sum": bj.BP(rule="min-sum", schedule="layered", weights=[0.7, 0.8, 0.9]),
    "own": PlainBP(),
}
LLR = noisy_llrs((40, 48))


def same(one, other):
    for name in "bits", "is_codeword", "steps":
        assert np.array_equal(getattr(one, name), getattr(other, name))
    # A frame that keeps oscillating amplifies float32 rounding without limit.
    is_settled = np.asarray(other.is_codeword)
    assert_allclose(np.asarray(one.llr)[is_settled], np.asarray(other.llr)[is_settled], atol=0.05)


@pytest.mark.parametrize("decoder", DECODERS.values(), ids=DECODERS)
class TestEveryDecoder:
    def test_decode_stops_at_the_first_codeword_of_unroll(self, decoder):
        result, trace = (
            bj.decode(decoder, CODE, LLR, 15),
            np.asarray(bj.unroll(decoder, CODE, LLR, 15).llr),
        )
        is_codeword = ~((trace < 0) @ dense(CODE).T % 2).any(-1)
        steps = np.where(is_codeword.any(1), is_codeword.argmax(1) + 1, 15)
        last = trace[np.arange(40), steps - 1]
        same(result, bj.Decoded(last < 0, last, is_codeword.any(1), steps))
        assert 0 < result.is_codeword.sum() < 40

    def test_extreme_llrs_give_no_nan_and_zeros_stay_zero(self, decoder):
        llr = np.random.default_rng(0).choice([0, 1e30, -1e30, np.inf, -np.inf, 1], (40, 48))
        llr[0], llr[1], llr[1, :3] = 0, np.inf, 0
        llr = llr.astype(np.float32)
        result, trace = bj.decode(decoder, CODE, llr, 15), bj.unroll(decoder, CODE, llr, 15)
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves((result, trace)))
        assert not trace.llr[0].any() and result.is_codeword[1] and not result.bits[1].any()

    def test_a_syndrome_only_shifts_the_problem(self, decoder):
        words = np.random.default_rng(0).integers(0, 2, (40, 48))
        signs = (1 - 2 * words).astype(np.float32)
        shifted = bj.decode(decoder, CODE, LLR * signs, 15, syndrome=words @ dense(CODE).T % 2)
        plain = bj.decode(decoder, CODE, LLR, 15)
        same(
            shifted,
            bj.Decoded(plain.bits ^ words, plain.llr * signs, plain.is_codeword, plain.steps),
        )

    def test_a_batch_of_codes_equals_one_code_at_a_time(self, decoder):
        keys = jax.random.split(jax.random.key(1), 40)
        codes = jax.vmap(lambda key: bj.gallager(key, 48, 3, 6))(keys)
        together = jax.vmap(lambda code, llr: bj.decode(decoder, code, llr, 15))(codes, LLR)
        for at in 0, 39:
            alone = bj.decode(decoder, bj.gallager(keys[at], 48, 3, 6), LLR, 15)
            same(*(jax.tree.map(lambda leaf, at=at: leaf[at], x) for x in (together, alone)))


@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (2, 1, 3)])
def test_any_batch_shape_works_in_every_driver(shape):
    code, llr = bj.hamming(3), noisy_llrs((*shape, 7))
    point = bj.fixed_point(bj.BP(), code, llr)
    assert (
        bj.decode(bj.BP(), code, llr).bits.shape
        == bj.exact(code, llr).llr.shape
        == point.llr.shape
        == llr.shape
    )
    assert bj.unroll(bj.BP(), code, llr, 2).llr.shape == (*shape, 2, 7)
    assert bj.free_energy(code, llr, point.fields).shape == shape


@pytest.mark.parametrize(
    "tiling", [bj.Tiling(lanes=1), bj.Tiling(lanes=16, swap=16), bj.Tiling(lanes=9, swap=4)]
)
def test_tiling_changes_nothing(tiling, monkeypatch):
    monkeypatch.setenv("BETHEJAX_ENGINE", "xla")
    same(bj.decode(bj.BP(), CODE, LLR, 15, tiling=tiling), bj.decode(bj.BP(), CODE, LLR, 15))


@pytest.mark.slow
def test_threads_change_nothing_and_jit_does_without_them(monkeypatch):
    llr = noisy_llrs((3, 2501, 48), 0.6)
    run = functools.partial(bj.decode, bj.BP(), CODE, llr, 8, tiling=bj.Tiling(threads=2))
    monkeypatch.setenv("BETHEJAX_ENGINE", "xla")
    same(run(), jax.jit(run)())


def test_vmap_over_frames_syndromes_and_decoders():
    llr, expected = LLR.reshape(4, 10, 48), bj.decode(bj.BP(), CODE, LLR.reshape(4, 10, 48), 15)
    same(jax.vmap(jax.vmap(lambda x: bj.decode(bj.BP(), CODE, x, 15)))(llr), expected)
    by_syndrome = jax.vmap(lambda s: bj.decode(bj.BP(), CODE, llr, 15, syndrome=s))(
        np.zeros((2, 24), int)
    )
    by_cap = jax.vmap(lambda cap: bj.decode(bj.BP(cap), CODE, llr, 15))(jnp.array([30.0, 15.0]))
    for result in by_syndrome, by_cap:
        same(jax.tree.map(lambda leaf: leaf[1], result), expected)
    assert by_cap.llr[0].max() > 15


def test_new_numbers_and_new_matrices_do_not_retrace():
    traces = []

    class Counting(PlainBP):
        def step(self, *arguments):
            traces.append(1)
            return super().step(*arguments)

    bj.decode(Counting(1.0), CODE, LLR, 5)
    before = len(traces)
    bj.decode(Counting(0.9), bj.regular(jax.random.key(2), 48, 3, 6), LLR, 9)
    assert len(traces) == before > 0


def test_under_jit_a_nan_frame_fails_alone():
    llr = LLR.copy()
    llr[3, 5] = np.nan
    result = jax.jit(lambda llr: bj.decode(bj.BP(), CODE, llr, 15))(llr)
    assert not result.is_codeword[3] and np.isnan(result.llr[3]).all()
    same(
        *(
            jax.tree.map(lambda x: np.delete(x, 3, 0), r)
            for r in (result, bj.decode(bj.BP(), CODE, LLR, 15))
        )
    )


def test_a_noisy_syndrome_is_overruled():
    check_llr = np.full(24, 2.0)
    syndrome = np.arange(24) == 5
    result = bj.decode(bj.BP(), CODE, np.full(48, 5.0), syndrome=syndrome, check_llr=check_llr)
    assert result.is_codeword and not result.bits.any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"llr": np.ones(47)}, "48 bits"),
        ({"llr": np.full(48, np.nan)}, "NaN"),
        ({"llr": np.ones(48, complex)}, "real"),
        ({"max_steps": 0}, "max_steps"),
        ({"syndrome": np.ones(23)}, "24 checks"),
        ({"syndrome": np.full(24, 2)}, "binary"),
        ({"syndrome": np.zeros((3, 24))}, "broadcast"),
        ({"code": LOOPY}, "from_matrix"),
        ({"decoder": bj.BP}, "decoder"),
    ],
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(bj.InputError, match=cause):
        bj.decode(**{"decoder": bj.BP(), "code": CODE, "llr": LLR} | arguments)


@pytest.mark.parametrize("kind", ["plain", "syndrome", "soft", "traced"])
def test_exact_matches_enumeration(kind, float64):
    matrix = np.vstack([LOOPY, LOOPY[0] ^ LOOPY[1]])
    llr = noisy_llrs(12, dtype=float)
    checks = {"syndrome": {"syndrome": matrix[:, 2]}, "soft": {"check_llr": llr[:7]}}.get(kind, {})
    truth = (jax.jit(bj.exact) if kind == "traced" else bj.exact)(
        bj.Code.from_matrix(matrix), llr, **checks
    )
    for found, expected in zip(
        jax.tree.leaves(truth), enumerate_words(matrix, llr, **checks), strict=False
    ):
        assert_allclose(found, expected, atol=1e-10)


def test_exact_handles_certain_bits_and_refuses_large_codes():
    truth = bj.exact(bj.Code.from_matrix([[1, 1, 1]]), np.array([-np.inf, 1.0, 3.0]))
    assert_allclose(truth.llr[1:], [-2, 2], atol=1e-5)
    with pytest.raises(bj.InputError, match=r"limit is 2\*\*24"):
        bj.exact(bj.tanner(), np.ones(155))

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from tests.oracles import (
    LOOPY,
    TREE,
    Transcription,
    dense,
    enumerate_words,
    matrix_of,
    noisy_llrs,
    visiting_order,
)

CODE = bj.Code.from_matrix(LOOPY)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.2, (6, CODE.num_edges))
SIZES = np.linspace(0.4, 0.1, 6)
RULES = {
    "bp": (bj.BP(max_llr=6), lambda t, _, order: t.bp()),
    "layered": (bj.BP(schedule="layered"), lambda t, _, order: t.bp(order=order)),
    "cccp": (bj.CCCP(inner_steps=3, max_llr=8), lambda t, _, order: t.cccp(order, 3)),
    "bl": (bj.BL(max_llr=8, paper_rule=True), lambda t, _, order: t.bl()),
}
VARIANTS = {
    "paper's bp": (bj.PaperBP(6), lambda t, _, order: t.bp()),
    "paper's cccp": (bj.PaperCCCP(3, 8), lambda t, _, order: t.cccp(order, 3)),
    "paper's bl": (bj.PaperBL(max_llr=8), lambda t, _, order: t.bl()),
    "learned": (
        bj.BP(weights=WEIGHTS, damping=SIZES),
        lambda t, at, order: t.bp(weights=WEIGHTS[at], damping=SIZES[at]),
    ),
    "min-sum": (
        bj.BP(rule="min-sum", offset=0.3, weights=WEIGHTS, schedule="layered"),
        lambda t, at, order: t.bp("min-sum", WEIGHTS[at], 0.3, order=order),
    ),
    "bl steps": (bj.BL(SIZES, inner_steps=3), lambda t, at, order: t.bl(SIZES[at], 3)),
}


def follow(name, code, dtype, tolerance, sigma=1.1):
    decoder, transcribe = (RULES | VARIANTS)[name]
    llr = noisy_llrs(code.num_bits, sigma, dtype=dtype)
    plain = Transcription(dense(code), llr, decoder.max_llr)
    trace = bj.unroll(decoder, code, llr, 6)
    assert trace.llr.dtype == dtype
    assert_allclose(
        trace.llr, [transcribe(plain, at, visiting_order(code)) for at in range(6)], atol=tolerance
    )
    assert_allclose(trace.fields.edge, plain.edge, atol=tolerance)


@pytest.mark.parametrize("name", RULES | VARIANTS)
def test_each_step_matches_the_transcription(name, float64):
    follow(name, CODE, np.float64, 1e-9)


@pytest.mark.parametrize("name", RULES)
def test_so_does_the_fast_arithmetic(name):
    follow(name, CODE, np.float32, 2e-3)


@pytest.mark.parametrize("name", RULES)
def test_also_with_large_degrees(name):
    random = np.random.default_rng(0)
    matrix = np.zeros((14, 20), int)
    for bit, degree in enumerate([12] * 5 + [6] * 5 + [5] * 10):
        matrix[np.argsort(matrix.sum(1) + random.random(14))[:degree], bit] = 1
    follow(name, bj.Code.from_matrix(matrix), np.float32, 2e-3)


@pytest.mark.parametrize("kind", [bj.BP, bj.CCCP, bj.BL])
@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.slow
def test_trees_are_solved_exactly(kind, is_soft, float64):
    code, llr = bj.Code.from_matrix(TREE), np.random.default_rng(0).normal(size=10)
    checks = {
        "syndrome": np.array([1, 0, 0, 1]),
        "check_llr": np.array([1.5, -1, 2, 0.3]) if is_soft else None,
    }
    posterior, _, log_z, _ = enumerate_words(TREE, llr, **checks)
    trace = bj.unroll(kind(max_llr=40), code, llr, 600, diagnostics=True, last_only=True, **checks)
    assert_allclose(trace.llr[0], posterior, atol=1e-8)
    assert_allclose([trace.free_energy, trace.lagrangian], -log_z, atol=1e-8, rtol=0)
    assert trace.residual[0] < 1e-8


def test_cccp_never_raises_the_free_energy(float64):
    llr = noisy_llrs((8, 12), 1.3, dtype=float)
    trace = bj.unroll(bj.CCCP(inner_steps=200, max_llr=60), CODE, llr, 15, diagnostics=True)
    assert np.diff(trace.free_energy).max() < 1e-9 < -np.diff(trace.free_energy).min()


def test_bl_descends_where_the_plain_substitution_climbs(float64):
    code = bj.gallager(jax.random.key(0), 24, 3, 6)
    llr = np.random.default_rng(0).uniform(0.2, 0.6, 24)
    small = bj.BL(0.05, inner_steps=200, max_llr=60)
    # With degree 3, the substitution is a step of -1/2.
    substitution = jax.tree.map(lambda x: -0.5 if x == 0.05 else x, small)

    # G at the start of a step, with the inner loop converged, is F.
    def free_energies(decoder):
        llrs = np.vstack([llr, bj.unroll(decoder, code, llr, 2).llr])
        still = bj.BL(1e-30, inner_steps=200, max_llr=60)
        edges = bj.unroll(still, code, llrs, 1).fields.edge
        return bj.free_energy(code, llr, bj.Fields(llrs / 2, edges))

    assert (np.diff(free_energies(small)) < 0).all()
    assert (np.diff(free_energies(substitution)) > 0).all()


def test_the_fast_path_differentiates_the_lagrangian(monkeypatch):
    original = bj.Energy.lagrangian
    llr = noisy_llrs((3, 12))
    expected = bj.decode(bj.BL(0.2, inner_steps=4), CODE, llr, 5).llr
    monkeypatch.setattr(bj.Energy, "lagrangian", lambda *given: 2 * original(*given))
    # Other tiles, so that it is traced again.
    found = bj.decode(
        bj.BL(0.1, inner_steps=4), CODE, llr, 5, tiling=bj.Tiling(lanes=2, chunk=17)
    ).llr
    assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("kind", [bj.BP, bj.CCCP, bj.BL])
def test_a_large_cap_is_honoured_in_float32_even_when_traced(kind):
    code, llr = bj.Code.from_matrix([[1, 1, 1]]), np.array([25, 26, 27], np.float32)
    plain = Transcription(np.ones((1, 3), int), llr, 100)
    expected = {bj.BP: plain.bp, bj.CCCP: lambda: plain.cccp([0]), bj.BL: plain.bl}[kind]()
    assert_allclose(jax.jit(bj.decode)(kind(max_llr=100), code, llr).llr, expected, rtol=1e-4)


@pytest.mark.parametrize("decoder", [bj.BP(), bj.BP(schedule="layered"), bj.CCCP(max_llr=30)])
def test_small_degrees_and_repeated_columns_decode_rightly(decoder):
    matrix = matrix_of([(), (0,), (0, 1), (1, 2, 3), (3, 4, 5, 6)], 8)
    llr = np.array([-20, -1, 2, -0.5, 3, 3, 2, -1], np.float32)
    result = bj.decode(decoder, bj.Code.from_matrix(matrix), llr)
    assert result.is_codeword and (result.bits == enumerate_words(matrix, llr)[1]).all()


def test_bl_handles_small_degrees_and_the_papers_rule_warns_of_degree_two():
    matrix = matrix_of([(), (0,), (0, 1, 2), (2, 3, 4)], 6)
    llr = np.array([-3, 2, -0.5, 3, 3, -1], np.float32)
    result = bj.decode(bj.BL(), bj.Code.from_matrix(matrix), llr)
    assert result.is_codeword and result.bits.tolist() == [0, 0, 0, 0, 0, 1]
    with pytest.warns(UserWarning, match="degree 2"):
        bj.decode(bj.BL(paper_rule=True), bj.Code.from_matrix([[1, 1]]), np.ones(2))


@pytest.mark.parametrize("rule", ["min-sum", "sum-product"])
@pytest.mark.parametrize("frames", [2, 5, 32])
def test_reverse_mode_under_vmap_equals_forward_mode(rule, frames):
    """Fused whole, this gradient comes out 20% off on JAX 0.10: see `Graph.check_fields`."""
    code, llr = bj.gallager(jax.random.key(0), 24, 3, 6), noisy_llrs((frames, 24))

    def total(weight):
        return bj.unroll(bj.BP(rule=rule, weights=weight), code, llr, 2).fields.bit.sum()

    slopes = (
        jax.jit(jax.vmap(mode(total)))(jnp.array([0.7, 0.8])) for mode in (jax.grad, jax.jacfwd)
    )
    assert_allclose(*slopes, rtol=1e-4)


def test_optax_sgd_and_schedules_equal_plain_step_sizes():
    llr = noisy_llrs((4, 12))
    schedule = optax.linear_schedule(0.4, 0.1, 5)
    for ours, plain in (bj.BL(optimizer=optax.sgd(0.3)), bj.BL()), (bj.BL(schedule), bj.BL(SIZES)):
        assert_allclose(
            bj.unroll(ours, CODE, llr, 6).llr, bj.unroll(plain, CODE, llr, 6).llr, atol=2e-3
        )


def test_each_frame_has_its_own_optimiser_state():
    decoder = bj.BL(optimizer=optax.chain(optax.clip_by_global_norm(3.0), optax.adam(0.2)))
    llr = noisy_llrs((9, 12), 1.0)
    result = bj.decode(decoder, CODE, llr, 12, tiling=bj.Tiling(lanes=2))
    trace = bj.unroll(decoder, CODE, llr, 12).llr
    assert_allclose(result.llr, trace[jnp.arange(9), result.steps - 1], atol=2e-3)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bj.BL(step_size=0), "step_size must be positive"),
        (lambda: bj.BL(step_size=[0.3, np.nan]), "step_size"),
        (lambda: bj.BL(0.2, optimizer=optax.sgd(0.1)), "own step size"),
        (lambda: bj.CCCP(max_llr=-1), "max_llr must be positive"),
        (lambda: bj.CCCP(inner_steps=0), "inner_steps"),
        (lambda: bj.BP(damping=1), "damping"),
        (lambda: bj.BP(max_llr=[1, 2]), "scalar"),
        (lambda: bj.BP(rule="max"), "rule"),
        (lambda: bj.OSD(bj.BP(), order=5), "order"),
        (lambda: bj.preset("best"), "near-ml"),
        (lambda: bj.decode(bj.BP(weights=np.ones((2, 5))), CODE, np.ones(12)), "edges"),
    ],
)
def test_bad_settings_name_the_cause(build, cause):
    with pytest.raises(bj.InputError, match=cause):
        build()

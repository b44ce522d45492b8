"""Counting numbers and potentials: G, and all that follows from it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import bethejax as bj
from tests.oracles import LOOPY, TREE, Transcription, dense, enumerate_words, noisy_llrs

RANDOM = np.random.default_rng(0)
CODE, (CHECKS, BITS) = bj.Code.from_matrix(LOOPY), np.nonzero(LOOPY)
LLR, H, DATA = RANDOM.normal(size=(3, 12)) * 0.7
EDGE, CHECK_LLR = RANDOM.normal(size=len(BITS)), RANDOM.normal(size=6) * 2
C_CHECK, C_BIT = RANDOM.uniform(0.6, 1.2, 6), RANDOM.uniform(-0.6, 1.4, 12)
PAIRS = np.triu(RANDOM.normal(size=(12, 12)), 1) * 0.15


def quadratic(pairs, m, data):
    return m @ pairs @ m + data @ m


def slope_of_u(m):
    return (PAIRS + PAIRS.T) @ m + DATA


POTENTIAL = jax.tree_util.Partial(quadratic, PAIRS)
GENERAL = bj.Energy(check_counting=C_CHECK, bit_counting=C_BIT, potential=POTENTIAL)
GIVEN = {"check_llr": CHECK_LLR, "data": DATA}


def by_definition(h, edge, c_bit=C_BIT, has_potential=True):
    """F, G, each check's means and its entropy term, summing over its states."""
    m = np.tanh(h)
    q = np.array([1 + m, 1 - m]) / 2
    entropy, means, own, normalisers = -(q * np.log(q)).sum(0), np.zeros_like(edge), [], []
    for check, c in enumerate(C_CHECK):
        x = np.array(list(itertools.product((1, -1), repeat=LOOPY[check].sum())))
        weights = x @ edge[check == CHECKS] + CHECK_LLR[check] / 2 / c * x.prod(1)
        normalisers.append(logsumexp(weights))
        means[check == CHECKS] = np.exp(weights - normalisers[-1]) @ x
        own.append(edge[check == CHECKS] @ m[LOOPY[check] == 1] - normalisers[-1])
    g = C_CHECK @ own - c_bit @ entropy - LLR / 2 @ m + has_potential * quadratic(PAIRS, m, DATA)
    f = g + (C_CHECK[CHECKS] * (edge - LLR[BITS] / 2)) @ (means - m[BITS])
    return f, g, means, np.array(own), entropy


def test_f_and_g_equal_their_definitions(float64):
    found = [
        run(CODE, LLR, bj.Fields(H, EDGE), energy=GENERAL, **GIVEN)
        for run in (bj.free_energy, bj.lagrangian)
    ]
    assert_allclose(found, by_definition(H, EDGE)[:2], atol=1e-11)


def test_every_gradient_of_g_matches_its_closed_form_and_differences(float64):
    @jax.jit
    def g(point):
        return bj.lagrangian(CODE, LLR, point[0], energy=point[1], data=DATA)

    hard = Transcription(LOOPY, LLR)
    hard.edge, m = EDGE, np.tanh(H)
    means = np.tanh(EDGE + [hard.tell(e) for e in range(len(EDGE))])
    by_mean = hard.at_bits(C_CHECK[CHECKS] * EDGE) + C_BIT * H - LLR / 2 + slope_of_u(m)
    cosh, sinh = (np.where(LOOPY, 0, 1.0) for _ in range(2))
    cosh[CHECKS, BITS], sinh[CHECKS, BITS] = 2 * np.cosh(EDGE), 2 * np.sinh(EDGE)
    closed = [
        by_mean / np.cosh(H) ** 2,
        C_CHECK[CHECKS] * (m[BITS] - means),
        np.bincount(CHECKS, EDGE * m[BITS]) - np.log((cosh.prod(1) + sinh.prod(1)) / 2),
        -by_definition(H, EDGE)[4],
        np.outer(m, m),
    ]
    point = bj.Fields(H, EDGE), GENERAL
    report = bj.check_gradient(g, lambda x: jax.tree.structure(x).unflatten(closed), point)
    assert report and len(report.leaves) == 5


@pytest.mark.parametrize(
    "decoder",
    [
        bj.BL(0.2, energy=GENERAL),
        bj.BP(damping=0.3, energy=bj.Energy(check_counting=C_CHECK, potential=POTENTIAL)),
        bj.BP(schedule="layered", energy=bj.Energy(check_counting=C_CHECK, potential=POTENTIAL)),
        bj.CCCP(energy=bj.Energy(check_counting=C_CHECK, bit_counting=C_BIT)),
    ],
    ids=["bl", "bp", "layered", "cccp"],
)
def test_each_decoder_comes_to_rest_where_its_g_is_flat(decoder, float64):
    energy = decoder.energy
    trace = bj.unroll(decoder, CODE, LLR, 1500, diagnostics=True, last_only=True, **GIVEN)
    h, edge = map(np.asarray, trace.fields)
    c_bit = 1 - C_CHECK @ LOOPY if energy.bit_counting is None else C_BIT
    has_potential = energy.potential is not None
    f, g, means, *_ = by_definition(h, edge, c_bit, has_potential)
    slope = np.bincount(BITS, C_CHECK[CHECKS] * edge) + c_bit * h - LLR / 2
    assert_allclose(slope + has_potential * slope_of_u(np.tanh(h)), 0, atol=1e-8)
    assert_allclose(means, np.tanh(h)[BITS], atol=1e-8)
    assert_allclose(
        [trace.free_energy, trace.lagrangian, trace.residual], [[f], [g], [0]], atol=1e-8
    )


@pytest.mark.slow
def test_ln_z_covariance_and_hessian_follow_the_energy(float64):
    decoder = bj.BL(0.2, energy=GENERAL)
    fields = bj.fixed_point(decoder, CODE, LLR, **GIVEN).fields
    g = by_definition(*map(np.asarray, fields))[1]
    assert_allclose(bj.log_partition(decoder, CODE, LLR, **GIVEN), -g, atol=1e-10)

    def reduced(m):
        return bj.reduced_free_energy(CODE, LLR, jnp.arctanh(m), energy=GENERAL, **GIVEN)

    hessian = jax.jit(jax.hessian(reduced))(jnp.tanh(fields.bit))
    assert_allclose(bj.covariance(decoder, CODE, LLR, **GIVEN), np.linalg.inv(hessian), atol=1e-7)
    lowest = bj.hessian_eigenvalues(CODE, LLR, fields, 3, energy=GENERAL, **GIVEN)
    assert_allclose(lowest, np.linalg.eigvalsh(hessian)[:3], atol=1e-7)


def test_bethes_numbers_written_out_and_a_linear_potential_change_nothing():
    llr = noisy_llrs((5, 12), 1.1)
    energy = bj.Energy(check_counting=1.0, potential=lambda m, llr: -llr @ m / 2)
    fields = bj.Fields(llr / 2, llr[:, BITS] / 2)
    found = bj.unroll(bj.BL(energy=energy), CODE, 0 * llr, 5, data=llr, start=fields).llr
    assert_allclose(found, bj.unroll(bj.BL(), CODE, llr, 5).llr, atol=2e-3)


class Pulling(bj.Energy):
    strength: float

    def potential(self, m, data):
        return -self.strength * data @ m


def test_a_subclass_with_fields_is_mapped_trained_and_saved():
    def channel(key, bits, sigma):
        return jnp.zeros(12), bj.awgn(key, bits, sigma)

    start = bj.BP(energy=Pulling(0.1, check_counting=0.5))
    trained = bj.train(start, CODE, noise=0.7, channel=channel, steps=2, updates=40).decoder
    assert trained.energy.strength > 0.3 and trained.energy.check_counting != 0.5
    bj.save_decoder(trained, "mine.npz")
    assert bj.load_decoder("mine.npz", start).energy.strength == trained.energy.strength

    fields = bj.Fields(H, EDGE)
    values = jax.vmap(lambda x: bj.lagrangian(CODE, LLR, fields, energy=Pulling(x), data=DATA))(
        jnp.arange(2.0)
    )
    assert_allclose(values[0] - values[1], DATA @ np.tanh(H), atol=1e-4)


def test_counting_numbers_survive_a_file_and_have_their_own_counts():
    decoders = {"a": bj.BP(energy=bj.Energy(check_counting=C_CHECK))}
    bj.save_decoder(decoders["a"], "a.npz")
    decoders["again"] = bj.load_decoder("a.npz")
    decoders["b"] = bj.BP(energy=bj.Energy(check_counting=C_CHECK[::-1]))
    decoders |= {"bethe": bj.BP(energy=bj.Energy()), "plain": bj.BP()}
    a, again, b, bethe, plain = (
        point.setting.curve for point in bj.sweep(CODE, decoders, 2.0, max_frames=10)
    )
    assert a == again != b != bethe == plain != a


@pytest.mark.parametrize("order", [1, 2])
def test_osd_finds_the_word_of_least_whole_energy(order):
    """The code has two free bits at order 2 and one at order 1, so all words are candidates."""
    matrix = np.array([[1, 1, 0, 1, 0], [0, 1, 1, 0, 0], [1, 0, 1, 1, 1], [1, 0, 1, 0, 0]])[
        : 5 - order
    ]
    words = [w for w in itertools.product((0, 1), repeat=5) if not (matrix @ w % 2).any()]
    spins, random = 1 - 2 * np.array(words), np.random.default_rng(0)
    llr, data = random.normal(size=(2, 200, 5)).astype("f4")
    energy = bj.Energy(potential=lambda m, data: (data @ m - 1) ** 2)
    best = ((data @ spins.T - 1) ** 2 - llr @ spins.T / 2).argmin(1)
    assert len(words) == 2**order and (best != (llr @ spins.T).argmax(1)).sum() > 20
    decoder = bj.OSD(bj.BL(0.05, 2, energy=energy), order, always=True)
    found = bj.decode(decoder, bj.Code.from_matrix(matrix), llr, 2, data=data).bits
    assert (found == np.array(words)[best]).all()


def test_the_ml_count_goes_by_the_whole_energy():
    def in_data(key, bits, sigma):
        return jnp.zeros(len(bits)), bj.awgn(key, bits, sigma)

    energy = bj.Energy(potential=lambda m, llr: -llr @ m / 2)
    code = bj.Code.from_matrix([[1, 1, 0, 1], [0, 1, 1, 1]])
    decoder = bj.OSD(bj.BP(energy=energy), always=True)
    (point,) = bj.sweep(code, decoder, noise=1.2, channel=in_data, max_frames=500, max_steps=2)
    assert point.ml_errors == point.block_errors > 50


@pytest.mark.slow
def test_tree_reweighting_bounds_ln_z_and_equals_a_transcription(float64):
    pairs = list(itertools.combinations(range(6), 2))
    strengths, fields = (np.random.default_rng(0).normal(size=(100, n)) * 0.7 for n in (15, 6))
    model = bj.ising(dict.fromkeys(pairs, 1.0), fields)
    energy = bj.tree_reweighted(model)
    assert_allclose(energy.check_counting, 2 / 6)
    decoder = bj.CCCP(energy=energy)  # BP crawls where a coupling over its c is large
    bound = bj.log_partition(
        decoder, model.code, model.llr, check_llr=2 * strengths, max_steps=9000
    )
    for at in range(100):
        truth = enumerate_words(dense(model.code), 2 * fields[at], 0, 2 * strengths[at])[2]
        assert bound[at] > truth

    couplings, c = np.zeros((6, 6)), 1 / 3
    couplings[np.triu_indices(6, 1)] = strengths[0]
    couplings, u = couplings + couplings.T, np.zeros((6, 6))  # u[i, j] goes from i to j
    for _ in range(3000):
        cavity = (fields[0] + c * u.sum(0))[:, None] - u.T
        u = (u + np.arctanh(np.tanh(couplings / c) * np.tanh(cavity))) / 2
    h, x = fields[0] + c * u.sum(0), np.array([1, -1])
    single = np.exp(np.outer(h, x)) / (2 * np.cosh(h))[:, None]
    total = fields[0] @ np.tanh(h) - (single * np.log(single)).sum()
    for i, j in pairs:
        both = np.exp(
            couplings[i, j] / c * np.outer(x, x) + cavity[i, j] * x[:, None] + cavity[j, i] * x
        )
        both /= both.sum()
        information = (both * np.log(both / np.outer(single[i], single[j]))).sum()
        total += couplings[i, j] * x @ both @ x - c * information
    assert_allclose(bound[0], total, atol=1e-9)


def test_the_chances_of_forests_also_for_longer_terms(float64):
    lollipop = bj.ising({(0, 1): 1, (1, 2): 1, (0, 2): 1, (2, 3): 1, (4, 5): 1, (4,): 1}, [0] * 7)
    assert_allclose(bj.tree_reweighted(lollipop).check_counting, [2 / 3] * 3 + [1] * 3)
    assert (bj.tree_reweighted(bj.Code.from_matrix(TREE)).check_counting == 1).all()
    decoder = bj.CCCP(energy=bj.tree_reweighted(CODE))
    assert 0 < decoder.energy.check_counting.min() < 1
    truth = enumerate_words(LOOPY, LLR, 0, CHECK_LLR)[2]
    assert truth < bj.log_partition(decoder, CODE, LLR, check_llr=CHECK_LLR) < truth + 1.5


class Rewritten(bj.Energy):
    def lagrangian(self, graph, fields):
        return 2 * super().lagrangian(graph, fields)


def test_bl_descends_a_g_that_is_written_anew():
    found = bj.unroll(bj.BL(0.1, energy=Rewritten()), CODE, LLR, 3).llr
    assert_allclose(found, bj.unroll(bj.BL(0.2), CODE, LLR, 3).llr, atol=1e-4)


def run_with(**settings):
    return bj.lagrangian(CODE, LLR, bj.Fields(H, EDGE), energy=bj.Energy(**settings))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bj.CCCP(energy=bj.Energy(potential=POTENTIAL)), "convex bound"),
        (lambda: bj.BP(energy=bj.Energy(bit_counting=-1.0)), "counted once"),
        (lambda: bj.BP(energy=Rewritten()), "would ignore Rewritten.lagrangian"),
        (lambda: bj.BL(energy=lambda m, data: 0), "must be an Energy"),
        (lambda: bj.Energy(check_counting=0), "check_counting must be positive"),
        (lambda: bj.Energy(check_counting=np.ones((2, 2))), "one number for each check"),
        (lambda: bj.Energy(potential=lambda m: 0), r"function of \(m, data\)"),
        (lambda: run_with(bit_counting=np.ones(5)), "the code has 12 bits"),
        (lambda: run_with(potential=lambda m, data: m), "one real number"),
        (lambda: run_with(potential=lambda m, data: m @ data["y"]), "pass data="),
        (lambda: run_with(potential=lambda m, y: ((y - m) ** 2).sum()), "pass data="),
        (lambda: bj.reduced_free_energy(CODE, LLR, bj.Fields(H, EDGE)), "fields.bit"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_reason(build, cause):
    with pytest.raises(bj.InputError, match=cause):
        build()

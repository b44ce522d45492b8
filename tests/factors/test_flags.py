"""A result is right, or says that it is not: saddles, contradictions, masks and the cap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from tests.factors import extremes
from tests.factors.models import CHECKS, CODE, enumerated, means_and_log_z
from tests.oracles import Relaxed

INF = np.inf
PAIRS, ENDS, SIX = np.arange(5)[:, None] + [0, 1], np.array([[0], [5]]), bj.uncoded(6)
SLOW = pytest.mark.slow
KINDS = [bj.BP, pytest.param(bj.CCCP, marks=SLOW), pytest.param(bj.BL, marks=SLOW)]


def chain(coupling, first=(0, 0), last=(0, 0), llr=0.3, bonus=0):
    """Six bits in a row: the energy, the LLRs, and the enumerated words with their log weights."""
    pair = np.where(np.eye(2), bonus, bonus - coupling)
    tables, llr = [np.float32([pair] * 5), np.float32([first, last])], np.full(6, llr, np.float32)
    factors = [bj.Factors(PAIRS, table=tables[0]), bj.Factors(ENDS, table=tables[1])]
    return (
        bj.Energy(factors=factors),
        llr,
        enumerated(llr.astype(float), tables, [PAIRS, ENDS], CHECKS[:0, :6]),
    )


@SLOW
@pytest.mark.parametrize(
    ("kind", "seed", "count"),
    [(bj.BP, 0, 100), (bj.BP, 1, 200), (bj.CCCP, 0, 40), (bj.BL, 0, 100)],
)
def test_on_random_trees_with_weights_of_any_size_no_result_is_wrong_and_vouched_for(
    kind, seed, count
):
    counts = extremes.tally(kind, seed, count, max_steps=100 if kind is bj.BP else 600)
    assert not [key for key in counts if "wrong" in key] and counts[False, "ln Z", "flagged"]
    for result in "ln Z", "means", "decision":
        flagged, right = (counts[True, result, x] for x in ("flagged", "right"))
        assert flagged < (0.05 if kind is bj.BP else 0.7) * (flagged + right)


@pytest.mark.parametrize("kind", KINDS)
def test_a_ferromagnet_without_fields_is_not_given_the_ln_z_of_its_saddle(kind):
    model = bj.ising(np.triu(np.ones((4, 4)), 1), np.float32([[0] * 4, [1e-4] * 4]))
    with pytest.warns(UserWarning, match="1 of 2 frames.* unstable .* small field"):
        assert_allclose(bj.log_partition(kind(), model), [np.nan, 6.013], atol=1e-3)
    point = bj.fixed_point(kind(), model)
    assert point.is_unstable.tolist() == [True, False] == (~point.converged).tolist()
    hot = bj.ising(np.triu(np.ones((4, 4)), 1), np.zeros((2, 4), np.float32), beta=0.5)
    assert_allclose(bj.log_partition(kind(), hot), 4 * np.log(2) + 6 * np.log(np.cosh(0.5)), 1e-5)


@SLOW
def test_a_saddle_has_no_gradient_and_an_antiferromagnet_in_a_field_has_one_too():
    def log_z(beta):
        return bj.log_partition(bj.BP(), bj.ising(np.triu(np.ones((4, 4)), 1), np.zeros(4), beta))

    slope = jax.jit(jax.grad(log_z))
    assert np.isnan(slope(1.0)) and abs(slope(0.5) - 6 * np.tanh(0.5)) < 1e-4
    both_sides = bj.ising({(a, b): -1.0 for a in range(3) for b in range(3, 6)}, np.full(6, 0.2))
    assert bj.fixed_point(bj.BP(damping=0.5), both_sides).is_unstable


@pytest.mark.parametrize("kind", KINDS)
def test_evidence_that_contradicts_itself_has_no_ln_z(kind):
    energy, llr, _ = chain(INF, (-INF, 0), (0, -INF))
    assert np.isnan(bj.log_partition(kind(energy=energy), SIX, llr))
    assert not bj.fixed_point(kind(energy=energy), SIX, llr).converged
    assert not bj.decode(kind(energy=energy), SIX, llr).is_codeword


@SLOW
def test_nor_has_it_from_a_file_or_from_certain_llrs_against_a_check():
    scopes = "".join(f"2 {at} {at + 1}\n" for at in range(5))
    with open("m.uai", "w") as model, open("m.evid", "w") as evidence:
        model.write("MARKOV 6 " + "2 " * 6 + "5\n" + scopes + "4 1 0 0 1\n" * 5)
        evidence.write("2 0 1 5 0")
    code, llr, energy = bj.load_uai("m.uai", "m.evid")
    assert np.isnan(bj.log_partition(bj.BP(energy=energy), code, llr))
    llr = np.float32([[INF, INF, -INF], [INF, -INF, -INF]])
    point = bj.fixed_point(bj.BP(), bj.Code.from_matrix([[1, 1, 1]]), llr)
    assert point.converged.tolist() == [False, True]


@pytest.mark.parametrize("kind", KINDS)
def test_a_mask_costs_no_digits(kind):
    for mask in -1e9, -1e7, -1e6:
        energy, llr, _ = chain(4, (mask, 0))
        assert_allclose(bj.log_partition(kind(energy=energy), SIX, llr), -0.67477, atol=1e-4)
        fields = bj.fixed_point(kind(energy=energy), SIX, llr).fields
        assert_allclose(bj.free_energy(SIX, llr, fields, energy=energy), 0.67477, atol=1e-3)


def test_nor_does_a_huge_coupling_and_masks_in_conflict_are_flagged():
    energy, llr, _ = chain(2e9, bonus=1e9)
    point = bj.fixed_point(bj.BP(energy=energy), SIX, llr)
    assert point.converged and np.allclose(point.llr, 1.8)
    assert np.isnan(bj.exact(SIX, llr, energy=energy).llr).all()

    energy, llr, _ = chain(INF, (-1e9, 0), (0, -1e9))
    assert not bj.fixed_point(bj.BP(energy=energy), SIX, llr).converged
    with pytest.warns(bj.CapWarning, match="float64"):
        assert bj.decode(bj.BP(energy=energy), SIX, llr).is_capped

    energy, llr, _ = chain(4, (1e9, 0), (-1e9, -2e9))  # ln Z is near 1.
    assert bj.fixed_point(bj.BP(energy=energy), SIX, llr).converged
    with pytest.warns(UserWarning, match="cancel. Use float64"):
        assert np.isnan(bj.log_partition(bj.BP(energy=energy), SIX, llr))


@SLOW
def test_the_gradient_in_a_table_keeps_its_digits_too():
    energy, llr, _ = chain(2e9, bonus=1e9)
    slope = jax.grad(lambda x: bj.log_partition(bj.BP(energy=x), SIX, llr))(energy)
    zeros = 1 / (1 + np.exp(-1.8))
    assert_allclose(slope.factors[0].table, [np.diag([zeros, 1 - zeros])] * 5, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_with_evidence_is_decoded_until_it_rests(kind):
    energy, llr, truth = chain(4, (-INF, 0))
    result = bj.decode(kind(energy=energy), SIX, llr, 1000)
    assert result.bits.all() and result.is_codeword and 5 < result.steps < 1000
    assert_allclose(np.tanh(result.llr / 2), means_and_log_z(*truth)[0], atol=1e-3)


def pairs_log_z(w, data):
    table = jnp.array([[[0.0, -4], [-4, 0]]])
    return jax.nn.logsumexp(table + w[:, 0, :, None] + w[:, 1, None], (1, 2)).sum()


def pull(m, data):
    return -2 * (m[:-1] * m[1:]).sum()


@pytest.mark.parametrize("form", ["function", "spins", "potential"])
@pytest.mark.slow
def test_so_is_a_model_of_any_other_form(form):
    llr = np.float32([-4, 0.3, 0.3, 0.3, 0.3, 0.3])
    if form == "spins":
        given = bj.BP(), bj.ising(dict.fromkeys(map(tuple, PAIRS), 2.0), llr / 2)
    elif form == "function":
        given = bj.BP(energy=bj.Energy(factors=bj.Factors(PAIRS, log_z=pairs_log_z))), SIX, llr
    else:
        given = (
            bj.BP(damping=0.5, energy=bj.Energy(potential=pull)),
            SIX,
            llr / [1, 30, 30, 30, 30, 30],
        )
    result = bj.decode(*given)
    assert result.bits.all() and 4 < result.steps < 100


@pytest.mark.slow
def test_a_sweep_of_a_model_counts_what_decode_finds_under_a_new_key():
    channel = bj.MIMO(6)
    joint = bj.BP(damping=0.5, energy=bj.Energy(potential=channel.potential))
    (point,) = bj.sweep(SIX, joint, 8, channel=channel, max_frames=100)
    failed = bj.failed_frames(SIX, joint, point)
    result = bj.decode(joint, SIX, failed.llr, data=failed.data)
    assert (result.bits != failed.words).sum() == point.bit_errors and result.steps.min() > 5
    assert point.setting.curve != "hadbc8ceb2fbb565ew"  # whose frames stopped after one step


@pytest.mark.parametrize("kind", KINDS)
def test_weights_beyond_the_cap_give_the_best_word_or_a_flag(kind):
    energy, llr, _ = chain(60, (-40, 0), (0, -20), llr=0)
    result = bj.decode(kind(energy=energy), SIX, llr, 1000)
    assert result.bits.all() and not result.is_capped
    if kind is bj.BP:
        with pytest.warns(bj.CapWarning, match="Use max_llr="):
            assert bj.decode(kind(energy=energy, adaptive_cap=False), SIX, llr).is_capped


@pytest.mark.slow
def test_on_a_code_a_mask_is_obeyed_as_a_zero_is_and_a_strong_table_widens_the_cap():
    llr = np.random.default_rng(0).normal(2, 1, (30, 12)).astype(np.float32)

    def run(loss, llr):
        differ = bj.Factors([[6, 7], [7, 8], [8, 9]], table=np.where(np.eye(2), -loss, 0.0))
        return bj.decode(bj.BP(energy=bj.Energy(factors=differ)), CODE, llr)

    hard, masked = run(INF, llr), run(1e9, llr)
    assert (hard.bits == masked.bits).all() and (hard.steps == masked.steps).all()
    assert (hard.is_codeword == masked.is_codeword).all()
    assert hard.steps.min() == 1 < np.median(hard.steps) < 10
    llr[:, 6:10] = [40, 0, 0, 20]
    strong = run(60, llr)
    assert (strong.is_codeword == hard.is_codeword).all()  # One frame fails its parity checks.
    assert (strong.bits[strong.is_codeword, 6:10] == np.array([[0, 1, 0, 1]])).all()


def test_clipped_fields_that_overrule_a_table_only_together():
    energy = bj.Energy(factors=bj.Factors([[0, 1]], table=[[0, -INF], [-INF, -70]]))
    result = bj.decode(bj.BP(energy=energy), bj.uncoded(2), np.float32([-40, -40]))
    assert np.allclose(result.llr, -10) and result.steps < 100


def test_a_function_whose_clipped_fields_or_rounding_decide_a_mean_has_not_converged():
    def log_z(w, table):
        return jax.nn.logsumexp(jax.nn.logsumexp(table + w[0, 0, :, None], 0) + w[0, 1])

    tie, soft = np.array([[0, -1e30], [-1e30, 0]]), np.eye(2)
    cases = [
        (tie, [200, -1], True),
        (soft, [1, 0.3], True),
        (tie, [200, -100], False),
        ([[0, -200], [-200, -140]], [-80, -80], False),
        (soft - 1e6, [1, 0.3], False),
        ([[0, -INF], [0, -INF]], [1, 0.3], False),
    ]
    tables, llr, is_right = zip(*cases, strict=True)
    decoder = bj.BP(energy=bj.Energy(factors=bj.Factors([[0, 1]], log_z=log_z)))
    value = bj.log_partition(decoder, bj.uncoded(2), np.float32(llr), data=np.float32(tables))
    assert tuple(np.isfinite(value).tolist()) == is_right


@SLOW
@pytest.mark.parametrize("decoder", [bj.BP(damping=0.99), bj.CCCP(), bj.BL()], ids=repr)
def test_slow_decoders_near_the_critical_point_tell_a_saddle_from_a_minimum(decoder):
    """On a lattice of degree 4 the paramagnet is a saddle beyond |J| = atanh(1/3) = 0.3466."""
    grid = np.arange(16).reshape(4, 4)
    pairs = [x for at in (0, 1) for x in zip(grid.flat, np.roll(grid, 1, at).flat, strict=True)]
    for coupling in -0.6, -0.37, -0.33, 0.33, 0.37:
        point = bj.fixed_point(decoder, bj.ising(dict.fromkeys(pairs, coupling), np.zeros(16)))
        assert point.is_unstable == (abs(coupling) > 0.3466) != point.converged


@pytest.mark.slow
def test_exact_says_where_rounding_decides_and_an_infinite_llr_gives_an_infinite_ln_z():
    for size, is_lost in (1e3, False), (1e8, True):
        model = bj.ising({(0, 1): size, (1, 2): size, (0, 2): -size}, [-0.5, -0.2, -0.1])
        assert np.isnan(bj.exact(model).llr).all() == is_lost
    energy, llr, _ = chain(4)
    llr[0] = INF
    assert bj.log_partition(bj.BP(energy=energy), SIX, llr) == INF


@pytest.mark.slow
def test_a_users_decoder_keeps_its_own_moment_to_stop():
    class Hasty(Relaxed):
        energy: bj.Energy | None = None

        def decide(self, graph, state):
            decision = super().decide(graph, state)
            return decision._replace(is_done=jnp.ones_like(decision.is_done))

    energy, llr, _ = chain(4, (-INF, 0))
    assert bj.decode(Hasty(energy=energy), SIX, llr).steps == 1

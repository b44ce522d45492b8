"""Every decoder and driver on models with factors, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import bethejax as bj
from tests.factors.models import (
    CHECKS,
    CODE,
    SCOPES,
    energy_of,
    enumerated,
    means_and_log_z,
    random_tables,
    random_tree,
)
from tests.oracles import LOOPY, Relaxed

LLR = np.random.default_rng(0).normal(size=12)
DECODERS = {"bp": bj.BP, "cccp": bj.CCCP, "bl": bj.BL}


class Own(Relaxed):
    energy: bj.Energy | None = None


def check_tree(decoder, code, llr, words, weights, atol=1e-6):
    means, log_z = means_and_log_z(words, weights)
    point = bj.fixed_point(decoder, code, llr, 5000)
    energy = decoder.energy_in_use()
    assert point.converged
    np.testing.assert_allclose(point.magnetisation, means, atol=atol)
    np.testing.assert_allclose(
        -bj.lagrangian(code, llr, point.fields, energy=energy), log_z, 0, atol
    )
    return point


@pytest.mark.parametrize("kind", [*DECODERS.values(), Own], ids=[*DECODERS, "own"])
def test_on_a_tree_of_checks_and_tables_all_decoders_are_exact(kind, float64):
    for seed in range(5):
        tables = random_tables(seed, spread=1 + seed / 4)
        check_tree(kind(energy=energy_of(tables)), CODE, LLR, *enumerated(LLR, tables))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.slow
def test_and_on_random_trees_without_checks(name, seed, float64):
    scopes = random_tree(np.random.default_rng(seed), 12)
    tables = random_tables(seed, scopes, spread=1.5)
    decoder = DECODERS[name](energy=energy_of(tables, scopes))
    check_tree(decoder, bj.uncoded(12), LLR, *enumerated(LLR, tables, scopes, CHECKS[:0]))


@pytest.mark.parametrize("name", DECODERS)
def test_weights_of_zero_and_weights_beyond_the_cap(name, float64):
    tables = random_tables(1)
    tables[0][0, [0, 1], [1, 0]] = -np.inf  # a tie
    tables[1][0, 0, 0, 0] = -np.inf  # a clause
    tables[0][1] += [[0, -30], [0, -30]]  # two that pull bit 7 apart
    tables[0][2] += [[-29, -29], [0, 0]]
    check_tree(DECODERS[name](energy=energy_of(tables)), CODE, LLR, *enumerated(LLR, tables))


@pytest.mark.slow
def test_ln_z_its_gradient_in_a_table_f_the_covariance_and_exact(float64):
    tables = random_tables(2)
    tables[1][0, 1, 0, 1] = -np.inf
    energy, (words, weights) = energy_of(tables), enumerated(LLR, tables)
    chances, (means, log_z) = np.exp(weights - logsumexp(weights)), means_and_log_z(words, weights)

    value, slope = jax.value_and_grad(lambda x: bj.log_partition(bj.BP(energy=x), CODE, LLR))(
        energy
    )
    np.testing.assert_allclose(value, log_z, 0, 1e-6)
    for bits, family in zip(SCOPES, slope.factors, strict=True):
        for own, found in zip(bits, family.table, strict=True):
            marginal = np.zeros(found.shape)
            np.add.at(marginal, tuple(words[:, own].T), chances)
            np.testing.assert_allclose(found, marginal, atol=1e-6)

    fields = bj.fixed_point(bj.BP(energy=energy), CODE, LLR).fields
    assert fields.edge.shape == (CODE.num_edges + 10,)
    np.testing.assert_allclose(bj.free_energy(CODE, LLR, fields, energy=energy), -log_z, 0, 1e-6)
    covariance = np.cov(words.T * 2, aweights=chances, ddof=0)
    np.testing.assert_allclose(bj.covariance(bj.BP(energy=energy), CODE, LLR), covariance, 0, 1e-6)
    exact = bj.exact(CODE, LLR, energy=energy)
    np.testing.assert_allclose(np.tanh(exact.llr / 2), means, atol=1e-9)
    assert abs(exact.log_partition - log_z) < 1e-9
    assert (exact.codeword == words[weights.argmax()]).all()


def parity_table(degree):
    return np.where(np.indices([2] * degree).sum(0) % 2, -np.inf, 0)


def parity_log_z(w, data):
    even, odd = w[:, 0, 0], w[:, 0, 1]
    for zero, one in w[:, 1:].transpose(1, 2, 0):
        even, odd = jnp.logaddexp(even + zero, odd + one), jnp.logaddexp(even + one, odd + zero)
    return even.sum()


@pytest.mark.parametrize("form", [{"table": parity_table(6)}, {"log_z": parity_log_z}])
def test_a_parity_check_as_a_factor_sends_bps_messages(form):
    rng = np.random.default_rng(0)
    fields = (rng.uniform(-15, 15, (500, 6)) * rng.random((500, 1)) ** 0.3).astype(np.float32)
    energy = bj.Energy(factors=bj.Factors([range(6)], **form))
    graph = bj.make_graph(bj.uncoded(6), 2 * fields, energy=energy)
    found = jax.jit(lambda graph: graph.check_fields(graph.to_edges(graph.theta)))(graph)
    np.testing.assert_allclose(found, bj.sum_product(fields.T[:, None])[:, 0], 0, 1e-5)


@pytest.mark.parametrize("options", [{}, {"schedule": "layered"}, {"damping": 0.3}])
@pytest.mark.slow
def test_checks_as_tables_decode_as_the_checks_do_with_infinite_llrs_too(options, float64):
    code = bj.gallager(jax.random.key(0), 24, 3, 4)
    bits = code.to_matrix().sorted_indices().indices.reshape(-1, 4)
    energy = bj.Energy(factors=bj.Factors(bits, table=parity_table(4)), replaces_checks=True)
    llr = np.random.default_rng(0).normal(1.5, 2, (40, 24))
    llr[::2, 0], llr[::3, 5] = np.inf, 0
    found = bj.decode(bj.BP(energy=energy, **options), code, llr, 8)
    wanted = bj.decode(bj.BP(**options), code, llr, 8)
    assert (found.steps == wanted.steps).all() and len(set(wanted.steps.tolist())) > 3
    assert (found.is_codeword == wanted.is_codeword).all()
    np.testing.assert_allclose(np.tanh(found.llr / 2), np.tanh(wanted.llr / 2), atol=1e-9)


def chain(stay, w, gain):
    """The forward pass of a Markov source that keeps its bit with log odds `stay * gain`."""
    moves = stay * gain * jnp.eye(2)
    last, _ = jax.lax.scan(
        lambda past, own: (own + jax.nn.logsumexp(past[:, None] + moves, 0), None),
        w[0, 0],
        w[0, 1:],
    )
    return jax.nn.logsumexp(last)


@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.slow
def test_a_users_function_reads_data_and_has_leaves(name, float64):
    def decoder(stay):
        source = bj.Factors([[5, 6, 7, 8, 9]], log_z=jax.tree_util.Partial(chain, stay))
        return DECODERS[name](energy=bj.Energy(factors=source))

    def truth(coupling):
        pairs = [np.array([[5, 6], [6, 7], [7, 8], [8, 9]])]
        return logsumexp(enumerated(LLR, [[coupling * np.eye(2)] * 4], pairs)[1])

    def log_z(stay):
        values = bj.log_partition(decoder(stay), CODE, np.stack([LLR] * 2), data=np.array([1.0, 2]))
        return values[1], values

    if name != "bp":  # The gradient takes long to compile, and does not depend on the decoder.
        return np.testing.assert_allclose(log_z(0.8)[1], [truth(0.8), truth(1.6)], 0, 1e-6)
    slope, values = jax.grad(log_z, has_aux=True)(0.8)
    np.testing.assert_allclose(values, [truth(0.8), truth(1.6)], 0, 1e-6)
    np.testing.assert_allclose(slope, (truth(1.6001) - truth(1.5999)) / 1e-4, 1e-5)
    found = bj.exact(CODE, LLR, energy=decoder(0.8).energy, data=2.0).log_partition
    np.testing.assert_allclose(found, truth(1.6), 0, 1e-9)


@pytest.mark.slow
def test_vmap_over_tables_traces_warm_starts_and_weights_on_every_edge():
    sets = [random_tables(seed) for seed in range(3)]
    llr, stacked = LLR.astype(np.float32), jax.tree.map(lambda *x: np.stack(x), *sets)

    def run(tables, steps, **options):
        decoder = bj.BP(energy=energy_of(tables), weights=np.ones((1, CODE.num_edges + 10)))
        return bj.unroll(decoder, CODE, llr, steps, **options)

    traces = jax.vmap(lambda tables: run(tables, 8, diagnostics=True))(stacked)
    for at, tables in enumerate(sets):
        means, log_z = means_and_log_z(*enumerated(LLR, tables))
        np.testing.assert_allclose(np.tanh(traces.llr[at, -1] / 2), means, atol=1e-4)
        np.testing.assert_allclose(
            [traces.lagrangian[at, -1], traces.free_energy[at, -1]], -log_z, 1e-4
        )
    assert traces.residual[:, -1].max() < 1e-4 < traces.residual[:, 0].min()
    resumed = run(sets[0], 1, start=run(sets[0], 1).fields)
    np.testing.assert_allclose(resumed.llr[0], traces.llr[0, 1], atol=1e-4)


def test_a_frame_is_done_only_when_its_hard_factors_hold():
    tables = [np.zeros_like(x) for x in random_tables(0)]
    tables[0][:, [0, 1], [0, 1]] = -np.inf  # Each pair must differ.
    llr = np.random.default_rng(0).normal(3, 1, (30, 12)).astype(np.float32)
    decoder = bj.BP(energy=energy_of(tables))
    for steps in 1, 20:
        result = bj.decode(decoder, CODE, llr, steps)
        bits = np.asarray(result.bits)
        holds = (bits[:, SCOPES[0]].sum(-1) == 1).all(1) & ~(bits @ CHECKS.T % 2).any(1)
        assert (result.is_codeword == holds).all() and (holds | (result.steps == steps)).all()
        assert holds.any() and (steps > 1 or not holds.all())


def test_with_nothing_to_satisfy_decode_goes_on_until_the_beliefs_agree():
    scopes = [np.arange(11)[:, None] + [0, 1]]
    tables = random_tables(0, scopes, spread=2)
    result = bj.decode(bj.BP(energy=energy_of(tables, scopes)), bj.uncoded(12), LLR)
    means, _ = means_and_log_z(*enumerated(LLR, tables, scopes, CHECKS[:0]))
    assert 2 < result.steps < 13
    np.testing.assert_allclose(np.tanh(result.llr / 2), means, atol=1e-3)


@pytest.mark.slow
def test_osd_chooses_its_word_by_the_factors_too():
    matrix = np.vstack([LOOPY, np.eye(12, dtype=int)[:4] + np.eye(12, dtype=int)[4:8]])
    code, tables = bj.Code.from_matrix(matrix), random_tables(3, spread=3)
    tables[0][0, 1, 1] = -np.inf
    assert code.dimension == 2  # So order 2 tries every codeword.
    llr = np.random.default_rng(1).normal(size=(30, 12)).astype(np.float32)
    found = bj.decode(bj.OSD(bj.BP(energy=energy_of(tables)), always=True), code, llr, 1).bits
    for bits, row in zip(found, llr, strict=True):
        words, weights = enumerated(row, tables, checks=matrix)
        assert (bits == words[weights.argmax()]).all()
    assert (found != bj.exact(code, llr).codeword).any()


def test_counting_numbers_count_the_checks_alone(float64):
    tables, fields = random_tables(0), bj.Fields(LLR / 3, np.linspace(-1, 1, CODE.num_edges + 10))
    of_checks = bj.Fields(fields.bit, fields.edge[: CODE.num_edges])

    def gain(energy, fields):
        return bj.lagrangian(CODE, LLR, fields, energy=energy(check_counting=0.6)) - bj.lagrangian(
            CODE, LLR, fields, energy=energy()
        )

    with_factors = gain(lambda **more: energy_of(tables, **more), fields)
    np.testing.assert_allclose(with_factors, gain(bj.Energy, of_checks))


def test_a_code_without_checks_runs_everywhere():
    code, llr = bj.uncoded(12), LLR.astype(np.float32)
    assert (code.dimension, code.num_checks, code.to_matrix().shape) == (12, 0, (0, 12))
    for decoder in bj.BP(), bj.CCCP(), bj.BL(), bj.OSD(bj.BP(), always=True), bj.IntegerMinSum():
        result = bj.decode(decoder, code, 8 * llr)
        assert (result.bits == (llr < 0)).all() and result.is_codeword and result.steps == 1
    np.testing.assert_allclose(bj.exact(code, llr).llr, llr, atol=1e-4)
    (point,) = bj.sweep(code, bj.BP(), 0.0, max_frames=2000)
    assert abs(point.bit_error_rate / 0.07865 - 1) < 0.1


def factors(bits=((0, 1),), **form):
    return bj.Factors(bits, **form or {"table": np.zeros((2, 2))})


def decoding(family, kind=bj.BP, code=CODE, **options):
    llr = -np.ones(code.num_bits)
    return bj.decode(kind(energy=bj.Energy(factors=family)), code, llr, **options)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("either table= or log_z=", lambda: bj.Factors([[0]])),
        (r"shape \(factors, d\)", lambda: factors([0, 1])),
        ("equally many bits", lambda: factors([[0, 1], [2]])),
        ("names a bit twice", lambda: factors([[1, 1]])),
        ("from 0 to", lambda: factors([[-1, 1]])),
        (r"needs shape \(1, 2, 2\)", lambda: factors(table=np.zeros(4))),
        ("neither inf nor NaN", lambda: factors(table=[[0, np.nan], [0, 0]])),
        ("forbids every state", lambda: factors(table=np.full((2, 2), -np.inf))),
        ("jnp.where", lambda: factors(table=np.eye(2, dtype=bool))),
        ("up to 16 bits", lambda: factors([range(17)], table=0.0)),
        (r"function of \(log_weights, data\)", lambda: factors(log_z=lambda w: 0)),
        ("must be a Factors", lambda: bj.Energy(factors=np.zeros((2, 2)))),
        ("names bit 12, but the code has 12", lambda: decoding(factors([[0, 12]]))),
        ("sum it over the factors", lambda: decoding(factors(log_z=lambda w, _: w.sum(1)))),
        ("got no data", lambda: decoding(factors(log_z=lambda w, y: (w * y).sum()))),
        ("9 edges", lambda: decoding(factors(), start=bj.Fields(LLR, LLR[:7]))),
        ("ISI channel", lambda: decoding(bj.ISI([1, 1]).factors)),
        ("keep_symbols=True", lambda: decoding(bj.QAM(16).factors)),
        ("up to 12 taps", lambda: bj.ISI(np.ones(13)).factors),
        (
            "up to 64 bits: use BP or BL",
            lambda: decoding(factors([range(65)], log_z=parity_log_z), bj.CCCP, bj.uncoded(65)),
        ),
        (
            "in closed form",
            lambda: bj.reduced_free_energy(CODE, LLR, LLR, energy=bj.Energy(factors=factors())),
        ),
    ],
)
def test_what_cannot_be_used_is_refused_by_its_cause(cause, call):
    with pytest.raises(bj.InputError, match=cause):
        call()

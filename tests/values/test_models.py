"""Models with many values, against enumeration, the binary path and published values."""

import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from tests.oracles import Relaxed, shared_file
from tests.values import trees

SLOW = pytest.mark.slow
INF = np.inf
GRID = np.array(
    [
        (x, x + step)
        for x in range(9)
        for step in (1, 3)
        if x + step < 9 and (step == 3 or x % 3 < 2)
    ]
)


def random_tree(seed, frames=()):
    rng = np.random.default_rng(seed)
    sizes, scopes = rng.permutation([2, 3, 4, 5, 6, 2]), [*trees.random_scopes(rng, 6), [4]]
    tables = [rng.normal(size=sizes[x]) for x in scopes]
    tables[0].flat[1] = -INF
    return sizes, scopes, tables, rng.normal(size=(*frames, 6, 6))


@pytest.mark.parametrize(
    ("decoder", "seed"),
    [
        (bj.BP(), 0),
        pytest.param(bj.CCCP(), 1, marks=SLOW),
        pytest.param(bj.BL(), 2, marks=SLOW),
        pytest.param(bj.BP(schedule="layered", damping=0.2), 3, marks=SLOW),
    ],
    ids=repr,
)
def test_on_a_tree_all_decoders_are_exact(decoder, seed, float64):
    *parts, fields = random_tree(seed, (4,))
    fields[1, 2, 0], fields[2] = -INF, 6 * fields[2]  # evidence, and fields beyond the cap
    model = trees.model_of(*parts, fields)
    point, log_z = bj.fixed_point(decoder, model), bj.log_partition(decoder, model)
    assert point.converged.all()
    for at, own in enumerate(fields):
        wanted, chances, flags = trees.enumerated(*parts, own)
        assert_allclose(point.marginals[at], np.tensordot(chances, flags, 1), 0, 1e-6)
        assert_allclose(log_z[at], wanted, 0, 1e-6)
    assert (point.marginals[:, np.arange(6) >= parts[0][:, None]] == 0).all()
    assert_allclose(bj.free_energy(model, point.fields), -log_z, 0, 1e-6)


@SLOW
def test_gradients_covariances_max_product_and_exact_on_a_tree(float64):
    sizes, scopes, tables, fields = tree = random_tree(4)
    log_z, chances, flags = trees.enumerated(*tree)
    model, marginals = trees.model_of(*tree), np.tensordot(chances, flags, 1)
    truth, best = bj.exact(model), flags[chances.argmax()].argmax(1)
    assert_allclose(truth.marginals, marginals, 0, 1e-12)
    assert_allclose(truth.log_partition, log_z)
    assert (truth.values == best).all()
    found = bj.decode(bj.BP(rule="min-sum"), model)
    assert (found.values == best).all() and found.is_codeword and found.bits is None
    peaks = (chances[:, None, None] * flags).max(0) / chances.max()
    assert_allclose(np.exp(found.llr), peaks, 0, 1e-6)

    pairs = np.einsum("s,sia,sjb->iajb", chances, flags, flags)
    wanted = pairs - np.multiply.outer(marginals, marginals)
    assert_allclose(bj.covariance(bj.BP(), model, bits=[5, 1]), wanted[[5, 1]], 0, 1e-9)

    def log_partition(tables, fields):
        return bj.log_partition(bj.BP(), trees.model_of(sizes, scopes, tables, fields))

    mapped = jax.jit(jax.vmap(jax.grad(log_partition, (0, 1)), (None, 0)))
    by_tables, by_fields = mapped(tables, np.stack([fields, 0 * fields]))
    assert_allclose(by_fields[0], marginals, 0, 1e-9)
    for scope, slope in zip(scopes, by_tables, strict=True):
        beliefs = np.zeros(sizes[scope])
        np.add.at(beliefs, tuple(flags.argmax(2)[:, scope].T), chances)
        assert_allclose(slope[0], beliefs, 0, 1e-9)
    assert_allclose(jax.grad(lambda x: bj.exact(x).log_partition)(model).fields, marginals, 0, 1e-9)


@pytest.mark.parametrize(
    "kind",
    [
        lambda **x: bj.BP(rule="min-sum", offset=0.1, weights=np.linspace(0.5, 1, 24)[None], **x),
        *(pytest.param(x, marks=SLOW) for x in (bj.BP, bj.CCCP, bj.BL)),
    ],
)
def test_with_two_values_each_step_is_that_of_bits(kind, float64):
    rng = np.random.default_rng(0)
    factors, llr = bj.Factors(GRID, table=rng.normal(size=(12, 2, 2))), rng.normal(size=(3, 9))
    wanted = bj.unroll(
        kind(energy=bj.Energy(factors=factors)), bj.uncoded(9), llr, 5, diagnostics=True
    )
    model = bj.factor_graph([2] * 9, factors, np.stack([llr, -llr], -1) / 2)
    found = bj.unroll(kind(), model, 5, diagnostics=True)
    assert_allclose(-np.diff(found.llr)[..., 0], wanted.llr, 0, 1e-9)
    assert_allclose(-np.diff(found.fields.edge)[..., 0], wanted.fields.edge, 0, 1e-9)
    for name in "lagrangian", "free_energy":
        assert_allclose(getattr(found, name), getattr(wanted, name), 0, 1e-9)


@pytest.mark.parametrize(
    ("decoder", "seed", "count"),
    [
        pytest.param(bj.BP(), 0, 300, marks=SLOW),
        pytest.param(bj.CCCP(), 1, 100, marks=SLOW),
        pytest.param(bj.BL(), 2, 100, marks=SLOW),
    ],
    ids=repr,
)
def test_with_weights_of_any_size_no_result_is_wrong_and_vouched_for(decoder, seed, count):
    is_bp = isinstance(decoder, bj.BP)
    counts = trees.tally(decoder, seed, count, max_steps=100 if is_bp else 600)
    assert not [key for key in counts if "wrong" in key] and counts[False, "ln Z", "flagged"]
    for result in "ln Z", "marginals", "decision":
        flagged, right = (counts[True, result, x] for x in ("flagged", "right"))
        assert flagged < (0.05 if is_bp else 0.7) * (flagged + right)


@pytest.mark.parametrize("rule", ["sum-product", pytest.param("min-sum", marks=SLOW)])
def test_a_potts_coupling_sends_what_its_table_would_at_any_strength(rule):
    rng = np.random.default_rng(0)
    couplings = np.float32([-INF, -200, -30, -1, 0, 0.5, 2, 30, 200, -INF, 1, 1])
    fields = np.float32(rng.normal(size=(4, 9, 3)) * np.reshape([0, 1, 20, 300], (4, 1, 1)))
    fields[1, 0, :2] = -INF
    table = np.where(np.eye(3), couplings[:, None, None], np.float32(0))

    def marginals(model):
        return bj.unroll(bj.BP(max_llr=1e4, rule=rule), model, 3).llr

    model = bj.potts(GRID, 3, np.ones_like(couplings), fields)  # Zeros may come after building.
    found = marginals(jax.tree.map(lambda x: couplings if x.ndim == 1 else x, model))
    wanted = marginals(bj.factor_graph([3] * 9, bj.Factors(GRID, table=table), fields))
    assert_allclose(found, wanted, 1e-5, 2e-4)


@SLOW
def test_colourings_have_the_bethe_entropy_and_a_symmetric_ferromagnet_is_a_saddle(float64):
    assert_allclose(bj.log_partition(bj.BP(), bj.potts(GRID, 4, -INF)), np.log(4**9 * 0.75**12))
    assert bj.exact(bj.potts(GRID, 3, -INF)).log_partition == pytest.approx(np.log(246))
    assert bj.fixed_point(bj.BP(), bj.potts(GRID, 4, 4.0)).is_unstable
    with pytest.warns(UserWarning, match="9 variables have several likeliest values"):
        assert not bj.decode(bj.BP(rule="min-sum"), bj.potts(GRID, 4, -INF)).is_codeword


@SLOW
@pytest.mark.parametrize("decoder", [bj.BP(), bj.CCCP()], ids=repr)
def test_a_function_is_its_table_also_with_mixed_sizes_and_side_information(decoder, float64):
    def log_z(w, table):
        return jax.nn.logsumexp(w[:, 0, :, None] + table + w[:, 1, None], (1, 2)).sum()

    rng, sizes, scopes = np.random.default_rng(0), [2, 4, 3, 4], [[0, 1], [1, 2], [2, 3]]
    table, fields = rng.normal(size=(3, 4, 4)), rng.normal(size=(4, 4))
    tables = [y[: sizes[a], : sizes[b]] for (a, b), y in zip(scopes, table, strict=True)]
    wanted = trees.enumerated(sizes, scopes, tables, fields)[0]
    model = bj.factor_graph(sizes, bj.Factors(scopes, log_z=log_z), fields)
    assert_allclose(bj.log_partition(decoder, model, data=table), wanted)
    assert_allclose(bj.exact(model, data=table).log_partition, wanted)


@SLOW
def test_a_linear_potential_is_a_field_and_a_users_decoder_and_a_warm_start_work(float64):
    fields, push = np.random.default_rng(0).normal(size=(2, 9, 3))
    model, whole = (bj.potts(GRID, 3, 0.4, x) for x in (fields, fields + push))
    wanted, energy = (
        bj.fixed_point(bj.BP(), whole),
        bj.Energy(potential=lambda p, _: -(p * push).sum()),
    )
    for decoder in bj.BP(energy=energy), bj.BL(energy=energy):
        assert_allclose(bj.fixed_point(decoder, model).marginals, wanted.marginals, 0, 1e-9)
    assert_allclose(
        bj.lagrangian(model, wanted.fields, energy=energy), bj.lagrangian(whole, wanted.fields)
    )
    assert_allclose(bj.exact(model, energy=energy).marginals, bj.exact(whole).marginals)
    assert_allclose(bj.unroll(Relaxed(), whole, 80).marginals[-1], wanted.marginals, 0, 1e-4)
    warm = bj.unroll(bj.BP(), whole, 1, start=wanted.fields)
    assert_allclose(warm.marginals[0], wanted.marginals, 0, 1e-9)
    slopes = jax.grad(lambda x: bj.lagrangian(whole, x))(wanted.fields)
    assert max(abs(x).max() for x in slopes) < 1e-9


@SLOW
def test_a_fixed_cap_that_decides_is_flagged_in_each_driver():
    model = bj.potts([[0, 1]], 3, 100.0, np.float32([[40, 0, 0], [0, 50, 0]]))
    assert bj.decode(bj.BP(), model).values.tolist() == [1, 1]
    assert bj.unroll(bj.BP(), model, 3).marginals[-1, 0, 1] > 0.999
    for driver in bj.decode, bj.fixed_point, lambda *x: bj.unroll(*x, 3):
        with pytest.warns(bj.CapWarning):
            assert driver(bj.BP(max_llr=14), model).is_capped


@SLOW
def test_damped_max_product_does_not_stop_at_a_poor_state_while_near_ties_are_open():
    sizes = np.float32([1e-2, 1e-3, 1e-4]).reshape(3, 1, 1, 1)
    fields = sizes * np.float32(np.random.default_rng(0).normal(size=(100, 4, 3)))
    model = bj.potts([[0, 1], [1, 2], [2, 3]], 3, -5.0, fields)
    with pytest.warns(UserWarning, match="several likeliest values"):
        found = bj.decode(bj.BP(rule="min-sum", damping=0.9), model, max_steps=1000)
    is_tied = (np.asarray(found.llr) >= -3e-4).sum(-1) > 1
    is_clear = ~(is_tied[..., 1:] & is_tied[..., :-1]).any(-1)
    assert is_clear[0].mean() > 0.8 and np.diff(found.values)[is_clear].all()


@SLOW
def test_a_huge_coupling_is_a_hard_one():
    point = bj.fixed_point(bj.BP(), bj.potts([[0, 1]], 3, 1e30, [[-INF, -INF, 0], [1, 0, 0]]))
    assert point.marginals.tolist() == [[0, 0, 1]] * 2


ROW = bj.potts([[0, 1]], 3)
REFUSALS = [
    (lambda: bj.decode(bj.OSD(bj.BP()), ROW), "OSD works on bits"),
    (lambda: bj.decode(bj.IntegerMinSum(), ROW), "IntegerMinSum works on bits"),
    (lambda: bj.decode(bj.Relay(), ROW), "Relay works on bits"),
    (lambda: bj.decode(bj.BP(rule=jnp.tanh), ROW), "rule of your own"),
    (lambda: bj.decode(bj.BP(energy=bj.Energy(check_counting=0.5)), ROW), "counting numbers"),
    (lambda: bj.decode(bj.BP(), ROW, tiling=bj.Tiling(engine="native")), "many values"),
    (lambda: bj.decode(bj.BP(), ROW, np.zeros(2)), "its own fields"),
    (lambda: bj.reduced_free_energy(ROW, np.zeros(2)), "many values"),
    (lambda: bj.hessian_eigenvalues(ROW), "many values"),
    (lambda: bj.lagrangian(ROW, bj.Fields(np.zeros((3, 2)), np.zeros((2, 3)))), r"end in \(2, 3\)"),
    (lambda: bj.Energy(factors=bj.Factors([[0, 1]], table=np.eye(3))), "factor_graph"),
    (
        lambda: bj.factor_graph([2, 3], bj.Factors([[1, 0]], table=np.ones((2, 3)))),
        r"sizes \[3, 2\]",
    ),
    (lambda: bj.factor_graph([2, 0], []), "positive"),
    (lambda: bj.girth(ROW), "must be a Code"),
    (lambda: bj.potts([[0, 1]], 2, fields=[True, False]), "not booleans"),
    (lambda: bj.potts([[1, 1]], 3), "itself"),
    (lambda: bj.potts(np.eye(3, dtype=int), 3), "adjacency"),
    (lambda: bj.potts([[0, 1]], 3, INF), "holds inf"),
    (lambda: bj.potts([[0, 1]], 3, fields=np.zeros((2, 2))), "must end in"),
    (lambda: bj.potts([[0, 1]], 10**6), "65,536 values"),
    (lambda: bj.potts([[0, 4_000_000]], 60_000), "beyond the limit"),
    (lambda: bj.Factors([[0, 1]], table=np.broadcast_to(0.0, (60_000,) * 2)), "beyond the limit"),
    (lambda: bj.exact(bj.potts([[0, 20]], 3)), "too large for exact"),
]


@pytest.mark.parametrize(("call", "cause"), REFUSALS)
def test_what_cannot_take_such_a_model_says_why(call, cause):
    with pytest.raises(bj.InputError, match=cause):
        call()


def test_a_uai_file_has_its_ln_z_with_evidence():
    weights = np.arange(1, 25).reshape(2, 3, 4)
    text = (
        f"MARKOV 4 2 3 4 1  3  3 0 1 2  1 1  0  24 {' '.join(map(str, weights.flat))}  3 1 0 2  1 5"
    )
    Path("a.uai").write_text(text)
    Path("a.evid").write_text("1 0 1")
    model = bj.load_factor_graph("a.uai", evidence="a.evid")
    assert model.sizes.tolist() == [2, 3, 4, 1]
    assert_allclose(np.exp(bj.exact(model).log_partition), 5 * weights[1].sum(1) @ [1, 0, 2], 1e-5)
    with pytest.raises(bj.FormatError, match="use load_factor_graph"):
        bj.load_uai("a.uai")
    Path("a.uai").write_text("MARKOV 2 60000 60000 1 2 0 1 3600000000 1")
    with pytest.raises(bj.FormatError, match="cut short"):
        bj.load_factor_graph("a.uai")


@SLOW
def test_the_competitions_models_have_their_bethe_values(float64):
    for row in csv.DictReader(
        shared_file("references_many_values.csv", "uai").read_text().splitlines()
    ):
        paths = (shared_file(row["file"] + x, "uai") for x in ("", ".evid"))
        found = bj.log_partition(bj.BP(damping=0.5), bj.load_factor_graph(*paths))
        assert_allclose(found, float(row["bethe_ln_z"]), 0, 0.01)

"""The native engine against the XLA engine, which is the definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import bethejax as bj
from bethejax.engines.native.rewrites import REWRITES
from tests.engines import fuzzing
from tests.engines.fuzzing import NATIVE, XLA, assert_alike, check_problem, check_rule
from tests.oracles import noisy_llrs

slow = pytest.mark.slow
SMALL = bj.Code.from_matrix(fuzzing.irregular(np.random.default_rng(0)))
LIFTED = bj.quasi_cyclic(np.array([[0, 1, 5, -1], [2, 7, -1, 3], [4, 9, 11, 0]]), 19)


def agree(decoder, code, llr, steps=3, is_exact=False, **options):
    results = (bj.decode(decoder, code, llr, steps, tiling=x, **options) for x in (NATIVE, XLA))
    assert_alike(*results, is_exact)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(x, marks=slow) for x in range(2, 14))])
def test_random_elementwise_rules_give_what_jax_gives(seed):
    check_rule(seed)


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(x, marks=slow) for x in range(3, 15))])
def test_random_codes_decoders_and_odd_llrs(seed):
    check_problem(seed)


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(lambda: bj.nr_code(500, 1000), id="5G with filler bits"),
        pytest.param(lambda: bj.dvb_s2_code(16200, "1/2"), id="DVB-S2", marks=slow),
        pytest.param(lambda: bj.ar4ja_code(1024, "1/2"), id="AR4JA", marks=slow),
    ],
)
def test_integers_agree_exactly_on_the_circulants_of_standards(code):
    llr = noisy_llrs((2, (code := code()).num_bits), 0.8)
    assert "circulants of size" in bj.explain(bj.IntegerMinSum(), code, llr)
    agree(bj.IntegerMinSum(), code, llr, 20, is_exact=True)


def test_circulants_are_found_in_a_matrix_from_a_file():
    bj.save_code(bj.wifi_code(1944, "1/2"), "wifi.alist")
    assert "circulants of size 19" in bj.explain(bj.BP(), LIFTED, noisy_llrs((5, LIFTED.num_bits)))
    loaded, few = bj.load_code("wifi.alist"), noisy_llrs((5, 1944))  # Many may fill a wide vector.
    assert "circulants of size 81" in bj.explain(bj.IntegerMinSum(), loaded, few)


def by_sorting(fields):
    sizes = jnp.sort(abs(fields), 0)
    is_least = jnp.arange(len(fields))[:, None, None] == jnp.argmin(abs(fields), 0)[None]
    signs = jnp.where(fields < 0, -1.0, 1.0)
    return signs * signs.prod(0, keepdims=True) * jnp.where(is_least, sizes[1:2], sizes[:1])


def by_running_products(fields):
    means = jnp.pad(jnp.tanh(fields), [(1, 1), (0, 0), (0, 0)], constant_values=1)
    return jnp.arctanh(0.99 * lax.cumprod(means)[:-2] * lax.cumprod(means[::-1])[::-1][2:])


def by_indexing(fields):
    rows = [fields.at[k].set(99.0)[np.arange(len(fields))[::-1]] for k in range(len(fields))]
    return jnp.stack([jnp.sign(x).prod(0) * abs(x).min(0) ** 0.9 for x in rows])


def by_a_fitted_curve(fields):
    """Versions of JAX differ in the primitives for these functions."""
    least = bj.min_sum(fields)
    slope = jax.grad(lambda x: jnp.tanh(x).sum())(least)
    gain = jnp.polyval(np.float32([0.1, -0.3, 1.7]), slope) + jnp.polyval(np.float32([0.1]), slope)
    gain -= jax.scipy.special.kl_div(1 + slope, 2 - slope / 2)
    return jnp.ldexp(gain * least, -1) / jnp.log2(2 + slope)


@pytest.mark.parametrize(
    "rule",
    [
        by_sorting,
        by_indexing,
        pytest.param(by_running_products, marks=slow),
        pytest.param(by_a_fitted_curve, marks=slow),
    ],
)
def test_rules_as_users_write_them(rule):
    agree(bj.BP(rule=rule), LIFTED, noisy_llrs((5, LIFTED.num_bits)))


def test_powers_of_two_and_their_logarithms_are_exact():
    whole, between = jnp.arange(-125.0, 128), jnp.linspace(-120, 120, 997)
    exp2, log2 = REWRITES["exp2"], REWRITES["log2"]  # Under `jit`, XLA may reorder their sums.
    np.testing.assert_array_equal(exact := exp2(whole), np.exp2(np.float64(whole)))
    np.testing.assert_array_equal(log2(exact), whole)
    np.testing.assert_allclose(powers := exp2(between), np.exp2(np.float64(between)), 3e-7)
    np.testing.assert_allclose(log2(powers), np.log2(np.float64(powers)), 3e-7)


class Restless(bj.Decoder):
    """Swaps two arrays, keeps a number for each frame and check, and sums over a frame."""

    def init(self, graph):
        checks = jnp.zeros_like(graph.check_beliefs(graph.zero_edges()))
        return graph.theta, -graph.theta, checks, graph.zero_edges(), graph.theta.mean(0)

    def step(self, graph, state, index):
        h, before, checks, u, mean = state
        u = graph.check_fields(graph.to_edges(h) - u + 0.1 * graph.checks_to_edges(checks))
        checks = jnp.where(graph.odd_checks(h < 0), abs(u).max(0)[None], -mean[None])
        checks = checks / (1 + index[None])
        new = graph.theta + graph.sum_at_bits(u) / jnp.maximum(graph.bit_degrees, 1) + before / 8
        return new, h, checks, u, (mean + new.min(0)) / 2

    def fields(self, graph, state):
        return bj.Fields(state[0] + 0.1 * graph.sum_at_bits(state[3]) + state[4][None], state[3])


@pytest.mark.parametrize(
    "code", [LIFTED, pytest.param(SMALL, marks=slow)], ids=["blocks", "frames"]
)
def test_a_state_of_every_kind(code):
    agree(Restless(), code, noisy_llrs((5, code.num_bits)), 4)


class Twice(bj.Decoder):
    """Sweeps twice in a step, and still wants the fields from before."""

    def step(self, graph, state, index):
        def update(layer, h, edge):
            new = layer.slot_by_slot(lambda h, edge, u: (h + edge - u) / 2, h, edge)
            return h + edge - new, new

        h, edge = graph.sweep_layers(update, *state, repeats=2)
        return bj.Fields((h + state.bit) / 2, edge)

    def needs(self):
        return bj.Needs(layers=True)


@slow
@pytest.mark.parametrize("code", [LIFTED, bj.hamming(3)], ids=["blocks", "frames"])
def test_repeated_sweeps_warm_starts_and_float64(code):
    llr = noisy_llrs((5, code.num_bits))
    agree(Twice(), code, llr)
    start = bj.unroll(bj.BP(), code, llr / 2, 1).fields
    agree(bj.IntegerMinSum(), code, llr, 5, is_exact=True, start=start)
    with jax.enable_x64():
        results = [bj.decode(bj.BL(), code, np.float64(llr), 3, tiling=x) for x in (NATIVE, XLA)]
        np.testing.assert_allclose(*(x.llr for x in results), atol=1e-9)


@slow
def test_a_check_of_high_degree():
    code = bj.Code.from_matrix([[1] * 40 + [0], [0] * 39 + [1, 1]])
    agree(bj.BP(rule="min-sum"), code, noisy_llrs((9, 41)), is_exact=True)


def test_nans_and_bad_syndromes_under_jit_with_a_traced_code_and_settings():
    llr, syndrome = noisy_llrs((9, LIFTED.num_bits)), np.zeros((9, LIFTED.num_checks), "f")
    llr[1, -1], syndrome[2, 0], llr[3, :5] = np.nan, 0.5, [np.inf, -np.inf, 0, 1e-42, -0.0]

    def run(tiling):
        decode = jax.jit(
            lambda *given: bj.decode(*given, syndrome=syndrome + 0 * given[-1], tiling=tiling)
        )
        return decode(bj.IntegerMinSum(0.5), LIFTED, llr, 7)

    assert_alike(ours := run(NATIVE), run(XLA), is_exact=True)
    assert np.isnan(ours.llr).all(1).tolist() == [False, True, True] + [False] * 6


def test_the_guard_on_the_cap_acts_alike():
    code = bj.hamming(3)
    llr = np.float32([[40, -17, 40, 40, 40, 40, 40], [3, -1, 3, 3, 3, 3, 3], [-1e-6] + [3e-6] * 6])
    agree(bj.BP(), code, llr, 10)
    assert not bj.decode(bj.BP(), code, llr, 10, tiling=NATIVE).bits[:2].any()

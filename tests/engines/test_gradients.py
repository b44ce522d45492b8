"""Reverse mode by a kernel, against XLA's and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bethejax as bj
from bethejax.engines.native import tapes
from tests.engines import fuzzing
from tests.engines.fuzzing import NATIVE, XLA, irregular, quasi_cyclic
from tests.oracles import noisy_llrs

slow = pytest.mark.slow
CODE = bj.gallager(jax.random.key(0), 24, 3, 6)
LLR = noisy_llrs((19, 24))


def kernels_in(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("@bethejax_")


@pytest.mark.parametrize(
    ("seed", "family", "name"),
    [
        (0, irregular, "min-sum"),
        pytest.param(1, quasi_cyclic, "own rule", marks=slow),
        pytest.param(2, irregular, "weighted", marks=slow),
        pytest.param(3, quasi_cyclic, "CCCP", marks=slow),
        pytest.param(4, irregular, "BL", marks=slow),
    ],
)
def test_random_gradients_agree(seed, family, name):
    assert fuzzing.check_gradient(seed, family, name)


class Tempered(bj.Decoder):
    """Its rules close over its numbers, of which one belongs to each bit."""

    gains: jax.Array
    scales: jax.Array

    def step(self, graph, state, index):
        def rule(fields):
            size = graph.at_step(self.scales, index)[None]
            return size * jnp.tanh(self.scales[1] * bj.min_sum(fields))

        def update(layer, h, u):
            new = layer.check_fields(h - u, rule)
            return h + new - u, new

        h, u = graph.sweep_layers(update, *state, repeats=2)
        u = graph.check_fields(graph.to_edges(h) - u, rule)
        return bj.Fields(graph.sort_bits(self.gains) * graph.theta + graph.sum_at_bits(u), u)

    def needs(self):
        return bj.Needs(layers=True)


@slow
def test_a_users_numbers_match_finite_differences_on_segments_and_threads(float64, monkeypatch):
    monkeypatch.setattr(tapes, "_SHORT_TAPE", 0)
    monkeypatch.setattr("bethejax.engines.loops.contract._EDGES_FOR_A_THREAD", 1)
    rng = np.random.default_rng(0)
    code = bj.Code.from_matrix(irregular(rng))
    llr = rng.normal(2, 2, (19, code.num_bits))
    llr[4, 0] = np.nan  # This frame must not spoil the sums.
    point = Tempered(rng.uniform(0.8, 1.2, code.num_bits), np.array([1.5, 0.6])), llr

    def loss(point):
        trace = bj.unroll(*point[:1], code, point[1], 5, tiling=bj.Tiling(threads=2))
        return jnp.sin(jnp.delete(trace.llr, 4, 0)).sum()

    assert kernels_in(jax.grad(loss), point) == 2
    slope, value = jax.jit(jax.grad(loss))(point), jax.jit(loss)
    assert not slope[1][4].any()
    leaves, structure = jax.tree.flatten(point)
    for at, leaf in enumerate(leaves):
        move = 1e-7 * rng.normal(size=leaf.shape)
        ends = ([*leaves[:at], leaf + x, *leaves[at + 1 :]] for x in (move, -move))
        up, down = (value(jax.tree.unflatten(structure, x)) for x in ends)
        np.testing.assert_allclose((jax.tree.leaves(slope)[at] * move).sum(), (up - down) / 2, 1e-5)


def test_a_traced_cap_keeps_odds_and_has_the_derivative_of_plain_fields():
    def loss(cap, llr):
        return jnp.mean(bj.unroll(bj.BP(max_llr=cap), CODE, llr, 4).llr ** 2)

    both = jax.jit(jax.value_and_grad(loss))
    on_odds = jax.jit(lambda llr: bj.unroll(bj.BP(), CODE, llr, 4).llr)(2 * LLR)
    traced = jax.jit(lambda x, llr: bj.unroll(x, CODE, llr, 4).llr)
    np.testing.assert_array_equal(traced(bj.BP(), 2 * LLR), on_odds)
    assert 1e-9 < abs(traced(bj.BP(), 1e-8 * LLR)).max() < 1e-6  # Odds would give 0.
    for cap in 3.0, 15.0, 20.0:
        with jax.enable_x64(True):
            up, down = (jax.jit(loss)(cap + x, np.float64(2 * LLR)) for x in (1e-7, -1e-7))
            wanted = float(up - down) / 2e-7
        np.testing.assert_allclose(both(cap, 2 * LLR)[1], wanted, 5e-3)


@pytest.mark.parametrize(
    "decoder", [bj.BP(schedule="layered"), pytest.param(bj.CCCP(2), marks=slow)], ids=repr
)
def test_layers_on_odds_have_the_gradient_of_float64_at_short_checks_and_extreme_llrs(decoder):
    rng = np.random.default_rng(0)
    matrix = rng.random((16, 24)) < 0.15
    matrix[:, 0] = matrix[np.arange(16), np.arange(1, 17)] = True
    code, llr = bj.Code.from_matrix(matrix), rng.normal(1, 1.5, (19, 24))
    llr[:5, 0], llr[:3, 7] = [0, 79, -200, 1e6, np.inf], [0, np.inf, -90]

    def slope(llr, tiling):
        def loss(llr):
            return jnp.tanh(bj.unroll(decoder, code, llr, 3, tiling=tiling).llr / 4).sum()

        return np.asarray(jax.jit(jax.grad(loss))(llr))

    with jax.enable_x64(True):
        wanted = slope(llr, XLA)
    for tiling in NATIVE, XLA:
        np.testing.assert_allclose(slope(np.float32(llr), tiling), wanted, 1e-3, 2e-3)


def test_what_a_kernel_cannot_transpose_goes_back_through_xla():
    def loss(llr, tiling):
        decoder = bj.BP(rule=lambda h: bj.min_sum(h) * jnp.tanh(jnp.sort(abs(h), 0)[-1:]))
        return jnp.sin(bj.unroll(decoder, CODE, llr, 2, tiling=tiling).llr).sum()

    ours, theirs = (jax.grad(lambda llr, x=x: loss(llr, x)) for x in (NATIVE, XLA))
    assert kernels_in(ours, LLR) == 1
    np.testing.assert_allclose(ours(LLR), theirs(LLR), atol=1e-4)


@jax.custom_vjp
def with_small_slope(x):
    return x


with_small_slope.defvjp(lambda x: (x, None), lambda _, slope: (jnp.clip(slope, -0.05, 0.05),))


class Clipping(bj.Decoder):
    weight: float = 0.8
    of_weight: bool = bj.static(default=False)

    def step(self, graph, state, index):
        u = graph.check_fields(state.edge, bj.min_sum)
        u = (
            with_small_slope(self.weight) * u
            if self.of_weight
            else with_small_slope(self.weight * u)
        )
        h = graph.theta + graph.sum_at_bits(u)
        return bj.Fields(h, graph.to_edges(h) - u)


@pytest.mark.parametrize("of_weight", [pytest.param(False, marks=slow), True])
def test_a_custom_vjp_need_not_be_linear(of_weight):
    def loss(decoder, tiling):
        return bj.unroll(decoder, CODE, LLR, 3, tiling=tiling).llr.sum()

    ours, theirs = (jax.grad(lambda x, own=own: loss(x, own)) for own in (NATIVE, XLA))
    decoder = Clipping(of_weight=of_weight)
    assert kernels_in(ours, decoder) == (0 if of_weight else 1)
    np.testing.assert_allclose(ours(decoder).weight, theirs(decoder).weight, 1e-5)

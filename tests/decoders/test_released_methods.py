"""The methods of BL and CCCP through which a subclass changes their steps."""

import jax
import numpy as np
import pytest

import bethejax as bj

# Bits of degree 1 to 5, and a check of degree 2: all three of BL's amendments apply.
MATRIX = np.hstack([np.ones((5, 1), int), np.eye(5, dtype=int), np.eye(5, dtype=int)[:, 1:]])
CODE, LLR = bj.Code.from_matrix(MATRIX), np.random.default_rng(0).normal(1, 2, (3, 10))


def run(decoder):
    return bj.unroll(decoder, CODE, LLR, 4).llr


def test_what_bls_methods_return():
    decoder, graph = bj.BL(), bj.make_graph(CODE, LLR)
    np.testing.assert_allclose(graph.unsort_bits(decoder.pace(graph)).ravel(), [0.6**0.5] + [1] * 9)
    assert decoder.edge_form(graph, graph.theta) is graph.theta
    assert (decoder.clip_edges(graph, graph.zero_edges() + 100) == 12).all()
    carried = decoder.carry_ties(graph, graph.zero_edges(), 0 * graph.theta + 1)
    assert graph.unsort_edges(carried)[:, 0].tolist() == [1, 1] + [0] * 12


def test_a_subclasss_own_pace_is_used_once_also_by_a_step_of_its_own():
    class Halved(bj.BL):
        def pace(self, graph):
            return super().pace(graph) / 2

    class Curious(Halved):
        def step(self, graph, state, index):
            self.pace(graph)
            return super().step(graph, state, index)

    class ByHand(Halved):
        def scaled(self, graph, slope):
            return self.pace(graph) * slope

        def step(self, graph, state, index):
            h, edge = state.fields
            edge = self.inner(graph, h, edge, self.inner_steps)

            def height(h):
                return self.energy_in_use().lagrangian(graph, bj.Fields(h, edge))

            slope = self.scaled(graph, jax.grad(lambda h: height(h).sum())(h) / bj.fisher(h))
            new, memory = self.descend(graph, state, index, slope, height)
            new = graph.clip(new, self.max_llr)
            return bj.Descent(bj.Fields(new, self.carry_ties(graph, edge, new - h)), memory)

    class LeftToDescend(ByHand):
        pace = bj.BL.pace

        def scaled(self, graph, slope):
            return slope / 2

    for decoder in Halved(), Curious(), ByHand(), LeftToDescend():
        np.testing.assert_allclose(run(decoder), run(bj.BL(0.15)), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("edge_form", lambda self, graph, field: graph.plain(field) / 2),
        ("clip_edges", lambda self, graph, edge: graph.clip(edge, 1.0)),
        ("carry_ties", lambda self, graph, edge, move: edge),
    ],
)
def test_so_are_the_others(name, method):
    assert abs(run(type("Own", (bj.BL,), {name: method})()) - run(bj.BL())).max() > 0.01


def test_and_cccps_weighted_step():
    class Idle(bj.CCCP):
        def weighted_step(self, energy, graph, state):
            return state

    np.testing.assert_allclose(run(Idle(energy=bj.Energy(check_counting=0.9)))[:, -1], LLR, 1e-6)

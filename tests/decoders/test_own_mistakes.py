"""Slips in a user's decoder, rule or channel that would otherwise pass in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bethejax as bj
from tests.oracles import LOOPY, noisy_llrs

CODE = bj.Code.from_matrix(LOOPY)
LLR = noisy_llrs((6, 12), 1.0)


def by_power(fields, floor, limit=np.inf):
    is_bit = abs(fields) < limit
    power = jnp.where(is_bit, fields**2, 0).sum(0)[None] / is_bit.sum(0)[None]
    return bj.min_sum(fields) * power / (power + floor)


def by_masked_power(fields, floor):
    return by_power(fields, floor, 1e29)


@pytest.mark.parametrize("engine", [None, "xla"])
@pytest.mark.parametrize(
    ("schedule", "syndrome", "cause"),
    [("layered", None, "shorter checks"), ("flooding", np.zeros(6, int), "a syndrome")],
)
def test_a_rule_that_counts_spare_slots_is_warned_of(schedule, syndrome, cause, engine):
    def trace(rule, schedule, syndrome):
        decoder = bj.BP(rule=jax.tree_util.Partial(rule, floor=1.0), schedule=schedule)
        options = {"syndrome": syndrome, "tiling": bj.Tiling(engine=engine)}
        return jax.eval_shape(lambda x: bj.unroll(x, CODE, LLR, 2, **options), decoder)

    with pytest.warns(UserWarning, match=f"{cause}.*1e30"):
        trace(by_power, schedule, syndrome)
    trace(by_masked_power, schedule, syndrome)
    trace(by_power, "flooding", None)


class Boosted(bj.Decoder):
    """A weak min-sum, which training will want to make stronger in any way that it can."""

    scale: float = bj.number(0.1, above=0, most=0.15)
    offset: float = 0.0
    shift: float = 0

    def step(self, graph, state, index):
        plain = graph.check_fields(state.edge, bj.min_sum)
        u = self.scale * plain + jnp.tanh(plain) * (self.shift - self.offset)
        h = graph.posterior(u)
        return bj.Fields(h, graph.to_edges(h) - u)


@pytest.mark.slow
def test_training_keeps_to_ranges_names_a_borrowed_one_and_moves_a_float_written_as_0():
    with pytest.warns(UserWarning, match="held offset at 0") as caught:
        trained = bj.train(bj.OSD(Boosted()), CODE, 3.0, steps=2, updates=15).decoder.decoder
    assert trained.scale == pytest.approx(0.15) and trained.offset == 0 and trained.shift > 0.05
    assert len(caught) == 1


@pytest.mark.slow
def test_training_notices_a_new_rule_for_a_derivative():
    @jax.custom_vjp
    def rounded(x):
        return jnp.searchsorted(np.arange(-4, 4, 0.25, "f"), x) / 4 - 4  # It needs the XLA engine.

    rounded.defvjp(lambda x: (rounded(x), None), lambda _, change: (slope * change,))

    class Rounding(bj.Decoder):
        gain: float = 0.25

        def step(self, graph, state, index):
            u = rounded(self.gain * graph.check_fields(state.edge, bj.min_sum))
            h = graph.posterior(u)
            return bj.Fields(h, graph.to_edges(h) - u)

    for slope in 0.0, 1.0:
        trained, _ = bj.train(Rounding(), CODE, 3.0, steps=2, updates=5)
        assert (trained.gain == 0.25) == (slope == 0)


def test_our_decoder_on_a_channel_that_speaks_only_through_its_data_is_warned_of():
    def channel(key, bits, sigma):
        return jnp.zeros(12), 1 - 2 * bits + sigma * jax.random.normal(key, (12,))

    with pytest.warns(UserWarning, match="LLRs are all 0"):
        (point,) = bj.sweep(CODE, bj.BP(), noise=0.5, channel=channel, max_frames=50)
    assert point.block_error_rate > 0.9

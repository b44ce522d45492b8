"""No decoder's defaults have an error floor, and none clings to a warm start."""

import jax
import numpy as np
import pytest

import bethejax as bj
from tests.oracles import noisy_llrs

DECODERS = {
    "bp": bj.BP(),
    "layered": bj.BP(rule="min-sum", weights=0.75, schedule="layered"),
    "cccp": bj.CCCP(),
    "bl": bj.BL(),
    "integer": bj.IntegerMinSum(),
    "flooding": bj.IntegerMinSum(schedule="flooding"),
    "relay": bj.Relay(),
    "osd": bj.preset("quantum"),
}
each_decoder = pytest.mark.parametrize("decoder", DECODERS.values(), ids=DECODERS)


@each_decoder
@pytest.mark.slow
def test_5g_has_no_floor_on_any_bit(decoder):
    """A small form of studies/defaults.py, on the family whose bits have the fewest checks."""
    points = bj.sweep(bj.nr_code(120, 240), decoder, [6.0, 8.0], max_frames=256, max_steps=200)
    assert [point.block_errors for point in points] == [0, 0]


@pytest.mark.parametrize(
    ("build", "level", "frames"),
    [
        (lambda: bj.nr_code(512, 1024), 4.0, 256),
        (lambda: bj.dvb_s2_code(16200, "1/2"), 4.0, 64),
        (lambda: bj.ar4ja_code(1024, "1/2"), 4.0, 128),
    ],
    ids=["5g", "dvb-s2", "ar4ja"],
)
def test_integer_min_sum_overrules_a_bit_with_one_check(build, level, frames):
    (point,) = bj.sweep(build(), bj.IntegerMinSum(), level, max_frames=frames)
    assert point.block_errors == 0


@each_decoder
@pytest.mark.slow
def test_a_warm_start_follows_the_new_llrs(decoder):
    code, random = bj.tanner(), np.random.default_rng(0)
    old, new = np.asarray(bj.Encoder.from_code(code).encode(random.integers(0, 2, (2, 24, 64))))
    earlier = (1 - 2 * old) * random.uniform(0.3, 8, (24, 1)).astype("f4")
    start = bj.unroll(decoder, code, earlier, 3, last_only=True).fields
    llr = (1 - 2 * new) * np.where(np.arange(24)[:, None] < 12, 6, noisy_llrs((24, 155), 0.5))
    result = bj.decode(decoder, code, llr, start=start)
    assert result.is_codeword.all() and np.array_equal(result.bits, new)


def test_layered_integers_hear_the_new_llrs_in_every_driver():
    code, decoder = bj.regular(jax.random.key(0), 96, 3, 6), bj.IntegerMinSum()
    word = np.asarray(bj.Encoder.from_code(code).encode(np.arange(code.dimension) % 2))
    start = bj.unroll(decoder, code, np.full(96, 0.5), 1).fields
    for llr in 6.0 - 12 * word, 12.0 * word - 6:  # checks of even degree allow the inverse
        trace = bj.unroll(decoder, code, llr, 1, start=start)
        assert np.array_equal(trace.llr[0] < 0, llr < 0)
    strong = bj.Fields(10 * start.bit, start.edge)
    assert np.array_equal(
        jax.jit(bj.decode)(decoder, code, 6.0 - 12 * word, start=strong).bits, word
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "level", "settings"),
    [
        (lambda: bj.nr_code(8448, 25344), 0.75, {"scale": 1, "offset": 1, "llr_step": 0.5}),
        (lambda: bj.dvb_s2_code(64800, "1/2"), 1.5, {"scale": 0.875}),
    ],
    ids=["5G", "DVB-S2"],
)
def test_the_integer_settings_that_the_manual_gives_for_long_codes(build, level, settings):
    (point,) = bj.sweep(build(), bj.IntegerMinSum(**settings), level, max_frames=64)
    assert point.block_errors == 0

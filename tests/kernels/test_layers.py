"""Layers run at their own sizes, and give what one check after another gives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from tests.oracles import Transcription, dense, noisy_llrs, visiting_order

CODE = bj.nr_code(80, 300)
LAYERED = bj.BP(schedule="layered", rule="min-sum", weights=0.75)


@pytest.mark.parametrize(
    "build",
    [
        lambda: bj.wifi_code(1944, "1/2"),
        lambda: bj.nr_code(8448, 25344),
        lambda: bj.dvb_s2_code(16200, "1/2"),
        lambda: bj.ar4ja_code(1024, "1/2"),
    ],
    ids=["wifi", "5g", "dvb-s2", "ar4ja"],
)
def test_a_few_runs_hold_every_edge_with_little_padding(build):
    code = build()
    runs, degrees = code.layout.layer_runs, np.diff(code.to_matrix().indptr)
    shapes = [run for run in runs for _ in range(run.layers)]
    for shape, rows in zip(shapes, code.layout.rows_of_layers(), strict=True):
        assert len(rows) <= shape.places and degrees[rows].max() <= shape.slots
        assert shape.has_short_checks or degrees[rows].min() == shape.slots
    assert len(runs) <= 8 and sum(x.places * x.slots for x in shapes) <= 1.25 * code.num_edges


@pytest.mark.parametrize(
    ("decoder", "transcribe"),
    [
        (LAYERED, lambda plain, order: plain.bp("min-sum", 0.75, order=order)),
        (bj.CCCP(2, 8), lambda plain, order: plain.cccp(order, 2)),
    ],
    ids=["min-sum", "cccp"],
)
def test_several_runs_match_the_transcription_in_a_whole_tile(decoder, transcribe):
    runs = CODE.layout.layer_runs
    assert len(runs) > 1 and any(run.has_short_checks for run in runs)
    llr = noisy_llrs((64, CODE.num_bits), 1.5)
    plain = Transcription(dense(CODE), llr[-1], decoder.max_llr)
    expected = [transcribe(plain, visiting_order(CODE)) for _ in range(2)]
    assert_allclose(bj.unroll(decoder, CODE, llr, 2).llr[-1], expected, atol=5e-3)


@pytest.mark.slow
def test_reverse_mode_through_the_runs_matches_a_difference(float64):
    llr, direction = (noisy_llrs(CODE.num_bits, 1.5, seed, np.float64) for seed in (0, 1))

    def loss(llr):
        return jax.nn.softplus(-bj.unroll(LAYERED, CODE, llr, 2).llr).sum()

    difference = (loss(llr + 1e-7 * direction) - loss(llr - 1e-7 * direction)) / 2e-7
    assert_allclose(jax.grad(loss)(llr) @ direction, difference, rtol=1e-5)


def test_shrinking_the_two_sizes_equals_shrinking_every_message():
    fields = np.random.default_rng(0).integers(-9, 10, (5, 40, 3)).astype(np.int8)
    plain = np.asarray(bj.min_sum(fields))
    shrunk = bj.min_sum(fields, shrink=lambda size: size // 2)
    assert (shrunk == np.sign(plain) * (abs(plain) // 2)).all()

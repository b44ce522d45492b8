import math
from fractions import Fraction

import jax
import numpy as np
import pytest

import bethejax as bj
from tests.oracles import dense, noisy_llrs, same_rate, visiting_order

CODE = bj.peg(jax.random.key(0), 40, 20, {2: 0.5, 3: 0.3, 9: 0.2})


def transcription(decoder, code, llr, syndrome, steps):
    """On Python's own integers, which never overflow."""

    def saturate(value, bits):
        return max(min(value, 2 ** (bits - 1) - 1), 1 - 2 ** (bits - 1))

    checks = [np.flatnonzero(row).tolist() for row in dense(code)]
    channel = [saturate(round(float(x) / decoder.llr_step), decoder.channel_bits) for x in llr]
    sums, u = list(channel), [dict.fromkeys(bits, 0) for bits in checks]
    for _ in range(steps):
        for check in visiting_order(code):
            rest = {bit: saturate(sums[bit] - x, decoder.sum_bits) for bit, x in u[check].items()}
            for bit in checks[check]:
                others = [x for other, x in rest.items() if other != bit]
                size = saturate(min(map(abs, others)), decoder.message_bits)
                size = math.floor(size * Fraction(decoder.scale) + Fraction(1, 2)) - decoder.offset
                u[check][bit] = max(size, 0) * (-1) ** int(
                    sum(x < 0 for x in others) + syndrome[check]
                )
                if decoder.schedule == "layered":
                    sums[bit] = saturate(rest[bit] + u[check][bit], decoder.sum_bits)
        if decoder.schedule == "flooding":
            totals = (x + sum(own.get(bit, 0) for own in u) for bit, x in enumerate(channel))
            sums = [saturate(total, decoder.sum_bits) for total in totals]
        yield [x * decoder.llr_step for x in sums]


@pytest.mark.parametrize(
    ("decoder", "code"),
    [
        (bj.IntegerMinSum(), CODE),
        (bj.IntegerMinSum(1.0, 1, 0.5, 4, 3, 5), CODE),
        (bj.IntegerMinSum(29 / 32, 0, 1 / 16, 8, 8, 8), bj.bch(63, 57)),
        (bj.IntegerMinSum(0.875, 2, 1 / 16, 8, 8, 8, "flooding"), CODE),
    ],
    ids=["default", "narrow", "saturated", "flooding"],
)
def test_it_is_bit_exact(decoder, code):
    llr = noisy_llrs((8, code.num_bits), 0.7)
    syndrome = np.random.default_rng(0).integers(0, 2, (8, code.num_checks)) * (
        np.arange(8)[:, None] % 2
    )
    found = bj.unroll(decoder, code, llr, 8, syndrome=syndrome).llr
    expected = [
        list(transcription(decoder, code, *pair, 8)) for pair in zip(llr, syndrome, strict=True)
    ]
    assert np.array_equal(found, expected)


def test_it_sweeps_like_float_min_sum_gains_nothing_from_ties_and_survives_a_file():
    code, floats = bj.tanner(), bj.BP(rule="min-sum", weights=0.75, schedule="layered")
    bj.save_decoder(bj.IntegerMinSum(), "integer.npz")
    decoders = {"float": floats, "integer": bj.load_decoder("integer.npz")}
    decoders |= {"coarse": bj.IntegerMinSum(llr_step=100.0), "osd": bj.OSD(bj.IntegerMinSum(), 1)}
    a, b, coarse, osd = bj.sweep(code, decoders, 2.0, max_frames=600, max_steps=20)
    assert same_rate(a.block_errors, 600, b.block_errors, 600) and coarse.block_errors == 600
    assert osd.block_errors < b.block_errors / 2


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bj.IntegerMinSum(0.825), "such as 0.8125"),
        (lambda: bj.IntegerMinSum(message_bits=9), "at most 8"),
        (lambda: bj.IntegerMinSum(sum_bits=5), "at least channel_bits"),
        (lambda: bj.decode(bj.IntegerMinSum(), bj.ising({(0, 1): 1.0}, [0, 1])), "no soft checks"),
    ],
)
def test_bad_settings_name_the_cause(build, cause):
    with pytest.raises(bj.InputError, match=cause):
        build()


def test_settings_that_left_out_the_width_of_messages_keep_theirs():
    assert bj.IntegerMinSum(sum_bits=6).message_bits == 6
    assert bj.IntegerMinSum(channel_bits=5).message_bits == 6


@pytest.mark.parametrize("decoder", [bj.IntegerMinSum(), bj.OSD(bj.IntegerMinSum(), dither=1.0)])
def test_training_it_is_refused(decoder):
    with pytest.raises(bj.InputError, match=r"IntegerMinSum .* no derivatives"):
        bj.train(decoder, CODE, 3.0, steps=2)

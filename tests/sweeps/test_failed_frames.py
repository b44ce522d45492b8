import numpy as np
import pytest

import bethejax as bj
from tests.oracles import Relaxed

CODE = bj.hamming(3)


def clipping(key, bits, sigma):
    return bj.awgn(key, bits, sigma).clip(-3, 3)


@pytest.mark.parametrize(
    ("code", "decoder", "options"),
    [
        (CODE, bj.BP(), {}),
        (CODE, Relaxed(), {"information_bits": True}),
        (CODE, bj.BP(), {"channel": clipping}),
        (
            CODE,
            bj.BP(energy=bj.Energy(factors=bj.ISI().factors)),
            {"channel": bj.ISI([1, 0.1, 0.2])},
        ),
        pytest.param(bj.nr_code(20, 48), bj.BP(), {"channel": bj.QAM(16)}, marks=pytest.mark.slow),
        pytest.param(bj.GallagerEnsemble(12, 3, 6), bj.BP(), {}, marks=pytest.mark.slow),
    ],
    ids=["zeros", "a user's decoder", "a user's channel", "data", "5G on QAM", "ensemble"],
)
def test_frames_from_a_file_fail_again_with_the_same_bit_errors(code, decoder, options):
    for seed in 0, 7:
        bj.sweep(
            code, decoder, 1.0, max_frames=900, max_steps=4, store="a.csv", seed=seed, **options
        )
    (point,) = bj.load_results("a.csv")
    channel = clipping if options.get("channel") is clipping else None
    found = bj.failed_frames(code, decoder, point, channel=channel)
    wrong = (
        np.asarray(bj.decode(decoder, found.code, found.llr, 4, data=found.data).bits)
        != found.words
    )
    wrong = wrong[:, :4] if "information_bits" in options else wrong
    assert wrong.any(1).all() and (len(wrong), wrong.sum()) == (
        point.block_errors,
        point.bit_errors,
    )
    assert set(found.seeds) == {0, 7} and len(wrong) > 128


def test_another_code_or_channel_is_refused_and_no_failure_gives_no_rows():
    noisy, clean = bj.sweep(CODE, bj.BP(), [1.0, 14.0], max_frames=900, max_steps=4)
    assert bj.failed_frames(CODE, bj.BP(), clean).llr.shape == (0, 7)
    for code, channel in (bj.hamming(4), None), (CODE.puncture([1]), None), (CODE, bj.rayleigh):
        with pytest.raises(bj.InputError, match="not the one in the point's key"):
            bj.failed_frames(code, bj.BP(), noisy, channel=channel)
    (own,) = bj.sweep(CODE, bj.BP(), 1.0, max_frames=900, max_steps=4, channel=clipping)
    with pytest.raises(bj.InputError, match="pass it as channel="):
        bj.failed_frames(CODE, bj.BP(), own)

    llr, words, *_ = bj.failed_frames(CODE, bj.BP(), noisy, max_frames=1)
    trace = bj.unroll(bj.BP(), CODE, llr[0], 4)
    shown = bj.plot_wrong_bits(trace, words[0]).images[0].get_array()
    assert shown.shape == ((np.asarray(trace.llr) <= 0).any(0).sum(), 4)

import csv
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import binomtest

import bethejax as bj
from bethejax.results.intervals import burst_interval
from tests.oracles import PlainBP, counts, same_rate, shared_file

CODE = bj.gallager(jax.random.key(0), 48, 3, 6)
ENSEMBLE = bj.GallagerEnsemble(48, 3, 6)
BP = {"bp": bj.BP()}


def test_a_repetition_code_has_the_uncoded_error_rate_at_its_true_rate():
    code = bj.Code.from_matrix([[1, 1, 0], [0, 1, 1], [1, 1, 0]])
    (point,) = bj.sweep(code, {"osd": bj.OSD(bj.BP(), window=1)}, 2.0, max_frames=40_000)
    assert same_rate(point.block_errors, point.frames, 1e9 * ndtr(-np.sqrt(2 * 10**0.2)), 1e9)
    assert point.bit_errors == 3 * point.block_errors == 3 * point.undetected_errors
    assert 0.9 * point.block_errors < point.ml_errors <= point.block_errors


@pytest.mark.parametrize(
    ("code", "channel", "noise"),
    [
        (CODE, bj.bsc, 0.5),
        (ENSEMBLE, bj.bsc, 0.5),
        (CODE, bj.bec, 1.0),
        (CODE, bj.awgn, 1e9),
        (CODE, lambda key, bits, noise: jnp.ones(bits.shape), 0),
    ],
)
def test_a_useless_channel_gets_half_the_bits_wrong(code, channel, noise):
    (point,) = bj.sweep(code, BP, noise=noise, channel=channel, max_frames=1000)
    assert abs(point.bit_error_rate - 0.5) < 0.02 and point.block_errors == 1000


@pytest.mark.parametrize("code", [CODE, ENSEMBLE], ids=["code", "ensemble"])
@pytest.mark.slow
def test_zeros_random_codewords_and_qpsk_agree(code):
    runs = {}, {"random_codewords": True}, {"channel": bj.QAM(4)}
    first, *others = (bj.sweep(code, BP, 3.0, max_frames=6000, **run)[0] for run in runs)
    assert all(same_rate(first.block_errors, 6000, other.block_errors, 6000) for other in others)


def test_punctured_bits_are_not_sent():
    code = bj.Code.from_matrix([[1, 1, 0]]).puncture([1, 2])
    (point,) = bj.sweep(code, BP, noise=0.01, max_frames=2000)
    assert point.bit_errors == point.block_errors and abs(point.block_error_rate - 0.5) < 0.05


@pytest.mark.parametrize("rule", [{}, {"max_errors": 300}])
def test_counts_do_not_depend_on_how_the_work_is_cut(rule):
    def run(**tiling):
        return bj.sweep(
            ENSEMBLE, BP, [2.0, 3.0], max_frames=3000, tiling=bj.Tiling(**tiling), **rule
        )

    expected = run(threads=1)
    assert run(threads=3) == run(threads=2, chunk=100, swap=32) == expected
    assert bj.sweep(ENSEMBLE, BP, 3.0, max_frames=3000, **rule)[0] == expected[1]
    assert not rule or [point.block_errors for point in expected] == [300, 300]


def test_the_time_rule_ends_an_endless_sweep():
    assert bj.sweep(CODE, BP, 3.0, max_frames=None, max_seconds=0.2)[0].frames > 0


def test_points_and_budgets_do_not_recompile(caplog):
    bj.sweep(CODE, BP, 1.0, max_frames=10)
    with caplog.at_level(logging.DEBUG, "jax._src.dispatch"):
        bj.sweep(CODE, {"other": bj.BP(9.0)}, [2.0, 3.0], max_frames=3333, max_steps=7, seed=4)
    assert "compilation" not in caplog.text


def test_decoders_share_frames_and_compare_in_pairs():
    decoders = {"bp": bj.BP(), "own": PlainBP(), "weak": PlainBP(0.5)}
    bp, own, weak = bj.sweep(CODE, decoders, 3.0, max_frames=3000, max_steps=5)
    assert sum(bj.compare(bp, own)[1:3]) <= 1
    test = bj.compare(bp, weak)
    assert test.only_second - test.only_first == weak.block_errors - bp.block_errors
    assert test.p_value == pytest.approx(
        binomtest(test.only_first, test.only_first + test.only_second).pvalue
    )
    with pytest.raises(bj.InputError, match="same frames"):
        bj.compare(bp, bj.sweep(CODE, BP, 3.0, max_frames=10, seed=1)[0])


def test_rates_after_some_steps_equal_a_sweep_with_that_limit():
    long, short = (bj.sweep(CODE, BP, 2.0, max_frames=2000, max_steps=n)[0] for n in (200, 12))
    missing, wrong = long.rates_after(12)
    assert (missing * 2000, wrong * 2000) == pytest.approx(
        (short.block_errors, short.undetected_errors)
    )


def test_results_print_convert_and_have_exact_intervals(capsys):
    results = bj.sweep(CODE, BP, [2.0, 12.0], max_frames=500)
    assert capsys.readouterr() == ("", "")
    assert len(repr(results).splitlines()) == 3 and results.to_frame().frames.tolist() == [500, 500]
    for point in results:
        assert point.block_error_interval() == pytest.approx(
            binomtest(point.block_errors, 500).proportion_ci(0.99)
        )
    bj.sweep(CODE, BP, 2.0, max_frames=500, progress=True)
    assert "frames/s" in capsys.readouterr().err


@pytest.mark.parametrize("failures", [3, 50])
def test_the_bit_error_interval_covers_bursts(failures):
    random, covered = np.random.default_rng(0), 0
    for _ in range(500):
        bursts = random.geometric(1 / 30, random.binomial(1000, failures / 1000))
        low, high = burst_interval(bursts, 1000, 500, 0.95)
        covered += low <= failures * 30 / 500_000 <= high
    assert covered >= 0.94 * 500


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"ebn0_db": [np.nan]}, "NaN"),
        ({"noise": 1.0}, "exactly one"),
        ({"channel": bj.bsc}, "probability"),
        ({"channel": bj.bsc, "ebn0_db": None, "noise": 1.5}, "from 0 to 1"),
        ({"channel": lambda key, bits, noise: bits * np.nan}, "NaN"),
        ({"max_frames": 0}, "max_frames"),
        ({"max_frames": None}, "stop rule"),
        ({"decoders": {}}, "decoders"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(bj.InputError, match=cause):
        bj.sweep(**{"code": CODE, "decoders": BP, "ebn0_db": 1.0} | arguments)


@pytest.mark.slow
def test_the_papers_ensemble_gives_the_reference_counts():
    """Frames not correctly decoded, of 4,000, by an independent implementation at 2 dB."""
    reference = {"bp": [1303, 401, 277], "cccp": [3503, 1180, 376], "bl": [3831, 881, 281]}
    decoders = {"bp": bj.BP(), "cccp": bj.CCCP(), "bl": bj.BL()}
    for point in bj.sweep(bj.GallagerEnsemble(486, 3, 6), decoders, 2.0, max_frames=2000):
        for ours, theirs in zip(
            point.rates_after([10, 30, 100])[0], reference[point.decoder], strict=True
        ):
            assert same_rate(ours * 2000, 2000, theirs, 4000)


@pytest.mark.parametrize(
    ("name", "rule", "noise"),
    [
        ("WIMAX_288_576.alist", "sum-product", "2.0"),
        ("WIMAX_288_576.alist", "min-sum", "1.75"),
        ("WIMAX_288_576.alist", "min-sum x0.825", "0.07"),
    ],
)
def test_published_points_are_matched(name, rule, noise):
    rows = csv.DictReader(shared_file("reference_curves.csv").read_text().splitlines())
    (row,) = (
        row for row in rows if (row["code"], row["rule"], row["noise"]) == (name, rule, noise)
    )
    kind, _, weight = rule.partition(" x")
    decoder = bj.BP(rule=kind, weights=float(weight) if weight else None, schedule=row["schedule"])
    level = (
        {"ebn0_db": float(noise)}
        if row["channel"] == "awgn"
        else {"noise": float(noise), "channel": bj.bsc}
    )
    points = bj.sweep(
        bj.load_code(shared_file(name)),
        decoder,
        max_frames=2 * int(row["frames"]),
        max_steps=int(row["max_steps"]),
        information_bits=True,
        **level,
    )
    frames, errors, *_ = counts(points)[0]
    assert same_rate(errors, frames, int(row["frame_errors"]), int(row["frames"]))


@pytest.mark.parametrize(
    ("code", "steps", "ebn0_db", "frames", "errors"),
    [
        (bj.ccsds_code(128), 50, 3.0, 2137, 106),
        (bj.wifi_code(648, "5/6"), 10, 3.5, 1218, 105),
        (bj.nr_code(20, 40), 10, 3.0, 1340, 101),
    ],
    ids=["ccsds", "wifi", "5g"],
)
def test_so_are_those_of_the_built_in_codes(code, steps, ebn0_db, frames, errors):
    """Counts from aff3ct/error_rate_references, for layered sum-product."""
    decoder, limits = bj.BP(schedule="layered"), {"max_frames": 2 * frames, "max_steps": steps}
    (point,) = bj.sweep(code, decoder, ebn0_db, information_bits=True, **limits)
    assert same_rate(point.block_errors, point.frames, errors, frames)

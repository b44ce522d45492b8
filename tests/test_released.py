"""What the releases wrote opens whole, their sweeps resume, and their names remain."""

from pathlib import Path

import jax
import numpy as np
import pandas

import bethejax as bj
from tests.oracles import counts
from tests.surface import STORED, surface

RELEASED = Path(__file__).with_name("released")


def test_the_results_open_resume_without_a_new_row_and_equal_fresh_counts():
    Path("run.csv").write_bytes(before := (RELEASED / "results_version_1.csv").read_bytes())
    table, stored = pandas.read_csv("run.csv"), bj.load_results("run.csv")
    assert [point.frames for point in stored] == [300] * 8
    assert sum(point.bit_errors for point in stored) == table.bit_errors.sum()

    def run(**options):
        paper = {"bp": bj.BP(), "cccp": bj.CCCP(), "bl": bj.BL()}
        others = {
            "min-sum": bj.BP(rule="min-sum", weights=0.8, schedule="layered"),
            "osd": bj.OSD(bj.BP()),
        }
        options |= {"max_frames": 300, "max_steps": 30}
        ensemble = bj.sweep(bj.GallagerEnsemble(96, 3, 6), paper, [2, 3], **options)
        return ensemble + bj.sweep(bj.tanner(), others, 2, **options)

    assert run(store="run.csv") == stored and Path("run.csv").read_bytes() == before
    # Rounding differs between processors, and can change how a frame that fails ends.
    for fresh, old in zip(counts(run()), counts(stored), strict=True):
        assert fresh[:2] == old[:2] and fresh[3:] == old[3:] and abs(fresh[2] / old[2] - 1) < 0.05


def test_the_decoder_opens_and_is_written_as_it_was():
    decoder = bj.load_decoder(RELEASED / "decoder_version_1.npz")
    assert repr(decoder) == repr(bj.OSD(bj.BP(damping=0.1, weights=np.ones(3, "f4")), order=1))
    assert np.array_equal(decoder.decoder.weights, np.float32([0.9, 0.8, 0.7]))
    bj.save_decoder(decoder, "again.npz")
    with np.load("again.npz") as new, np.load(RELEASED / "decoder_version_1.npz") as old:
        assert new["header"] == old["header"]


def test_later_settings_survive_a_file():
    bj.save_decoder(bj.preset("near-ml-short"), "preset.npz")
    loaded = bj.load_decoder("preset.npz")
    assert loaded.always and loaded.decoder.adaptive_cap


def test_the_code_opens():
    code = bj.load_code(RELEASED / "code_version_1.npz")
    assert code.punctured.tolist() == [0, 5]
    assert (code.to_matrix() != bj.tanner().to_matrix()).nnz == 0


def test_the_results_of_version_2_open_and_resume_without_a_new_row():
    Path("run.csv").write_bytes(before := (RELEASED / "results_version_2.csv").read_bytes())
    table, stored = pandas.read_csv("run.csv"), bj.load_results("run.csv")
    assert [point.frames for point in stored] == [300] * 5 + [100]
    assert sum(point.bit_errors for point in stored) == table.bit_errors.sum()

    def run(**options):
        options |= {"max_frames": 300, "max_steps": 30}
        integer = bj.IntegerMinSum(channel_bits=6, message_bits=6, sum_bits=8)
        decoders = {"capped": bj.BL(max_llr=4), "integer": integer}
        points = bj.sweep(bj.tanner(), decoders, [2, 3], **options)
        points += bj.sweep(bj.nr_code(120, 240), bj.BP(), 4, channel=bj.QAM(16), **options)
        options |= {"max_frames": 100, "channel": bj.MIMO(detector="mmse")}
        return points + bj.sweep(bj.tanner(), {"mmse": bj.BP()}, 4, **options)

    assert run(store="run.csv") == stored and Path("run.csv").read_bytes() == before
    assert [point.block_errors for point in run()] == [point.block_errors for point in stored]


def test_the_decoders_of_version_2_open_and_are_written_as_they_were():
    for name, expected in [
        ("decoder_version_2.npz", bj.OSD(bj.Relay(legs=3), suspects=32)),
        (
            "decoder_version_2_energy.npz",
            bj.BL(adaptive_cap=False, energy=bj.Energy(check_counting=0.9)),
        ),
    ]:
        bj.save_decoder(decoder := bj.load_decoder(RELEASED / name), "again.npz")
        with np.load("again.npz") as new, np.load(RELEASED / name) as old:
            assert new["header"] == old["header"] and repr(decoder) == repr(expected)


def test_the_5g_code_opens_with_its_layers_and_rate_matching():
    code, built = (
        bj.load_code(RELEASED / "code_5g.npz"),
        bj.nr_code(120, 160, rv=[0, 2], bits_per_symbol=4),
    )
    assert jax.tree.structure(code) == jax.tree.structure(built)
    assert all(map(np.array_equal, jax.tree.leaves(code), jax.tree.leaves(built)))


def test_no_released_name_member_argument_or_flag_is_gone():
    assert sorted(set(STORED.read_text().splitlines()) - surface()) == []


def test_the_results_of_links_factors_and_integers_open_and_resume_without_a_new_row():
    Path("run.csv").write_bytes(before := (RELEASED / "results_links_and_factors.csv").read_bytes())
    table, stored = pandas.read_csv("run.csv"), bj.load_results("run.csv")
    assert [(x.frames, x.block_errors) for x in stored] == [(200, 168), (200, 28), (200, 38)]
    assert sum(point.bit_errors for point in stored) == table.bit_errors.sum()
    link, channel = bj.nr_transport_block(1000, [1200, 600], rv=[0, 2]), bj.ISI([1, 2, 1])
    trellis = bj.BP(energy=bj.Energy(factors=channel.factors))
    sweeps = [
        (link, {"bp": bj.BP()}, 3.5, bj.QAM(16)),
        (bj.tanner(), {"trellis": trellis}, 4, channel),
        (bj.wifi_code(648, "1/2"), {"integer": bj.IntegerMinSum()}, 1.5, bj.awgn),
    ]
    for point, (*given, channel) in zip(stored, sweeps, strict=True):
        options = {"channel": channel, "max_frames": 200, "max_steps": 20}
        assert bj.sweep(*given, **options)[0].block_errors == point.block_errors
        # The key of a decoder with factors is its traced program, and so belongs to one JAX.
        if point.decoder != "trellis" or jax.__version__ == "0.10.2":
            assert bj.sweep(*given, store="run.csv", **options) == [point]
    assert Path("run.csv").read_bytes() == before


def test_the_decoder_with_clusters_and_the_code_with_two_lengths_open():
    bj.save_decoder(
        decoder := bj.load_decoder(RELEASED / "decoder_version_2_clusters.npz"), "d.npz"
    )
    assert repr(decoder) == repr(bj.preset("correlated"))
    with np.load("d.npz") as new, np.load(RELEASED / "decoder_version_2_clusters.npz") as old:
        assert new["header"] == old["header"]
    code = bj.load_code(RELEASED / "code_5g_two_lengths.npz")
    built = bj.nr_code(120, [160, 80], rv=[0, 2], bits_per_symbol=4)
    assert jax.tree.structure(code) == jax.tree.structure(built)
    assert all(map(np.array_equal, jax.tree.leaves(code), jax.tree.leaves(built)))

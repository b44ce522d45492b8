"""`bethejax decode` on Stim's models and shots."""

from pathlib import Path

import numpy as np
import pytest
import stim

import bethejax as bj


@pytest.mark.parametrize("kind", ["01", "b8", "dets", "hits", "r8", "ptb64"])
def test_all_of_stims_formats_are_read_with_or_without_observables(command, kind):
    Path("model.dem").write_text("error(.3) D0 L0\nerror(.3) D0 D1\nerror(.3) D1 L1")
    rows = np.array([[0, 0, 0, 0], [1, 0, 1, 0], [1, 1, 0, 0], [0, 1, 0, 1]] * 16, bool)
    for observables, flag in (0, ""), (2, "--appended-observables"):
        data, sizes = rows[:, : 2 + observables], {"num_observables": observables}
        stim.write_shot_data_file(
            data=data, path=f"a.{kind}", format=kind, num_detectors=2, **sizes
        )
        if kind in ("01", "dets", "hits"):
            Path(f"a.{kind}").write_text(Path(f"a.{kind}").read_text(), "utf-16", newline="\r\n")
        out = "b8" if kind == "b8" else "01"
        text = command(f"decode model.dem a.{kind} --decoder relay --out flips.{out} {flag}")
        flips = stim.read_shot_data_file(path=f"flips.{out}", format=out, num_observables=2)
        assert np.array_equal(flips, rows[:, 2:]) and (" 0 shots are wrong" in text) == bool(flag)


def test_a_file_that_does_not_fit_names_the_cause(command):
    Path("model.dem").write_text("error(.1) D0 L0\nerror(.1) D0 D1\nerror(.1) D1 L1")
    Path("long.01").write_text("0010\n")
    Path("long.hits").write_text("0,3\n")
    for name in "long.01", "long.hits":
        assert "observables too" in command(f"decode model.dem {name}", 2)
    assert "own noise" in command("decode model.dem long.01 --sigma 1", 2)


def test_the_default_keeps_every_detector_of_a_repetition_code(command):
    Path("a.dem").write_text("error(.02) D0 L0\nerror(.02) D0 D1\nerror(.02) D1\nerror(.001) D0")
    Path("a.01").write_text("10\n")
    command("decode a.dem a.01")
    assert Path("a.predicted.01").read_text() == "1\n"


@pytest.mark.slow
def test_the_gaps_go_to_a_file(command):
    Path("model.dem").write_text("error(.1) D0 L0\nerror(.2) D0")
    Path("a.01").write_text("0\n1\n")
    command("decode model.dem a.01 --confidence gaps.txt")
    assert np.allclose(np.loadtxt("gaps.txt"), np.log([9 * 4, 9 / 4]), atol=1e-4)


@pytest.mark.filterwarnings("default:the .* shots of")
@pytest.mark.parametrize("noise", [0.001, 0.01])
@pytest.mark.slow
def test_packed_observables_are_not_taken_for_further_shots_in_silence(command, noise):
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=3, after_clifford_depolarization=noise
    )
    circuit.to_file("memory.stim")
    sampler, line = circuit.compile_detector_sampler(seed=0), "decode memory.stim a.b8 --decoder bp"
    sampler.sample_write(300, filepath="a.b8", format="b8", append_observables=True)
    assert "implausible" in (text := command(line)) and "300 shots, with --appended" in text
    assert "of 300 shots" in (text := command(f"{line} --appended-observables"))
    assert "warning" not in text
    sampler.sample_write(400, filepath="a.b8", format="b8")
    assert "warning" not in command(line)
    Path("a.b8").write_bytes(np.random.default_rng(0).bytes(1200))
    assert "another circuit" in command(line)


@pytest.mark.slow
def test_by_default_both_bases_are_decoded(command):
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=3, after_clifford_depolarization=0.02
    )
    circuit.to_file("memory.stim")
    shots = circuit.compile_detector_sampler(seed=0).sample(256)
    stim.write_shot_data_file(data=shots, path="a.b8", format="b8", num_detectors=24)
    for flags, detectors in ("", "both"), ("--detectors basis", "basis"):
        command(f"decode memory.stim a.b8 --out flips.01 {flags}")
        model = bj.ErrorModel.from_stim(circuit, detectors=detectors)
        flips = stim.read_shot_data_file(path="flips.01", format="01", num_observables=1)
        assert (flips == model.predict(bj.preset("correlated"), shots)).all()

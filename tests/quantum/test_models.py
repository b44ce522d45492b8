import dataclasses
import itertools
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
import sinter
import stim
from numpy.testing import assert_allclose
from scipy.special import expit

import bethejax as bj
from tests.oracles import dense, same_rate

AWKWARD = """
error(0.1) D0 L0
error(0.2) D0 L0
error(0.1) D0 D1 ^ D1 D2
error(0) D1 D6
error(0.8) D2 L1
error(0.05) L1
error(1) D1
detector D7
repeat 2 {
    error(0.15) D2 D3
    error(0.3) D3 L0
    shift_detectors 1
}
"""


def surface(task="rotated_memory_z", noise=0.01):
    kinds = "after_clifford_depolarization", "before_measure_flip_probability"
    return stim.Circuit.generated(
        f"surface_code:{task}", distance=3, rounds=3, **dict.fromkeys(kinds, noise)
    )


def outcomes(model):
    """Every set of faults: its chance, its shot and its observables."""
    words = np.array(list(itertools.product((0, 1), repeat=model.code.num_bits)))
    chances = np.where(words, expit(-model.llr), expit(model.llr)).prod(1)
    shots = np.zeros((len(words), model.num_detectors), int)
    shots[:, model.detectors] = words @ dense(model.code).T % 2
    return chances, shots, words @ model.observables.T % 2


def test_the_matrices_reproduce_stims_own_samples():
    Path("model.dem").write_text(AWKWARD, "utf-16")
    model = bj.ErrorModel.from_stim("model.dem")
    assert (model.code.num_bits, model.num_detectors) == (9, 8)
    assert model.detectors.tolist() == [0, 1, 2, 3, 4]
    chances, *ours = outcomes(model)
    theirs = stim.DetectorErrorModel(AWKWARD).compile_sampler(seed=0).sample(200_000)[:2]
    ours, theirs = (np.hstack(x) @ 2 ** np.arange(10) for x in (ours, theirs))
    expected = np.bincount(ours, chances, 1024) * 200_000
    assert (abs(np.bincount(theirs, minlength=1024) - expected) <= 4.5 * np.sqrt(expected)).all()


def test_where_osd_tries_every_set_of_faults_it_predicts_as_enumeration_does():
    text = "error(.1) D0 L0\nerror(.7) D0 D1\nerror(.2) D1 D2\nerror(.13) D2\nerror(.05) D0 D2 L1"
    model = bj.ErrorModel.from_stim(stim.DetectorErrorModel(text))
    chances, shots, flips = outcomes(model)
    expected = [flips[np.where((shots == shot).all(1), chances, 0).argmax()] for shot in shots]
    assert (model.predict(bj.OSD(bj.BP(), always=True), shots) == expected).all()


@pytest.mark.parametrize("task", ["rotated_memory_z", "rotated_memory_x"])
def test_one_basis_keeps_the_checks_that_the_last_readout_repeats(task):
    circuit = surface(task)
    places = circuit.get_detector_coordinates()
    last = {tuple(x[:2]) for x in places.values() if x[2] == 3}
    expected = [at for at, x in places.items() if tuple(x[:2]) in last]
    for source in circuit, circuit.detector_error_model(decompose_errors=True):
        assert bj.ErrorModel.from_stim(source, detectors="basis").detectors.tolist() == expected
    assert bj.ErrorModel.from_stim(circuit, detectors=expected).detectors.tolist() == expected


def test_a_css_code_gets_its_logicals_and_corrects_single_flips():
    ring = np.eye(3, dtype=int) + np.roll(np.eye(3, dtype=int), 1, 1)
    one = np.eye(3, dtype=int)
    hx = np.hstack([np.kron(ring, one), np.kron(one, ring.T)])
    hz = np.hstack([np.kron(one, ring), np.kron(ring.T, one)])
    model = bj.ErrorModel.from_css(hx, hz, 0.02)
    assert model.observables.shape == (2, 18) and not (hx @ model.observables.T % 2).any()
    assert (model.predict(bj.preset("quantum"), hz.T) == model.observables.T).all()
    with pytest.raises(bj.InputError, match="do not commute"):
        bj.ErrorModel.from_css(hx, hx, 0.02)


def test_batches_of_changing_size_compile_once(caplog):
    circuit = surface()
    compiled = bj.sinter_decoder(bj.Relay(legs=1)).compile_decoder_for_dem(
        dem=circuit.detector_error_model(decompose_errors=True)
    )
    sampler = circuit.compile_detector_sampler(seed=0)
    shots, truth = sampler.sample(1500, separate_observables=True, bit_packed=True)
    first = compiled.decode_shots_bit_packed(bit_packed_detection_event_data=shots[:7])
    with jax.log_compiles():
        found = compiled.decode_shots_bit_packed(bit_packed_detection_event_data=shots)
    assert "Compiling" not in caplog.text and (found[:7] == first).all()
    assert (found != truth).sum() < truth.sum() / 3


def test_on_a_large_model_sinters_small_calls_are_hardly_padded(monkeypatch):
    """sinter starts with one shot, and would ask for no more if that took a whole batch's time."""
    sizes = []

    def predict(self, decoder, shots, *_, batch_size, **options):
        sizes.append(batch_size)
        return np.zeros((len(shots), 1), bool)

    monkeypatch.setattr(bj.ErrorModel, "predict", predict)
    compiled = bj.sinter_decoder(bj.BP()).compile_decoder_for_dem(
        dem=surface().detector_error_model()
    )
    for code in compiled.model.code, bj.dvb_s2_code(64800, "3/5"):
        compiled.model = dataclasses.replace(compiled.model, code=code)
        for count in 1, 16, 1024:
            compiled.decode_shots_bit_packed(
                bit_packed_detection_event_data=np.zeros((count, 3), "u1")
            )
    assert sizes == [1024, 1024, 1024, 4, 4, 1024]


@pytest.mark.slow
def test_sinters_command_line_collects_with_two_workers():
    circuit = surface()
    circuit.to_file("noisy.stim")
    surface(noise=0).to_file("quiet.stim")
    words = (
        "collect --circuits noisy.stim quiet.stim --decoders bethejax --processes 2 --quiet "
        "--custom_decoders_module_function bethejax:sinter_decoders --max_shots 3000 "
        "--max_errors 3000 --save_resume_filepath stats.csv"
    )
    subprocess.run(
        [Path(sys.executable).with_name("sinter"), *words.split()], check=True, timeout=200
    )
    quiet, noisy = sorted(sinter.read_stats_from_csv_files("stats.csv"), key=lambda x: x.errors)
    shots, truth = circuit.compile_detector_sampler(seed=0).sample(3000, separate_observables=True)
    model = bj.ErrorModel.from_stim(circuit, detectors="basis")
    errors = (model.predict(bj.preset("quantum"), shots) != truth).sum()
    assert quiet.errors == 0 and noisy.shots == 3000 and errors < truth.sum() / 3
    assert same_rate(noisy.errors, 3000, errors, 3000, slack=0.2)  # sinter takes no seed


def test_the_bethe_likelihood_of_a_syndrome_is_exact_on_a_tree():
    text = "error(.1) D0\nerror(.2) D0\nerror(.3) D0 L0\nerror(.2) D0 D1\nerror(.13) D1"
    model = bj.ErrorModel.from_stim(stim.DetectorErrorModel(text))
    chances, shots, _ = outcomes(model)
    log_z = bj.log_partition(bj.BP(), model.code, model.llr, syndrome=model.syndromes([1, 0]))
    found = log_z - np.logaddexp(model.llr / 2, -model.llr / 2).sum()
    assert_allclose(np.exp(found), chances[(shots == [1, 0]).all(1)].sum(), rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bj.ErrorModel.from_stim(surface(noise=0)), "no noise"),
        (
            lambda: bj.ErrorModel.from_stim(stim.Circuit("H 0\nM 0\nDETECTOR rec[-1]")),
            "no error model",
        ),
        (lambda: bj.ErrorModel.from_stim(surface(), detectors="z"), "'basis'"),
        (lambda: bj.ErrorModel.from_stim(__file__), "not a Stim"),
        (lambda: bj.ErrorModel.from_stim(surface()).predict(bj.BP(), [0] * 25), "24 detectors"),
        (
            lambda: bj.ErrorModel.from_stim(
                stim.DetectorErrorModel("repeat 99999999 {\nerror(.1) D0\n}")
            ),
            "limit",
        ),
    ],
)
def test_bad_input_names_the_cause(build, cause):
    with pytest.raises(bj.InputError, match=cause):
        build()


def test_without_the_extra_the_message_says_what_to_install(monkeypatch):
    for package in "stim", "sinter":
        monkeypatch.setitem(sys.modules, package, None)
    for use in lambda: bj.ErrorModel.from_stim("a.dem"), bj.sinter_decoders:
        with pytest.raises(bj.InputError, match=r"\[quantum\]"):
            use()


def test_checking_many_shots_takes_little_more_memory_than_they_do():
    steane = bj.hamming(3).to_matrix()
    model, shots = bj.ErrorModel.from_css(steane, steane, 0.01), np.zeros((10**6, 3), bool)
    tracemalloc.start()
    try:
        model.syndromes(shots)
        assert tracemalloc.get_traced_memory()[1] < 3 * shots.nbytes
    finally:
        tracemalloc.stop()

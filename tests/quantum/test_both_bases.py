"""`detectors="both"` decodes the two bases in turn."""

import itertools

import numpy as np
import pytest
import stim
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import binomtest

import bethejax as bj
from bethejax.quantum import sides
from tests.oracles import PlainBP, dense

CORRELATED = bj.preset("correlated")
STEANE = dense(bj.hamming(3))


def toric(size):
    one = np.eye(size, dtype=int)
    ring = one + np.roll(one, 1, 1)
    hx = np.hstack([np.kron(ring, one), np.kron(one, ring.T)])
    return hx, np.hstack([np.kron(one, ring), np.kron(ring.T, one)])


def memory(size=3, **noise):
    noise = noise or {
        "after_clifford_depolarization": 0.01,
        "before_measure_flip_probability": 0.01,
    }
    return stim.Circuit.generated("surface_code:rotated_memory_z", distance=size, rounds=3, **noise)


def sample(circuit, count):
    return circuit.compile_detector_sampler(seed=0).sample(count, separate_observables=True)


def wrong(source, detectors, shots, truth, decoder=CORRELATED, **options):
    model = bj.ErrorModel.from_stim(source, detectors=detectors)
    return (model.predict(decoder, shots, **options) != truth).any(1)


def chance_of_so_few(first, second):
    """The p-value of "the first decoder errs less often than the second", on the same shots."""
    alone = int((first & ~second).sum()), int((second & ~first).sum())
    return binomtest(alone[0], max(sum(alone), 1), alternative="less").pvalue


def test_the_two_parts_of_each_fault_add_up_to_it():
    circuit = memory()
    forms = circuit, *(circuit.detector_error_model(decompose_errors=x) for x in (False, True))
    models = [bj.ErrorModel.from_stim(source, detectors="both") for source in forms]
    for model in models:
        matrix, flips = np.zeros_like(dense(model.code)), np.zeros_like(model.observables)
        for side in model.sides:
            matrix[side.checks] += dense(side.code)[:, side.parts] * (side.parts >= 0)
            flips += side.observables[:, side.parts] * (side.parts >= 0)
        assert (matrix == dense(model.code)).all() and (flips == model.observables).all()
        assert (matrix == dense(models[0].code)).all()
        assert_allclose(model.llr, models[0].llr, rtol=1e-5)
    basis = bj.ErrorModel.from_stim(circuit, detectors="basis")
    assert (model.detectors[model.sides[0].checks] == basis.detectors).all()


def test_the_sum_over_matchings_is_exact_on_a_forest():
    weights = np.zeros((5, 5), np.float32)
    weights[[0, 0, 1, 2, 2, 3], [0, 1, 1, 1, 2, 4]] = 0.5, 3e4, 20, 1e-3, 7, 900
    edges, total = list(zip(*np.nonzero(weights), strict=True)), 0
    for count in range(5):
        for chosen in itertools.combinations(edges, count):
            if all(len({edge[end] for edge in chosen}) == count for end in (0, 1)):
                total += np.prod([float(weights[edge]) for edge in chosen])
    shares = sides.log_matchings(*np.nonzero(weights), weights[weights > 0].astype(float))
    assert_allclose(shares.sum(), np.log(total), rtol=1e-5)


def test_the_surprise_of_two_words_is_that_of_the_faults_behind_them():
    model = bj.ErrorModel.from_css(STEANE, STEANE, np.linspace(0.02, 0.2, 7), detectors="both")
    words = np.random.default_rng(0).random((2, 20, 7)) < 0.4
    odds, (first, second) = np.exp(-model.llr.astype(float)), (x.parts for x in model.sides)
    expected = np.ones(20)
    for y in np.flatnonzero((first >= 0) & (second >= 0)):
        x, z = odds[(first == first[y]) & (second < 0)], odds[(second == second[y]) & (first < 0)]
        has_x, has_z = words[0, :, first[y]], words[1, :, second[y]]
        expected *= x**has_x * z**has_z + odds[y] * (has_x & has_z)
    found = sides.surprise(*sides.tie(model.sides, model.llr), *words)
    assert_allclose(found, -np.log(expected), rtol=1e-4, atol=1e-4)


def test_a_css_model_is_depolarising_noise_and_corrects_any_single_fault():
    model = bj.ErrorModel.from_css(STEANE, STEANE, 0.09, detectors="both")
    each = expit(-model.llr)  # X comes from the X fault alone, or from the other two together.
    assert_allclose(each * (1 - each) ** 2 + each**2 * (1 - each), 0.03, rtol=1e-5)
    assert model.observables.shape == (2, 21) and model.num_detectors == 6
    shots = dense(model.code).T
    assert (model.predict(CORRELATED, shots) == model.observables.T).all()
    assert model.predict(CORRELATED, shots[:0]).shape == (0, 2)
    assert model.predict(CORRELATED, shots.reshape(3, 7, 6)).shape == (3, 7, 2)
    with pytest.raises(bj.InputError, match=r"at most 0\.75"):
        bj.ErrorModel.from_css(STEANE, STEANE, 0.8, detectors="both")
    with pytest.raises(bj.InputError, match="rounds"):
        model.predict(CORRELATED, shots, rounds=0)


@pytest.mark.slow
def test_observables_in_both_bases_gain_from_each_other():
    hx, hz = toric(5)
    model = bj.ErrorModel.from_css(hx, hz, 0.1, detectors="both")
    faults = np.random.default_rng(0).random((2048, model.code.num_bits)) < expit(-model.llr)
    shots, truth = (faults @ x.T % 2 for x in (dense(model.code), model.observables))
    both = model.predict(CORRELATED, shots) != truth
    for at, (matrices, own) in enumerate([((hx, hz), shots[:, :25]), ((hz, hx), shots[:, 25:])]):
        columns = slice(2 * at, 2 * at + 2)
        alone = bj.ErrorModel.from_css(*matrices, 0.2 / 3).predict(CORRELATED, own)
        assert chance_of_so_few(both[:, columns].any(1), (alone != truth[:, columns]).any(1)) < 1e-3

    # The same model without its history, as sinter would pass it on.
    lines = (
        f"error({chance}) "
        + " ".join([*(f"D{x}" for x in np.flatnonzero(d)), *(f"L{x}" for x in np.flatnonzero(o))])
        for chance, d, o in zip(
            expit(-model.llr), dense(model.code).T, model.observables.T, strict=True
        )
    )
    read = bj.ErrorModel.from_stim(stim.DetectorErrorModel("\n".join(lines)), detectors="both")
    assert [side.checks.tolist() for side in read.sides] == [[*range(25)], [*range(25, 50)]]


@pytest.mark.parametrize("task", ["repetition_code:memory", "color_code:memory_xyz"])
def test_a_model_without_two_bases_keeps_all_detectors(task):
    circuit = stim.Circuit.generated(task, distance=3, rounds=4, after_clifford_depolarization=0.01)
    both, every = (bj.ErrorModel.from_stim(circuit, detectors=x) for x in ("both", "all"))
    assert both.sides is None and (both.detectors == every.detectors).all()
    assert_allclose(np.sort(both.llr), np.sort(every.llr), rtol=1e-5)


@pytest.mark.slow
def test_a_users_decoder_takes_turns_too():
    shots, truth = sample(circuit := memory(), 512)
    assert wrong(circuit, "both", shots, truth, PlainBP(), rounds=2).sum() < truth.sum() / 2


@pytest.mark.slow
def test_both_bases_beat_one():
    shots, truth = sample(circuit := memory(5, after_clifford_depolarization=0.015), 12_288)
    both, basis = (wrong(circuit, x, shots, truth) for x in ("both", "basis"))
    assert chance_of_so_few(both, basis) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("mix", ["0.002, 0.06, 0.002", "0, 0.06, 0", "0.04, 0.001, 0.04"])
def test_under_biased_noise_both_bases_are_not_clearly_worse(mix):
    text = str(memory(before_round_data_depolarization=0.5, before_measure_flip_probability=0.01))
    circuit = stim.Circuit(text.replace("DEPOLARIZE1(0.5)", f"PAULI_CHANNEL_1({mix})"))
    shots, truth = sample(circuit, 4096)
    both, *others = (wrong(circuit, x, shots, truth) for x in ("both", "all", "basis"))
    assert both.sum() < truth.sum() and min(chance_of_so_few(x, both) for x in others) > 1e-3


@pytest.mark.slow
def test_sinter_decodes_both_bases():
    shots, truth = sample(circuit := memory(), 256)
    expected = wrong(circuit, "both", shots, truth) ^ truth[:, 0]
    plugin = bj.sinter_decoders()["bethejax-correlated"].compile_decoder_for_dem(
        dem=circuit.detector_error_model(decompose_errors=True)
    )
    packed = np.packbits(shots, 1, "little")
    assert (
        expected == plugin.decode_shots_bit_packed(bit_packed_detection_event_data=packed).T
    ).all()


def test_a_fault_that_is_likelier_than_not_is_decoded_as_well_as_a_rare_one():
    task, noise = "surface_code:rotated_memory_z", {"before_round_data_depolarization": 0.001}
    lines = str(stim.Circuit.generated(task, distance=3, rounds=2, **noise)).splitlines()
    last = max(at for at, line in enumerate(lines) if line.startswith("DEPOLARIZE1"))
    for chance in 0.01, 0.99:
        extra = lines[last].replace("DEPOLARIZE1(0.001)", f"Y_ERROR({chance})")
        circuit = stim.Circuit("\n".join([*lines[:last], extra, *lines[last:]]))
        sampler = circuit.compile_detector_sampler(seed=0)
        shots, flips = sampler.sample(2048, separate_observables=True)
        model = bj.ErrorModel.from_stim(circuit, detectors="both")
        assert model.sides is not None and (model.predict(CORRELATED, shots) != flips).sum() < 25

"""`detectors="basis"` drops the other basis where that shows, and nothing else."""

import numpy as np
import pytest
import stim
from scipy.sparse.csgraph import connected_components

import bethejax as bj
from tests.oracles import dense, shared_file

REPETITION = "error(0.02) D0 L0\nerror(0.02) D0 D1\nerror(0.02) D1\nerror(0.001) D0"
NOISE = (
    "after_clifford_depolarization",
    "before_round_data_depolarization",
    "before_measure_flip_probability",
    "after_reset_flip_probability",
)


def basis(source):
    return bj.ErrorModel.from_stim(source, detectors="basis")


def forms(circuit):
    loose = {"ignore_decomposition_failures": True}
    decomposed = circuit.detector_error_model(decompose_errors=True, **loose)
    return circuit, circuit.detector_error_model(), decomposed


def test_a_lone_fault_that_might_be_a_product_shows_nothing():
    circuit = stim.Circuit("""
        X_ERROR(0.02) 0 1 2
        MZZ(0.001) 0 1
        DETECTOR rec[-1]
        MZZ 1 2
        DETECTOR rec[-1]
        M 0
        OBSERVABLE_INCLUDE(0) rec[-1]""")
    for source in stim.DetectorErrorModel(REPETITION), *forms(circuit):
        assert basis(source).detectors.tolist() == [0, 1]
        assert basis(source).predict(bj.preset("quantum"), [[1, 0]]).tolist() == [[True]]


def test_an_undetectable_fault_is_no_part_of_another():
    model = basis(stim.DetectorErrorModel("error(.3) D0 L0\nerror(.005) D0\nerror(.004) L0"))
    assert model.predict(bj.preset("quantum"), [[0], [1]]).tolist() == [[False], [True]]


def assert_alike(models):
    for other in models[1:]:
        assert np.array_equal(other.detectors, models[0].detectors)
        assert np.array_equal(dense(other.code), dense(models[0].code))
        assert np.array_equal(other.observables, models[0].observables)
        np.testing.assert_allclose(other.llr, models[0].llr, rtol=1e-5)


@pytest.mark.parametrize("kinds", [NOISE, NOISE[:1], NOISE[1:2], NOISE[1:3]], ids=len)
@pytest.mark.parametrize(
    ("task", "size", "kept"),
    [
        ("surface_code:rotated_memory_z", 3, 16),
        ("surface_code:rotated_memory_x", 5, 72),
        ("surface_code:unrotated_memory_z", 3, 24),
        ("repetition_code:memory", 3, 8),
        ("color_code:memory_xyz", 5, 45),
    ],
)
def test_stims_memories_are_the_same_in_every_form(task, size, kept, kinds):
    circuit = stim.Circuit.generated(task, distance=size, rounds=size, **dict.fromkeys(kinds, 0.01))
    assert_alike(models := [basis(source) for source in forms(circuit)])
    if kinds != NOISE[1:2]:  # with which the last round is silent
        assert len(models[0].detectors) == kept


@pytest.mark.slow
def test_a_bicycle_circuit_is_the_same_in_every_form():
    circuit = stim.Circuit.from_file(shared_file("bicycle_72_12_6_z_0.003.stim", "quantum"))
    assert_alike(models := [basis(source) for source in forms(circuit)])
    assert dense(models[0].code).shape == (252, 2232)


def random_memory(seed, noise):
    """Rounds of a random CSS code's checks, and `noise` on the qubits before each."""
    random = np.random.default_rng(seed)
    size, rounds = random.integers(3, 9), random.integers(1, 4)
    words = np.array(list(np.ndindex(*[2] * size)))[1:]
    words = random.permutation(words[words.sum(1) <= 4])
    logical, *hz = words[: random.integers(2, size + 1)]
    hx = words[~(words @ np.array([logical, *hz]).T % 2).any(1)][: random.integers(0, 4)]
    checks = [("Z", row) for row in hz] + [("X", row) for row in hx]
    products = " ".join("*".join(f"{x}{at}" for at in np.flatnonzero(row)) for x, row in checks)
    lines, count = [f"MPP {products}"], len(checks)
    for _ in range(rounds):
        qubits = " ".join(map(str, np.flatnonzero(random.random(size) < 0.9)))
        lines += [f"{noise} {qubits}", f"MPP({random.choice([0, 0.01])}) {products}"]
        lines += [f"DETECTOR rec[{at - count}] rec[{at - 2 * count}]" for at in range(count)]
    lines += [f"M {at}\nOBSERVABLE_INCLUDE(0) rec[-1]" for at in np.flatnonzero(logical)]
    return stim.Circuit("\n".join(lines))


def linked(circuit):
    """The detectors that a chain of this circuit's faults joins to the observable."""
    model = bj.ErrorModel.from_stim(circuit)
    rows = np.vstack([model.observables, dense(model.code)])
    labels = connected_components(rows @ rows.T)[1]
    return set(model.detectors[labels[1:] == labels[0]].tolist())


@pytest.mark.parametrize("noise", ["X_ERROR(0.01)", "DEPOLARIZE1(0.01)"])
def test_what_a_fault_of_one_basis_links_to_the_observable_is_kept(noise):
    tried = dropped = 0
    for seed in range(300):
        flips_only = random_memory(seed, "X_ERROR(0.01)")
        if "D" not in "".join(
            str(x) for x in flips_only.detector_error_model() if x.type == "error"
        ):
            continue
        needed, circuit = linked(flips_only), random_memory(seed, noise)
        for source in forms(circuit):
            assert needed <= set(basis(source).detectors.tolist()), seed
        tried, dropped = tried + 1, dropped + bool(linked(circuit) - {*basis(circuit).detectors})
    assert tried > 250 and (dropped > 0) == noise.startswith("DEPOLARIZE")


def test_a_circuit_tells_a_copied_x_error_from_a_y_error():
    """Two blocks joined by CNOTs have the error model of one block under Y errors."""
    checks = ["Z0*Z1*Z2*Z3", "Z4*Z5*Z6*Z7", "Z0*Z1", "Z4*Z5"]
    noise = "X_ERROR(0.01) 0 1 2 3 4 5 6 7"
    lines = [noise, "CX 0 4 1 5 2 6 3 7", noise, *(f"MPP {x}\nDETECTOR rec[-1]" for x in checks)]
    circuit = stim.Circuit("\n".join([*lines, "MZZ 0 2\nOBSERVABLE_INCLUDE(0) rec[-1]"]))
    assert basis(circuit).detectors.tolist() == [0, 1, 2, 3]


def test_gauge_detectors_are_refused_with_a_way_out_that_works():
    lines = "H 0\nCX 0 1\nX_ERROR(0.1) 0\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]"
    circuit = stim.Circuit(lines + "\nOBSERVABLE_INCLUDE(0) rec[-1] rec[-2]")
    with pytest.raises(bj.InputError, match="allow_gauge_detectors=True"):
        basis(circuit)
    model = basis(circuit.detector_error_model(allow_gauge_detectors=True))
    shots = [[0, 0], [1, 1], [1, 0], [0, 1]]
    assert model.predict(bj.preset("quantum"), shots).ravel().tolist() == [0, 0, 1, 1]

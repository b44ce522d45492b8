import csv
import gzip
from pathlib import Path

import numpy as np
import pytest

import bethejax as bj
from tests.oracles import shared_file

MODEL = """BAYES
4
2 2 1 2
4
1 0
2 0 1
3 3 2 1
0

2
 0.2 0.8
4
 0.9 0.1
 0 1
4 1 2 3 4e0
1 2.5
"""
# As [x0, x1, x3].
WEIGHTS = 2.5 * np.einsum("a,ab,cb->abc", [0.2, 0.8], [[0.9, 0.1], [0, 1]], [[1, 2], [3, 4]])


def load(model=MODEL, evidence=None):
    Path("m.uai").write_bytes(model.encode() if isinstance(model, str) else model)
    if evidence is not None:
        Path("m.evid").write_text(evidence)
    return bj.load_uai("m.uai", evidence=None if evidence is None else "m.evid")


@pytest.mark.parametrize(
    ("evidence", "part"),
    [
        (None, WEIGHTS),
        ("0\n", WEIGHTS),
        ("", WEIGHTS),
        ("1 1 0", WEIGHTS[:, 0]),
        ("1\n2 1 1 3 0\n", WEIGHTS[:, 1, 0]),
        ("3 0 1 1 1 3 1", WEIGHTS[1, 1, 1]),
    ],
)
def test_ln_z_is_the_files_with_evidence_in_either_form(evidence, part, float64):
    code, llr, energy = load(evidence=evidence)
    np.testing.assert_allclose(bj.exact(code, llr, energy=energy).log_partition, np.log(part.sum()))
    if evidence == "1 1 0":
        found = bj.log_partition(bj.BP(energy=energy), code, llr)
        np.testing.assert_allclose(found, np.log(part.sum()), atol=1e-5)


@pytest.mark.parametrize(
    "saved",
    [
        MODEL.replace("\n", "\r\n").encode("utf-8-sig"),
        MODEL.encode("utf-16"),
        gzip.compress(MODEL.encode(), mtime=0),
        " ".join(MODEL.lower().split()),
        "c\nc a remark\n c \n" + MODEL.replace("\n\n", "\nc\n"),
        "# a remark\n" + MODEL.replace("0.", "0,").replace("\n4\n", "\n4 // four\n"),
    ],
)
def test_files_as_people_save_them(saved):
    (_, llr, energy), (_, wanted, other) = load(saved), load()
    assert (llr == wanted).all()
    assert all(
        (a.table == b.table).all() for a, b in zip(energy.factors, other.factors, strict=True)
    )


@pytest.mark.parametrize(
    ("model", "evidence", "warning"),
    [
        (MODEL + "2\n0.5 0.5", None, "line 17: ignoring 3 more numbers after the last of 4 tables"),
        (MODEL, "0\n1 0", "line 2: ignoring 2 more numbers after a count of 0"),
    ],
)
def test_numbers_that_are_left_over_get_a_warning(model, evidence, warning):
    with pytest.warns(UserWarning, match=warning):
        code, llr, energy = load(model, evidence)
    assert abs(bj.exact(code, llr, energy=energy).log_partition - np.log(WEIGHTS.sum())) < 1e-5


@pytest.mark.parametrize(
    ("model", "evidence", "cause"),
    [
        ("", None, "ends before its first word"),
        ("p cnf 3 2", None, "starts with MARKOV or BAYES"),
        (MODEL.replace("2 2 1 2", "2 3 1 2"), None, "line 3: variable 1 has 3 values"),
        ("MARKOV 99999999999", None, "from 1 to 4,194,304 variables"),
        ("MARKOV 1 2 99999999999999", None, "cut short"),
        ("MARKOV 40" + " 2" * 40 + " 1 40", None, "40 variables, and the limit is 16"),
        (MODEL.replace("2 0 1\n", "2 0 4\n"), None, "line 6: table 1 needs distinct variables"),
        (MODEL.replace("4\n 0.9", "99999999999\n 0.9"), None, "but needs 4"),
        (MODEL.replace(" 0 1\n4 1", " 0 x\n4 1"), None, "line 14: table 1 holds 'x'"),
        (MODEL.replace("0.2", "-1.6"), None, "logarithms"),
        (MODEL[:-5], None, "cut short"),
        (MODEL + "7\nMARKOV", None, "line 18: 'MARKOV' follows the last of 4 tables"),
        (MODEL, "1 4 0", "no variable 4"),
        (MODEL, "2 1 0 1 1", "two values"),
        (MODEL, "2\n1 0 1\n1 0 0", "only one sample"),
        (MODEL, "2 0 1 1 0", "Z is 0"),
    ],
)
def test_broken_files_are_refused_by_their_cause(model, evidence, cause):
    with pytest.raises(bj.FormatError, match=cause):
        load(model, evidence)


@pytest.mark.parametrize(
    "name", ["Promedus_24", "Promedus_30", "Segmentation_11", "2bitcomp_5.cnf"]
)
@pytest.mark.slow
def test_the_competitions_models_have_their_bethe_values(name, float64):
    path = shared_file(f"{name}.uai", "uai")
    rows = csv.DictReader(shared_file("references.csv", "uai").read_text().splitlines())
    wanted = next(float(row["bethe_ln_z"]) for row in rows if row["file"] == path.name)
    code, llr, energy = bj.load_uai(path, evidence=f"{path}.evid")
    assert abs(bj.log_partition(bj.BP(damping=0.5, energy=energy), code, llr) - wanted) < 0.01

"""Files as people have them: pasted, exported, or in a format that we must name to refuse."""

import contextlib
import gzip
import io
import json
import pickle
import struct
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import bethejax as bj
from bethejax.files import disk
from bethejax.files.frames import load_frames
from tests.oracles import dense

FAULTS = Path(__file__).parents[1] / "faults"
SMALL = [[1, 1, 0], [0, 1, 1]]
HAMMING = [[1, 0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, 1]]
WIDE = np.random.default_rng(0).integers(0, 2, (4, 50))


def write(content, name="file"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def read(content, file="file", **options):
    return dense(bj.load_code(write(content, file), **options)).tolist()


def matlab(arrays, **options):
    scipy.io.savemat(file := io.BytesIO(), arrays, **options)
    return file.getvalue()


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, "1 0")
    return file.getvalue()


PCHK = struct.pack("<10i", 0x5080, 2, 3, -1, 1, 2, -2, 2, 3, 0)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("named_matrix.txt", {}, HAMMING),
        ("remark_in_first_row.csv", {}, HAMMING),
        ("matlab.mat", {}, SMALL),
        ("octave_sparse.mat", {}, SMALL),
        ("pandas_default.csv", {}, SMALL),
        ("unreduced_shifts.qc", {}, dense(bj.quasi_cyclic([[0, 2, -1, 2], [4, 0, 0, 1]], 5))),
        (
            "base_matrix_with_dashes.txt",
            {"block_size": 5},
            dense(bj.quasi_cyclic([[0, -1, 3, 1], [-1, 2, 0, 4]], 5)),
        ),
        ("two_matrices.npz", {"name": "hz"}, np.load(FAULTS / "two_matrices.npz")["hz"]),
    ],
)
def test_the_files_that_the_release_got_wrong(name, options, expected):
    assert np.array_equal(dense(bj.load_code(FAULTS / name, **options)), expected)


SPELLINGS = [
    "H = [1 1 0; 0 1 1];",
    "% mine\nz = 3;\nH = [1, 1, ...\n 0\n 0, 1, 1]; % two checks",
    "H = sparse([1 0; 1 1; 0 1]');",
    "H =\n\n   1   1   0\n   0   1   1\n",
    "H =\n\n Columns 1 through 2\n\n 1 1\n 0 1\n\n Column 3\n\n 0\n 1\n",
    "import numpy as np\nH = np.array([[1, 1, 0],\n   [0, 1, 1]], dtype=np.uint8)",
    "[[1. 1. 0.]\n [0. 1. 1.]]",
    "array([[ True,  True, False],\n [False,  True,  True]])",
    "[1, 1, 0]\n[0, 1, 1]",
    json.dumps({"H": SMALL}),
    json.dumps(SMALL, indent=1),
    "const int H[2][3] = {\n {1, 1, 0},\n {0, 1, 1},\n};",
    "[3,2] parity code\n1 1 0\n0 1 1",
    "2 3\n1 1 0\n0 1 1",
    "H = 1 1 0\n0 1 1",
    "c1: 1 1 0\nc2: 0 1 1",
    "110 first check\n011",
    "b0,b2,b1\n1,0,1\n0,1,1",
    '"","V1","V2","V3"\n"1",1,1,0\n"2",0,1,1',
    pandas.DataFrame(SMALL).to_csv(index=False),
    pandas.DataFrame(SMALL, dtype=bool).to_csv(sep=";"),
    pandas.DataFrame(SMALL).to_csv(sep="\t"),
    f"```\n{pandas.DataFrame(SMALL)}\n```",
    "0 1\n1 2",
    "1 2\n2 3",
    "0: 0 1\n1: 1 2",
    "1 2 0\n2 3 0",
    "3 2 bits and checks\n2 2\n1 2 1\n2 2\n1\n1 2\n2\n1 2\n2 3",
    "# Created by Octave\n# name: H\n# type: matrix\n# rows: 2\n# columns: 3\n 1 1 0\n 0 1 1\n",
    "# name: z\n# type: scalar\n3\n\n# name: H\n# type: bool matrix\n# ndims: 2\n"
    " 2 3\n1\n0\n1\n1\n0\n1",
    matlab({"H": scipy.sparse.csc_array(np.array(SMALL, bool)), "z": 3}, do_compression=True),
    PCHK,
]


@pytest.mark.parametrize("content", SPELLINGS, ids=range(len(SPELLINGS)))
def test_one_matrix_in_many_spellings(content):
    assert read(content) == read(content, "file.txt") == SMALL


def test_wide_rows_that_numpy_wraps_ragged_indices_and_old_matlab_files():
    assert read(repr(WIDE)) == read(str(WIDE)) == WIDE.tolist()
    assert read("0 1 3 4\n1 2\n0 2 4") == [[1, 1, 0, 1, 1], [0, 1, 1, 0, 0], [1, 0, 1, 0, 1]]
    assert read("1 4\n2 4", indices_from=1) == [[1, 0, 0, 1], [0, 1, 0, 1]]
    assert read(matlab({"H": np.float64(SMALL)}, format="4"), "old.mat") == SMALL
    assert read("A = [1 0 0];\nB = [1 1 0; 0 1 1];", name="B") == SMALL


@pytest.mark.parametrize(
    "content", ["0,-1,7\n2,0,-1", "B = [0 -1 7; 2 0 -1]", matlab({"B": [[0, -1, 7], [2, 0, -1]]})]
)
def test_a_base_matrix_is_lifted_or_its_block_size_asked_for(content):
    assert (
        read(content, block_size=3) == dense(bj.quasi_cyclic([[0, -1, 1], [2, 0, -1]], 3)).tolist()
    )
    with pytest.raises(bj.FormatError, match=r"base matrix.*block_size"):
        read(content)


def matlab_object(name, kind):
    """The head of an opaque variable, as MATLAB writes one for an object of a class."""

    def element(number, content):
        return struct.pack("<II", number, len(content)) + content + bytes(-len(content) % 8)

    texts = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts)


def test_a_matrix_is_read_beside_an_object_and_above_a_remark():
    assert dense(bj.load_code(FAULTS / "remark_after_table.qc")).shape == (93, 155)
    Path("a.mat").write_bytes(matlab({"H": SMALL}) + matlab_object(b"notes", b"string"))
    assert dense(bj.load_code("a.mat")).tolist() == SMALL
    for path in map(Path, ["a.alist", "a.qc", "a.mtx", "a.txt", "a.csv"]):
        bj.save_code(bj.Code.from_matrix(HAMMING), path)
        path.write_text(path.read_text() + "\ndmin 3\nmade by hand\n")
        assert dense(bj.load_code(path)).tolist() == HAMMING
    Path("a.qc").write_text("3 1 5\n1 2 4\nsent: 1 1 0")  # which may be data, and no remark
    with pytest.raises(bj.FormatError, match="line 3"):
        bj.load_code("a.qc")


REFUSALS = [
    (b"MATLAB 7.3 MAT-file" + bytes(600), {}, r"version 7\.3.*-v7"),
    (pickle.dumps(SMALL), {}, "pickle"),
    (zipped("xl/workbook.xml"), {}, "spreadsheet.*CSV"),
    (zipped("H.alist"), {}, "zip archive"),
    ("version https://git-lfs.github.com/spec/v1\noid sha256:12\nsize 5", {}, "LFS"),
    (np.arange(99, dtype="f4").tobytes(), {}, "binary data"),
    ("3 2\n2 2\n1 2 1\n2 2\n1 3\n1 2 2 1\n2 3\n1 3 2 2\n2 1 3 3", {}, "non-binary alist"),
    (str(np.ones((50, 50), int)), {}, "only the corners"),
    ("H = [1 0 1;\n 0 1", {}, "never closed"),
    ("1,0,1,0,x1\n1,1,0,0,1\n0,1,1,1,1", {}, "line 1: entry 5"),
    ("1 0 1 oops 1\n1 1 0 0 1\n0 1 1 1 1", {}, "line 1: entry 4"),
    ("1 2 4 8\n5 10 20 9", {}, "must be binary.*block_size.*indices_from"),
    ((FAULTS / "two_matrices.npz").read_bytes(), {}, "hx, hz.*name="),
    ("1 2 0 3\n0 3 3 1", {}, "GF.4.* not binary"),
    ("H = gf([1 2 0 3; 0 3 3 1], 2);", {}, "not binary"),
    ("1,ω,0,ω²\n0,1,ω²,1", {}, "not binary"),
    ("1 a 0 a^2\n0 1 a^2 1", {}, "not binary"),
    ("%%MatrixMarket matrix coordinate integer general\n1 2 1\n1 1 3", {}, "not binary"),
    (matlab({"H": scipy.sparse.csc_array([[1.0, 3, 2], [0, 1, 1]])}), {}, "not binary"),
    (matlab({}) + matlab_object(b"H", b"gf"), {}, "H is a MATLAB gf object"),
    (matlab({"G": SMALL}) + matlab_object(b"H", b"table"), {}, "H is a MATLAB table object"),
    (matlab({"A": SMALL, "H": SMALL, "Z": SMALL}), {}, "name=H$"),
    ("1;0;1,234.5\n0;1;1", {}, "'1,234.5'"),
    (matlab({"G": SMALL, "H": SMALL}), {"name": "K"}, "no array named 'K', only G, H"),
    (matlab({"code": {"H": SMALL}}), {}, "structs"),
    ((FAULTS / "unreduced_shifts.qc").read_bytes(), {"block_size": 5}, "leave out block_size"),
    (",0,1,2\n0,1,1,\n1,0,1,", {}, "more columns than"),
    (PCHK[:-4], {}, "truncated"),
    (struct.pack("<4i", 0x5080, 2**30, 3, 0), {}, "beyond the limit"),
    ("0 1\n1 -1", {"block_size": 2**30}, "beyond the limit"),
    ("0 2000000000", {"indices_from": 0}, "beyond the limit"),
    ("# name: H\n# type: sparse matrix\n# nnz: 0\n# rows: 9999999\n# columns: 2\n", {}, "limit"),
    (matlab({"H": scipy.sparse.csc_array((2**23, 2))}), {}, "beyond the limit"),
]


@pytest.mark.parametrize(("content", "options", "cause"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_refusal_gives_the_true_cause(content, options, cause):
    with pytest.raises(bj.FormatError, match=cause):
        read(content, **options)


def test_a_matlab_file_that_unpacks_beyond_the_limit_is_not_loaded(monkeypatch):
    monkeypatch.setattr(disk, "MAX_BYTES", 2**24)
    with pytest.raises(bj.FormatError, match="beyond the limit"):
        read(matlab({"H": np.zeros((2000, 2000))}, do_compression=True))


@settings(max_examples=400)
@given(
    content=st.sampled_from(SPELLINGS),
    at=st.floats(0, 1),
    cut=st.sampled_from([0, 1, 3, 10**6]),
    patch=st.binary(max_size=2) | st.sampled_from([b"-", b"9e99", b"\n", b"[", b"]", b";", b","]),
)
def test_mutated_files_raise_only_our_error(content, at, cut, patch):
    data = content.encode() if isinstance(content, str) else content
    start = int(at * len(data))
    write(data[:start] + patch + data[start + cut :])
    with warnings.catch_warnings(action="ignore"):
        with contextlib.suppress(bj.FormatError):
            assert set(dense(bj.load_code("file")).ravel()) <= {0, 1}
        with contextlib.suppress(bj.FormatError):
            assert load_frames("file", {3}).shape[1] == 3


FRAMES = np.array([[1.5, -2, 0.25], [3, 4, -8]])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("llr = [1.5 -2 0.25; 3 4 -8];", {}),
        (repr(FRAMES.astype("f4")), {}),
        ("x =\n\n 1.0e+02 *\n\n 0.0150 -0.0200 0.0025\n 0.0300 0.0400 -0.0800\n", {}),
        ("1.5,-2,0.25,3,4,-8", {}),
        ("1.5,-2,0.25,good frame\n3,4,-8,", {}),
        (pandas.DataFrame(FRAMES).to_csv(), {}),
        ("snr,llr2,llr0,llr1,bit0,bit1,bit2\n9,0.25,1.5,-2,0,1,0\n9,-8,3,4,0,0,1", {}),
        (matlab({"llr": FRAMES, "sent": FRAMES < 0}), {"name": "llr"}),
        (FRAMES.astype("f4").tobytes(), {"dtype": "float32"}),
        (FRAMES.astype(">f8").tobytes(), {"dtype": ">f8"}),
    ],
    ids=range(10),
)
def test_frames_in_many_spellings(content, options):
    assert load_frames(write(content), {3}, **options).tolist() == FRAMES.tolist()


def test_frames_of_the_fault_list_wrapped_vectors_and_raw_bytes():
    assert load_frames(FAULTS / "reordered_header.csv", {7}).tolist() == [[-2, 2, 2, -2, -2, 2, 2]]
    assert load_frames(write("llr0,llr2,llr1\n1,3,2"), {3}).tolist() == [[1, 2, 3]]
    assert load_frames(FAULTS / "bit_strings.txt", {7}).tolist() == [[1] * 3 + [0] * 4, [0] * 7]
    vector = np.arange(50) / 4 - 3
    assert (load_frames(write(str(vector)), {50}) == vector).all()
    like_gzip = gzip.compress(b"")[:3]
    assert load_frames(write(like_gzip), {3}, "int8").tolist() == [[31, -117, 8]]
    for kind in "f4", "i1":
        with pytest.raises(bj.FormatError, match="--dtype"):
            load_frames(write((vector * 4).astype(kind).tobytes()), {50})
    with pytest.raises(bj.FormatError, match="--frame-length"):
        load_frames(write(bytes(12)), {3, 4}, "int8")

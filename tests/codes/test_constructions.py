import itertools

import jax
import numpy as np
import pytest

import bethejax as bj
from tests.oracles import TREE, dense

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("build", "size", "dimension", "distance"),
    [
        (lambda: bj.hamming(4), 15, 11, 3),
        (lambda: bj.bch(15, 7), 15, 7, 5),
        (lambda: bj.bch(31, 11), 31, 11, 11),
        (lambda: bj.bch(63, 10), 63, 10, 27),
        (lambda: bj.array_code(5, 3, 5), 25, 12, 6),
    ],
)
def test_the_classics_have_their_known_distances(build, size, dimension, distance):
    code = build()
    assert (code.num_bits, code.dimension) == (size, dimension)
    messages = np.array(list(itertools.product((0, 1), repeat=dimension)))[1:]
    assert np.asarray(bj.Encoder.from_code(code).encode(messages)).sum(1).min() == distance


def test_tanners_code():
    code = bj.tanner()
    assert (code.num_bits, code.dimension, bj.girth(code)) == (155, 64, 8)


def test_a_shift_moves_the_identity_to_the_right():
    assert dense(bj.quasi_cyclic([[1, -1]], 3)).tolist() == [
        [0, 1, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0],
        [1, 0, 0, 0, 0, 0],
    ]


@pytest.mark.parametrize("sizes", [(48, 3, 6), (200, 4, 8)])
def test_regular_codes_have_no_4_cycles(sizes):
    matrix = dense(bj.regular(KEY, *sizes))
    assert set(matrix.sum(0)) == {sizes[1]} and set(matrix.sum(1)) == {sizes[2]}
    assert np.triu(matrix @ matrix.T, 1).max() == 1


def test_peg_keeps_the_degrees_and_beats_random_girth():
    code = bj.peg(KEY, 200, 100, {2: 0.5, 3: 0.3, 6: 0.2})
    assert np.bincount(dense(code).sum(0)).tolist() == [0, 0, 100, 60, 0, 0, 40]
    assert bj.girth(code) >= 6 and bj.girth(bj.peg(KEY, 504, 252, 3)) == 8


def test_cycles_of_known_graphs():
    ring = bj.Code.from_matrix(np.eye(7) + np.roll(np.eye(7), 1, 1))
    full = bj.Code.from_matrix(np.ones((3, 4)))
    assert [bj.girth(code) for code in (ring, full, bj.Code.from_matrix(TREE))] == [14, 4, np.inf]
    assert [bj.four_cycles(code) for code in (ring, full)] == [0, 3 * 6]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bj.bch(63, 44), "dimensions"),
        (lambda: bj.bch(60, 45), "bits"),
        (lambda: bj.array_code(9, 3, 5), "prime"),
        (lambda: bj.regular(KEY, 12, 3, 6), "4-cycles"),
        (lambda: bj.peg(KEY, 20, 10, {2: 0.5}), "add up"),
        (lambda: bj.quasi_cyclic([[-2]], 3), "shift"),
        (lambda: bj.ising([[0, 1], [2, 0]], np.zeros(2)), "symmetric"),
        (lambda: bj.ising({(0, 0): 1.0}, np.zeros(2)), "distinct"),
    ],
)
def test_impossible_requests_name_the_cause(build, cause):
    with pytest.raises(bj.InputError, match=cause):
        build()

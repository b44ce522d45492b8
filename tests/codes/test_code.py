import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import bethejax as bj
from bethejax.codes.layering import disjoint_layers
from tests.oracles import LOOPY, dense, gf2_rank, shared_file

matrices = arrays(
    np.int8, array_shapes(min_dims=2, max_dims=2, max_side=12), elements=st.integers(0, 1)
)


@given(matrices)
def test_any_matrix_comes_back_with_its_rank_and_disjoint_layers(matrix):
    code = bj.Code.from_matrix(matrix)
    assert (dense(code) == matrix).all()
    assert code.dimension == matrix.shape[1] - gf2_rank(matrix)
    order = (
        np.arange(len(matrix))
        if code.layout.check_order is None
        else np.asarray(code.layout.check_order)
    )
    layers = [order[layer[layer < len(matrix)]] for layer in np.asarray(code.layout.layers)]
    assert sorted(np.concatenate(layers)) == list(range(len(matrix)))
    assert all(matrix[layer].sum(0).max() <= 1 for layer in layers)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
def test_every_sparse_format_is_accepted(kind):
    assert (dense(bj.Code.from_matrix(scipy.sparse.coo_array(LOOPY).asformat(kind))) == LOOPY).all()


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 2]], "binary"),
        ([[1, np.nan]], "binary"),
        ([["a"]], "binary"),
        (scipy.sparse.coo_array(([1, 1], ([0, 0], [1, 1]))), "binary"),
        ([1, 1], "2-D"),
        ([[1], [1, 0]], "lengths"),
        (np.zeros((0, 3)), "needs a check"),
    ],
)
def test_a_bad_matrix_names_its_fault(matrix, cause):
    with pytest.raises(bj.InputError, match=cause):
        bj.Code.from_matrix(matrix)


def test_gallager_has_bands_and_is_the_same_under_jit_and_vmap():
    keys = jax.random.split(jax.random.key(0), 3)
    batch = jax.jit(jax.vmap(lambda key: bj.gallager(key, 24, 3, 6)))(keys)
    single = bj.gallager(keys[1], 24, 3, 6)
    matrix = dense(single)
    assert (matrix.reshape(3, 4, 24).sum(1) == 1).all() and (matrix.sum(1) == 6).all()
    for other in jax.tree.map(lambda leaf: leaf[1], batch), bj.Code.from_matrix(matrix):
        assert jax.tree.all(jax.tree.map(np.array_equal, single, other))


def test_gallager_shuffles_uniformly():
    codes = jax.vmap(lambda key: bj.gallager(key, 4, 2, 2))(
        jax.random.split(jax.random.key(0), 6000)
    )
    _, seen = np.unique(codes.layout.edge_bits, axis=0, return_counts=True)
    assert len(seen) == 6 and np.abs(seen - 1000).max() < 4 * np.sqrt(1000)


def test_degrees_must_divide():
    with pytest.raises(bj.InputError, match="divide"):
        bj.gallager(jax.random.key(0), 20, 3, 6)


def test_puncturing_and_shortening_change_the_rate():
    code = bj.hamming(4).puncture([14]).shorten([0, 1])
    assert (code.num_bits, code.dimension, code.punctured.tolist()) == (13, 9, [12])
    assert code.rate == 9 / 12
    with pytest.raises(bj.InputError, match="positions"):
        code.puncture([13])


def check_encoder(code):
    encoder = bj.Encoder.from_code(code)
    information = np.random.default_rng(0).integers(0, 2, (2, 3, code.dimension))
    words = np.asarray(jax.jit(bj.Encoder.encode)(encoder, information))
    assert not (code.to_matrix() @ words.reshape(6, -1).T % 2).any()
    assert (encoder.extract(words) == information).all()
    return encoder


@given(matrices)
def test_the_encoder_suits_any_matrix(matrix):
    check_encoder(bj.Code.from_matrix(matrix))


def test_the_ethernet_code_has_1723_information_bits():
    code = bj.load_code(shared_file("10GBPS-ETHERNET_1723_2048.alist"))
    assert check_encoder(code).dimension == 1723


def test_a_long_staircase_needs_no_dense_elimination():
    half, random = 32400, np.random.default_rng(0)
    left = scipy.sparse.coo_array(
        (np.ones(3 * half), (random.integers(half, size=3 * half), np.arange(half).repeat(3))),
        shape=(half, half),
    )
    stairs = scipy.sparse.eye_array(half) + scipy.sparse.eye_array(half, k=-1)
    encoder = check_encoder(bj.Code.from_matrix(scipy.sparse.hstack([left.tocsr() > 0, stairs])))
    assert (encoder.positions == np.arange(half)).all() and len(encoder._dense_bits) == 0


def test_a_bit_of_high_degree_costs_memory_in_proportion():
    def peak(degree):
        star = scipy.sparse.hstack([np.ones((degree, 1)), scipy.sparse.eye(degree)], format="csr")
        tracemalloc.start()
        try:
            disjoint_layers(star, np.arange(degree))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20_000) < 5 * peak(5000)


def test_a_matrix_has_no_gradient_and_the_message_names_what_has():
    with pytest.raises(bj.InputError, match=r"discrete.*`weights` or `check_llr`"):
        jax.grad(lambda matrix: bj.Code.from_matrix(matrix).rate)(np.ones((1, 3)))

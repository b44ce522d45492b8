"""OSD among the doubtful bits around the unmet checks."""

import jax
import numpy as np
import pytest
import scipy.sparse

import bethejax as bj
from bethejax.osd.search import search

WEAK = bj.BP(weights=1e-3)  # it never finishes, so OSD has to


def chain(size):
    """A repetition code. A syndrome has two solutions, and the lighter one is the likelier."""
    matrix = scipy.sparse.eye_array(size - 1, size) + scipy.sparse.eye_array(size - 1, size, k=1)
    return bj.Code.from_matrix(matrix.astype(int).tocsr())


def runs(size, *spans):
    word = np.zeros(size, np.int8)
    for start, end in spans:
        word[start:end] = 1
    return word


def solved(decoder, words):
    size = words.shape[1]
    syndrome = words[:, 1:] ^ words[:, :-1]
    return bj.decode(decoder, chain(size), np.full(size, 4.0), 1, syndrome=syndrome)


def test_clusters_grow_until_they_hold_an_answer():
    spans = [(5, 8)], [(0, 3), (200, 204), (396, 400)], [(100, 190)], []
    words = np.array([runs(400, *own) for own in spans])
    result = solved(bj.OSD(WEAK, 0, clusters=32), words)
    assert result.is_codeword.all() and (result.bits == words).all()


@pytest.mark.slow
def test_a_matrix_too_large_to_eliminate_gets_clusters_by_itself():
    words = runs(40_000, (17, 21), (30_000, 30_005))[None]
    assert (solved(bj.OSD(WEAK, 0), words).bits == words).all()


def test_what_is_still_too_large_is_refused_with_a_decoder_that_would_do():
    with pytest.raises(bj.InputError, match="Relay"):
        bj.decode(bj.OSD(bj.BP()), chain(40_000), np.full(40_000, 4.0))


def test_clusters_survive_a_file_and_refuse_what_they_cannot_weigh():
    bj.save_decoder(decoder := bj.OSD(bj.BP(), clusters=64), "local.npz")
    assert jax.tree.structure(bj.load_decoder("local.npz")) == jax.tree.structure(decoder)
    with pytest.raises(bj.InputError, match="parity checks alone"):
        bj.OSD(bj.BP(energy=bj.Energy(potential=lambda m, data: m.sum())), clusters=64)
    with pytest.raises(bj.InputError, match="soft checks"):
        bj.decode(decoder, chain(9), np.full(9, 2.0), check_llr=np.full(8, -3.0))


@pytest.mark.parametrize("density", [0.001, 0.004, 0.1], ids=["sparse", "filling up", "dense"])
def test_a_large_elimination_solves_on_the_least_reliable_independent_bits(density):
    random = np.random.default_rng(0)
    matrix, beliefs = random.random((300, 700)) < density, random.permutation(700) + np.float32(1)
    basis, chosen = {}, []
    for bit in np.argsort(beliefs):
        column = int.from_bytes(np.packbits(matrix[:, bit]).tobytes())
        while column.bit_length() in basis:
            column ^= basis[column.bit_length()]
        if column:
            basis[column.bit_length()] = column
            chosen.append(bit)
    word = np.isin(np.arange(700), chosen) & (random.random(700) < 0.5)
    syndrome, beliefs = matrix @ word.astype(int) % 2 == 1, beliefs.astype(np.float32)
    found = jax.jit(search, static_argnums=0)(0, *np.nonzero(matrix), syndrome, beliefs, beliefs)
    assert found[1] and (found[0] == word).all()

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from tests.oracles import LOOPY, noisy_llrs

PEG = [bj.peg(jax.random.key(seed), 60, 30, 3) for seed in range(3)]
MOVED = LOOPY.copy()
MOVED[2, 0], MOVED[1, 8] = 0, 1  # other degrees on both sides, and as many edges
PAIR = [bj.Code.from_matrix(matrix) for matrix in (LOOPY, MOVED)]
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1, (2, LOOPY.sum()))
SOFT = {"check_llr": np.linspace(-2, 3, 6, dtype=np.float32)}


def energies(code, llr):
    point = bj.fixed_point(bj.BP(), code, llr / 4)
    return (
        point.fields,
        bj.free_energy(code, llr, point.fields),
        bj.hessian_eigenvalues(code, llr / 4, point.fields),
    )


RUNS = {
    "bl": lambda code, llr: bj.unroll(bj.BL(inner_steps=2), code, llr, 3).fields,
    "cccp": lambda code, llr: bj.unroll(bj.CCCP(2), code, llr, 3).fields,
    "weights": lambda code, llr: bj.unroll(bj.BP(weights=WEIGHTS), code, llr, 3, **SOFT).fields,
    "osd": lambda code, llr: bj.decode(bj.OSD(bj.BP(), 1), code, llr, 1, syndrome=LOOPY[:, 0]).llr,
    "energies": energies,
    "exact": lambda code, llr: bj.exact(code, llr).llr,
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_a_stack_of_unlike_degrees_equals_one_code_at_a_time(name):
    llr = noisy_llrs((2, 12), 1.2)
    together = RUNS[name](bj.stack_codes(PAIR), llr)
    for at, code in enumerate(PAIR):
        jax.tree.map(
            lambda a, b, at=at: assert_allclose(a[at], b, atol=2e-3),
            together,
            RUNS[name](code, llr[at]),
        )


@pytest.mark.slow
def test_peg_codes_stack_for_vmap_and_keep_their_matrices():
    stack, llr = bj.stack_codes(PEG), noisy_llrs((20, 60), 0.7)
    assert len({code.layout.check_groups for code in PEG}) > 1 and stack.batch_shape == (3,)
    together = jax.vmap(lambda code: bj.decode(bj.BP(), code, llr, 5).bits)(stack)
    for at, code in enumerate(PEG):
        assert (
            jax.tree.map(lambda leaf, at=at: leaf[at], stack).to_matrix() != code.to_matrix()
        ).nnz == 0
        assert (together[at] == bj.decode(bj.BP(), code, llr, 5).bits).all()


def test_several_warm_starts_broadcast_against_a_stack():
    stack, llr = bj.stack_codes(PAIR), noisy_llrs((2, 12), 1.5)
    fields = bj.unroll(bj.BP(), stack, llr, 1).fields
    start = jax.tree.map(lambda field: np.stack([field] * 3), fields)
    found = bj.unroll(bj.BP(), stack, llr, 1, start=start).llr
    assert_allclose(found[2, :, 0], bj.unroll(bj.BP(), stack, llr, 2).llr[:, 1], atol=1e-3)


def test_other_shapes_are_refused():
    with pytest.raises(bj.InputError, match=r"same numbers.*\(60, 30, 180, 0\)"):
        bj.stack_codes([PEG[0], bj.hamming(3)])

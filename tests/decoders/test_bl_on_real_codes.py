"""What BL does beyond the paper's rule: uneven degrees, ties, and bits with one check."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from bethejax.codes.standards.building import table
from tests.oracles import TIED_TREE, Transcription, dense, enumerate_words, matrix_of, noisy_llrs

UNEVEN = bj.peg(jax.random.key(0), 40, 20, {2: 0.5, 3: 0.3, 9: 0.2})


def test_bits_of_high_degree_take_shorter_steps_unless_the_papers_rule_is_asked_for():
    llr, degrees = noisy_llrs(40, 1.1), dense(UNEVEN).sum(0)
    for paper_rule, size in (True, 0.3), (False, 0.3 * np.minimum(1, (3 / degrees) ** 0.5)):
        plain = Transcription(dense(UNEVEN), llr, 4)
        found = jax.jit(bj.unroll, static_argnums=3)(
            bj.BL(max_llr=4, paper_rule=paper_rule), UNEVEN, llr, 3
        ).llr
        assert_allclose(found, [plain.bl(size, room=2 - paper_rule) for _ in range(3)], atol=1e-2)


@pytest.mark.slow
def test_the_two_rules_share_their_counts_only_where_they_are_one():
    decoders = {"ours": bj.BL(inner_steps=1), "paper": bj.BL(inner_steps=1, paper_rule=True)}
    regular = bj.array_code(7, 4, 7)
    for code, number in (regular, 1), (UNEVEN, 2):
        points = bj.sweep(code, decoders, 1.0, max_frames=64, max_steps=5)
        assert len({point.setting.curve for point in points}) == number
        assert len({point.bit_errors for point in points}) == number


def test_it_is_exact_on_a_tree_with_checks_of_degree_two(float64):
    random = np.random.default_rng(0)
    llr, syndrome = random.normal(size=(10, 10)), random.integers(0, 2, (10, len(TIED_TREE)))
    code = bj.Code.from_matrix(TIED_TREE)
    point = bj.fixed_point(bj.BL(), code, llr, syndrome=syndrome)
    truth = [enumerate_words(TIED_TREE, *pair) for pair in zip(llr, syndrome, strict=True)]
    assert point.converged.all()
    assert_allclose(point.llr, [x[0] for x in truth], atol=1e-8)
    found = bj.free_energy(code, llr, point.fields, syndrome=syndrome)
    assert_allclose(found, [-x[2] for x in truth], atol=1e-8)


def test_a_repetition_code_gets_its_majority():
    code = bj.Code.from_matrix(matrix_of([(at, at + 1) for at in range(8)], 9))
    llr = noisy_llrs((200, 9), 2.0)
    result = bj.decode(bj.BL(), code, llr, 300)
    is_clear = abs(llr.sum(1)) > 1
    assert result.is_codeword.all() and (result.bits[:, 0] == (llr.sum(1) < 0))[is_clear].all()


def test_a_bit_with_one_long_check_is_overruled_just_below_the_cap():
    code = bj.Code.from_matrix(matrix_of([range(12), *[(a, a + 1, a + 2) for a in range(9)]], 12))
    llr = np.float32([9] * 11 + [-11])
    assert not bj.decode(bj.BL(), code, llr).bits.any()


@pytest.mark.slow
def test_it_leaves_a_trap_of_5g_in_which_four_wrong_bits_violate_one_check():
    shifts = np.full((42, 52), -1)
    for row, column, choices in table("nr")["2"]:
        shifts[row, column] = choices[0]
    code, trap = bj.quasi_cyclic(shifts[:12, :22], 16), [129, 193, 299, 308]
    assert (dense(code)[:, trap].sum(1) % 2).sum() == 1
    llr = np.full(code.num_bits, 3.0)
    llr[trap] = -4
    assert bj.decode(bj.BL(0.15, paper_rule=True), code, llr, 300).bits.sum() == 4
    assert not bj.decode(bj.BL(), code, llr, 300).bits.any()

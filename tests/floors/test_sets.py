import jax
import numpy as np
import pytest

import bethejax as bj
from bethejax.floors import symmetry
from bethejax.floors.search import Search
from bethejax.floors.trials import Trials
from tests.oracles import Relaxed, dense, gf2_rank


@pytest.mark.slow
def test_the_known_sets_of_tanners_code_and_their_distances():
    code, decoder, sigma = bj.tanner(), bj.BP(adaptive_cap=False), bj.noise_sigma(5.0, 64 / 155)
    sets = bj.trapping_sets(code, decoder, 5.0, max_steps=50)
    assert (sets.counts()[5, 3], sets.counts()[8, 2]) == (155, 465) and "(8, 2)" in repr(sets)
    rows = np.array([np.isin(range(155), found.bits) for found in sets[:500:25]])
    for row, found in zip(rows, sets[:500:25], strict=True):
        assert tuple(np.flatnonzero(dense(code) @ row % 2)) == found.odd_checks
    noise = rows * np.array([x.distance / len(x.bits) ** 0.5 for x in sets[:500:25]])[:, None]
    for factor, fails in (1.01, True), (0.9, False):
        result = bj.decode(decoder, code, 2 * (1 - factor * noise) / sigma**2, 50)
        assert (np.asarray(result.bits).any(1) == fails).mean() >= 0.9
    ax = bj.plot_trapping_set(code, sets[0])
    assert len(ax.texts) == 8 and [len(line.get_xdata()) for line in ax.lines] == [11, 2]


def test_a_users_decoder_finds_the_lightest_codewords_at_the_root_of_their_weight():
    code = bj.quasi_cyclic([[0, 0, -1], [-1, 0, 2]], 4)  # four repetition codes of three bits
    sets = bj.trapping_sets(code, Relaxed(), 4.0, max_steps=10)
    words = [found for found in sets if found.kind == (3, 0)]
    assert len(words) == 4 and all(abs(x.distance / 3**0.5 - 1) < 0.03 for x in words)


def test_circulants_are_found_only_where_they_are():
    def size(code):
        return symmetry.circulant_size(code.to_matrix(), np.asarray(code.sent_positions()))

    codes = bj.tanner(), bj.wifi_code(648, "1/2"), bj.regular(jax.random.key(0), 96, 3, 6)
    assert [*map(size, codes), size(bj.tanner().puncture([3]))] == [31, 27, 1, 1]
    assert {symmetry.first_copy(x, 5) for x in symmetry.copies((1, 3, 7), 5)} == {(0, 2, 6)}


def test_margulis_code_has_its_published_size_and_girth():
    code = bj.margulis()
    assert (code.num_bits, code.num_bits - gf2_rank(dense(code)), bj.girth(code)) == (2640, 1320, 8)
    assert set(dense(code).sum(0)) == {3} and set(dense(code).sum(1)) == {6}
    with pytest.raises(bj.InputError, match="needs a prime"):
        bj.margulis(9)


def test_growth_leads_from_the_cycles_of_margulis_code_to_its_sets_of_twelve_bits():
    code = bj.margulis()
    search, matrix = Search(Trials(code, bj.BP(), 10, has_ties=False)), dense(code)
    search.sightings.update((0, int(bit)) for bit in np.flatnonzero(matrix[:, 0] @ matrix)[1:])
    sets = search.grown(np.random.default_rng(0), 8000)
    kinds = {(len(bits), (matrix[:, bits].sum(1) % 2).sum()) for bits in sets}
    assert {(12, 4), (14, 4)} <= kinds

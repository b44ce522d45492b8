import csv
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from bethejax.codes.triangular import triangulate
from tests.oracles import Transcription, counts, dense, noisy_llrs, shared_file, visiting_order

WIMAX_RATES = {"1/2": 12, "2/3A": 16, "2/3B": 16, "3/4A": 18, "3/4B": 18, "5/6": 20}
DVB_RATES = ["1/4", "1/3", "2/5", "1/2", "3/5", "2/3", "3/4", "4/5", "5/6", "8/9", "9/10"]
SHORT_GROUPS = [9, 15, 18, 20, 27, 30, 33, 35, 37, 40]


def times(n, rate):
    return n * int(rate.split("/")[0]) // int(rate.split("/")[1])


FAMILIES = {
    "wifi": [(n, r, times(n, r)) for n in (648, 1296, 1944) for r in ("1/2", "2/3", "3/4", "5/6")],
    "wimax": [(n, r, n // 24 * k) for n in range(576, 2305, 96) for r, k in WIMAX_RATES.items()],
    "dvb_s2": [(64800, r, times(64800, r)) for r in DVB_RATES]
    + [(16200, r, 360 * k) for r, k in zip(DVB_RATES, SHORT_GROUPS, strict=False)],
    "ccsds": [(n, n // 2) for n in (128, 256, 512)],
    "ar4ja": [(k, r, k) for k in (1024, 4096, 16384) for r in ("1/2", "2/3", "4/5")],
}


def encode_on_the_host(encoder, message):
    """The encoder's own tables, without compiling for each of 200 shapes."""
    word = np.zeros(32 * encoder._dense_masks.shape[1], np.uint8)
    word[np.asarray(encoder.positions)] = message
    packed = np.packbits(word, bitorder="little").view("<u4")
    ones = np.bitwise_count(np.asarray(encoder._dense_masks) & packed).sum(1)
    word[np.asarray(encoder._dense_bits)] = ones % 2
    for targets, sources in (np.asarray(x).T for x in (encoder._early, encoder._inflow)):
        np.bitwise_xor.at(word, targets, word[sources])
    word = word.tolist()
    for target, source in np.asarray(encoder._chain).tolist():
        word[target] ^= word[source]
    return np.array(word[: encoder.num_bits])


def check_systematic(code, dimension):
    encoder, message = (
        bj.Encoder.from_code(code),
        np.random.default_rng(0).integers(0, 2, dimension),
    )
    assert code.dimension == dimension and np.array_equal(encoder.positions, range(dimension))
    word = encode_on_the_host(encoder, message)
    assert (word[:dimension] == message).all() and not (code.to_matrix() @ word % 2).any()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_every_code_has_its_dimension_and_encodes_systematically(family):
    for *arguments, dimension in FAMILIES[family]:
        check_systematic(getattr(bj, f"{family}_code")(*arguments), dimension)


@pytest.mark.parametrize("graph", [1, 2])
@pytest.mark.slow
def test_so_has_5g_at_all_51_lifting_sizes_and_with_no_dense_part(graph):
    sizes = {a << b for a in (2, 3, 5, 7, 9, 11, 13, 15) for b in range(8) if a << b <= 384}
    assert len(sizes) == 51
    for z in sizes:
        k = (
            22 * z
            if graph == 1
            else min(
                x * z for x, most in ((6, 192), (8, 560), (9, 640), (10, 3840)) if x * z <= most
            )
        )
        code = bj.nr_code(k, 3 * k, graph=graph)
        check_systematic(code, k)
        assert not bj.Encoder.from_code(code)._dense_masks.size


def test_the_5g_vectors_bit_for_bit():
    def bits(text, size):
        return np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8))[:size]

    for row in csv.DictReader(
        shared_file("5g_encoder_vectors.csv", "standards").read_text().split()
    ):
        k, n = int(row["k"]), int(row["n"])
        code = bj.nr_code(k, n)
        sent = code.transmit(bj.Encoder.from_code(code).encode(bits(row["message_hex"], k)))
        assert (sent == bits(row["codeword_hex"], n)).all()


def test_two_codes_equal_their_public_files():
    pairs = (bj.wifi_code(648, 5 / 6), "WIFI_540_648"), (bj.ccsds_code(128), "CCSDS_64_128")
    for code, name in pairs:
        assert (dense(code) == dense(bj.load_code(shared_file(f"{name}.alist")))).all()


@pytest.mark.parametrize(
    ("k", "n", "z", "columns", "options"),
    [
        (75, 120, 13, 10, {"rv": 1, "bits_per_symbol": 4}),
        (75, 1500, 13, 10, {"rv": 3, "bits_per_symbol": 6}),
        (698, 878, 32, 22, {"rv": 2, "bits_per_symbol": 2}),
        (698, 900, 32, 22, {"rv": 3, "buffer_size": 1500}),
    ],
)
def test_rate_matching_equals_the_standards_loops(k, n, z, columns, options):
    blocks, graph = (66, 1) if columns == 22 else (50, 2)
    whole = bj.nr_code(k, blocks * z, graph=graph)
    message = np.random.default_rng(0).integers(0, 2, k)
    word = encode_on_the_host(bj.Encoder.from_code(whole), message).tolist()
    d = (word[:k] + [None] * (columns * z - k) + word[k:])[2 * z :]
    size, width = options.get("buffer_size", len(d)), options.get("bits_per_symbol", 1)
    start = (
        {1: [0, 17, 33, 56], 2: [0, 13, 25, 43]}[graph][options["rv"]] * size // (blocks * z) * z
    )
    read = (d[(start + j) % size] for j in itertools.count())
    e, f = list(itertools.islice((x for x in read if x is not None), n)), [None] * n
    for j, i in itertools.product(range(n // width), range(width)):
        f[i + j * width] = e[i * n // width + j]
    code = bj.nr_code(k, n, graph=graph, **options)
    assert code.transmit(encode_on_the_host(bj.Encoder.from_code(code), message)).tolist() == f


def test_receive_adds_repeats_and_is_differentiable_and_unsent_checks_are_gone():
    code = bj.nr_code(20, 400)
    repeats = np.bincount(code.sent_positions(), minlength=code.num_bits)
    assert repeats.max() == 3 and (code.receive(np.ones((2, 400))) == repeats[None]).all()
    assert (jax.grad(lambda x: code.receive(x).sum())(jnp.zeros(400)) == 1).all()
    short = bj.nr_code(512, 1024)
    assert (dense(short).sum(0)[short.punctured] > 1).all() and short.rate == 0.5
    assert short.num_checks == len(triangulate(short.to_matrix()).information) + 128


def test_retransmissions_combine_by_adding():
    code = bj.nr_code(120, 160, rv=[0, 2])
    word = encode_on_the_host(bj.Encoder.from_code(code), np.arange(120) % 2)
    words, keys = np.tile(word, (32, 1)), jax.random.split(jax.random.key(0))
    first, second = (
        code.receive(bj.awgn(key, code.transmit(words, rv), 0.8), rv)
        for key, rv in zip(keys, (0, 2), strict=True)
    )
    alone, both = (
        (bj.decode(bj.BP(), code, x).bits == words).all(1).mean() for x in (first, first + second)
    )
    assert alone < 0.3 and both > 0.9 and code.rate == 120 / 320
    with pytest.raises(bj.InputError, match=r"rv=\[0, 2\]"):
        code.transmit(word, 1)


@pytest.mark.slow
def test_sweep_and_train_match_the_rate_unasked():
    seen = []

    def spy(key, bits, sigma):
        jax.debug.callback(lambda sigma: seen.append(float(sigma)), sigma)
        assert bits.shape == (48,)
        return bj.QAM(16, "5g")(key, bits, sigma)

    spy.bits_per_symbol = 4
    plain, interleaved = (bj.nr_code(24, 48, bits_per_symbol=x) for x in (None, 4))
    runs = [
        bj.sweep(code, bj.BP(), 4.0, channel=channel, max_frames=300, max_steps=5)
        for code, channel in ((plain, bj.QAM(16)), (interleaved, spy))
    ]
    assert counts(runs[0]) == counts(runs[1]) and 0 < runs[0][0].block_errors < 250
    assert_allclose(seen, bj.noise_sigma(4.0, 0.5, 4), rtol=1e-6)
    assert bj.train(bj.BP(weights=0.5), plain, 4.0, steps=2, updates=20).decoder.weights > 0.6


def test_5g_labels_are_the_standards_formula():
    b = 1 - 2 * np.array(list(itertools.product((0, 1), repeat=6)))
    real, imaginary = (b[:, at] * (4 - b[:, at + 2] * (2 - b[:, at + 4])) for at in (0, 1))
    qam = bj.QAM(64, "5g")
    assert_allclose(qam.modulate(b < 0)[:, 0], (real + 1j * imaginary) / 42**0.5, atol=1e-6)
    assert (np.sign(qam.demap(qam.modulate(b < 0), 0.01)) == b).all()


def test_layers_go_by_block_rows_in_order():
    assert (visiting_order(bj.wimax_code(576, "1/2")) == np.arange(288)).all()
    assert (np.diff(visiting_order(bj.ccsds_code(128)) // 16) >= 0).all()
    assert (np.diff(visiting_order(bj.dvb_s2_code(16200, "8/9")) % 5) >= 0).all()
    code = bj.nr_code(24, 48)
    llr = noisy_llrs(code.num_bits, 1.0)
    plain = Transcription(dense(code), llr, 15)
    expected = [plain.bp(order=range(code.num_checks)) for _ in range(2)]
    assert_allclose(bj.unroll(bj.BP(schedule="layered"), code, llr, 2).llr, expected, atol=2e-2)


def test_npz_keeps_rate_matching_and_layers_and_edits_keep_the_order_on_the_air():
    code = bj.nr_code(40, 120, rv=[0, 3], bits_per_symbol=4)
    bj.save_code(code, "nr.npz")
    assert jax.tree.all(jax.tree.map(np.array_equal, bj.load_code("nr.npz"), code))
    with pytest.warns(UserWarning, match="rate matching"):
        bj.save_code(code, "nr.alist")
    sent = np.asarray(code.sent_positions())
    assert np.array_equal(code.puncture([20]).sent_positions(), sent[sent != 20])
    assert np.array_equal(code.shorten([20]).sent_positions(), (sent - (sent > 20))[sent != 20])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bj.wifi_code(600, "1/2"), "648, 1296, 1944"),
        (lambda: bj.wimax_code(576, "2/3"), "2/3A, 2/3B"),
        (lambda: bj.dvb_s2_code(16200, "9/10"), "5/6, 8/9, not"),
        (lambda: bj.ccsds_code(64), "128, 256, 512"),
        (lambda: bj.ar4ja_code(1024, 0.75), "1/2, 2/3, 4/5"),
        (lambda: bj.nr_code(9000, 18000), "1 to 8448"),
        (lambda: bj.nr_code(4000, 20000), "graph=1"),
        (lambda: bj.nr_code(1024, 512), "k comes first"),
        (lambda: bj.nr_code(20, 40, rv=4), "0, 1, 2, 3"),
        (lambda: bj.sweep(bj.nr_code(20, 50), bj.BP(), 1, channel=bj.QAM(16)), "n=52"),
        (lambda: bj.nr_code(20, 40).receive(np.ones(48)), "40 bits on the air"),
    ],
)
def test_a_size_that_does_not_exist_names_those_that_do(build, cause):
    with pytest.raises(bj.InputError, match=cause):
        build()


@pytest.mark.parametrize(("k", "n"), [(3840, 7680), (304, 400), (1016, 1500)])
def test_a_size_at_which_the_crc_decides_the_graph_warns(k, n):
    with pytest.warns(UserWarning, match=f"{k - 16} bits take graph 2.*graph="):
        code = bj.nr_code(k, n)
    assert (code.to_matrix() != bj.nr_code(k, n, graph=1).to_matrix()).nnz == 0


@pytest.mark.slow
def test_shortening_and_puncturing_keep_the_versions_the_interleaver_and_the_labels():
    def run(code):
        return bj.sweep(code, bj.BP(), 7.0, channel=bj.QAM(256), max_frames=200, max_steps=20)

    code, told = bj.nr_code(120, 240), bj.nr_code(120, 240, bits_per_symbol=8)
    assert counts(run(code.shorten([]))) == counts(run(code.puncture([0]))) == counts(run(code))
    bj.save_code(code.shorten([50]).puncture([130]), "changed.npz")
    changed, other = run(bj.load_code("changed.npz")), run(told.shorten([50]).puncture([130]))
    assert changed[0].setting.curve == other[0].setting.curve
    assert "5g" in changed[0].setting.channel

    twice = bj.nr_code(120, 160, rv=[0, 2], bits_per_symbol=4)
    for rv in 0, 2:
        before = np.asarray(twice.sent_positions(rv)).tolist()
        after = twice.puncture([130, 300]).shorten([50]).sent_positions(rv).tolist()
        assert after == [x - (x > 50) for x in before if x not in (50, 130, 300)]

"""Inputs and transformations that could give a plausible wrong answer, or a crash."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bethejax as bj
from bethejax.drivers import exact
from bethejax.machinery.batch import make_batch
from bethejax.networks import Constant
from tests.oracles import LOOPY, TREE, Relaxed, enumerate_words, noisy_llrs

CODE = bj.Code.from_matrix(LOOPY)
LLR = noisy_llrs((4, 12))
PROBABILITIES = np.loadtxt(
    Path(__file__).parents[1] / "faults" / "probabilities.csv", delimiter=","
)


@pytest.mark.parametrize(
    ("values", "what"),
    [
        (PROBABILITIES, "probabilities"),
        (PROBABILITIES < 0.5, "bits"),
        ((PROBABILITIES < 0.5).astype(float), "bits"),
        ((255 * PROBABILITIES).astype(np.uint8), "unsigned bytes"),
        ((255 * PROBABILITIES).round(), "unsigned bytes"),
    ],
)
def test_what_is_no_llr_gets_a_warning_unless_it_is_a_prior(values, what):
    with pytest.warns(UserWarning, match=rf"{what}.*log P\(0\)/P\(1\)") as record:
        bj.decode(bj.BP(), bj.tanner(), values)
    assert len(record) == 1
    make_batch(bj.tanner(), values, syndrome=np.zeros(93))


@pytest.mark.parametrize(
    "decoder",
    [bj.preset("near-ml"), bj.preset("near-ml-short"), bj.OSD(bj.BP(), always=True)],
    ids=["near-ml", "near-ml-short", "always"],
)
def test_osd_can_improve_on_a_valid_but_heavy_word(decoder):
    code = bj.hamming(3)
    result = bj.decode(decoder, code, np.full(7, np.log(19)), syndrome=code.to_matrix().T.toarray())
    assert (result.bits == np.eye(7)).all()


@pytest.mark.slow
def test_forward_derivatives_of_decode_are_those_of_unroll():
    steps = bj.decode(bj.BP(3.0), CODE, LLR[0]).steps

    def early(cap, llr):
        return bj.decode(bj.BP(cap), CODE, llr).llr

    def unrolled(cap, llr):
        return bj.unroll(bj.BP(cap), CODE, llr, int(steps)).llr[-1]

    ours, theirs = (jax.jacfwd(f, (0, 1))(3.0, LLR[0]) for f in (early, unrolled))
    assert np.any(ours[0]) and np.any(ours[1])
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-4), ours, theirs)


@pytest.mark.slow
def test_decode_can_mask_a_loss_and_says_why_it_has_no_gradient():
    def masked(llr):
        return jnp.where(bj.decode(bj.BP(), CODE, llr, 1).is_codeword, (llr**2).sum(1), 0).sum()

    mask = np.asarray(bj.decode(bj.BP(), CODE, LLR, 1).is_codeword)
    assert 0 < mask.sum() < 4
    for gradient in jax.grad(masked), jax.jit(jax.grad(masked)), jax.grad(jax.jit(masked)):
        assert_allclose(gradient(LLR), 2 * LLR * mask[:, None])
    with pytest.raises(bj.InputError, match="unroll"):
        jax.grad(lambda llr: bj.decode(bj.BP(), CODE, llr, 1).llr.sum())(LLR)


@pytest.mark.parametrize(
    "decoder",
    [
        bj.BP(damping=0.99999),
        bj.BP(damping=0.999999),
        Relaxed(1e-5),
        Relaxed(1e-6),
        bj.BL(1e-7),
        bj.BL(optax.exponential_decay(0.1, 1, 0.5)),
    ],
    ids=repr,
)
def test_crawling_is_not_converging(decoder):
    code, llr = bj.Code.from_matrix(TREE), LLR[0, :10] / 3
    assert not bj.fixed_point(decoder, code, llr).converged
    assert np.isnan(bj.log_partition(decoder, code, llr))


def test_a_slow_decoder_converges_to_within_the_tolerance_and_not_before():
    code, llr = bj.Code.from_matrix(TREE), LLR[0, :10] / 3
    point = bj.fixed_point(Relaxed(0.02), code, llr, tolerance=1e-3)
    assert point.converged
    assert_allclose(point.llr, enumerate_words(TREE, llr)[0], atol=1e-2)
    assert np.isnan(bj.covariance(Relaxed(1e-5), code, llr)).all()


@pytest.mark.slow
def test_a_spin_model_is_passed_whole_and_its_parts_alone_warn():
    model = bj.ising({(0, 1): 2.0, (1, 2): -3.0}, [0.3, 0.0, 0.1])
    posterior, word, log_z, covariance = enumerate_words(
        model.code.to_matrix().toarray(), np.array([0.6, 0, 0.2]), check_llr=np.array([4.0, -6])
    )
    fields = bj.fixed_point(bj.BP(), model).fields
    found = [bj.log_partition(bj.BP(), model), bj.exact(model).log_partition]
    found += [-bj.free_energy(model, fields), -bj.lagrangian(model, fields=fields)]
    assert_allclose(found, log_z, atol=1e-4)
    assert_allclose(bj.covariance(bj.BP(), model), covariance, atol=1e-3)
    assert_allclose(bj.unroll(bj.BP(), model, 5).llr[-1], posterior, atol=1e-4)
    assert (bj.decode(bj.OSD(bj.BP(), always=True), model).bits == word).all()
    assert bj.hessian_eigenvalues(model, fields) > 0
    with pytest.warns(UserWarning, match="pass the whole model"):
        bj.exact(model.code, model.llr)
    with pytest.raises(bj.InputError, match="by name"):
        bj.decode(bj.BP(), model, 50)


def test_the_help_of_the_energies_says_that_they_cannot_simply_be_minimised():
    code, llr = bj.Code.from_matrix(TREE), LLR[0, :10] / 3
    bit, edge = bj.fixed_point(bj.BP(), code, llr).fields
    assert bj.lagrangian(code, llr, bj.Fields(bit, edge + 1)) < -enumerate_words(TREE, llr)[2]
    assert "constraints" in bj.free_energy.__doc__ and "saddle" in bj.lagrangian.__doc__


def test_exact_needs_no_more_scratch_for_more_frames():
    def scratch(frames):
        batch = make_batch(bj.hamming(4), noisy_llrs((frames, 15)))
        return (
            exact._exact.lower((Constant((11, True)), bj.Energy()), batch)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert scratch(50_000) - scratch(5000) < 45_000 * 15 * 4 * 10  # ten copies of the LLRs
    llr = noisy_llrs((300, 15))
    assert_allclose(
        bj.exact(bj.hamming(4), llr).llr[-3:], bj.exact(bj.hamming(4), llr[-3:]).llr, atol=1e-5
    )


class Jittery(bj.Decoder):
    """It has a PRNG key among its fields, and one for each frame in its state."""

    key: jax.Array
    scale: float = 0.9

    def init(self, graph):
        return super().init(graph), jnp.broadcast_to(self.key, graph.theta.shape[-1:])

    def step(self, graph, state, index):
        fields, keys = state
        keys = jax.vmap(jax.random.fold_in, (0, None))(keys, 1)
        noise = jax.vmap(jax.random.normal)(keys) * 0.1**index
        u = (self.scale + 0.1 * noise[None]) * graph.check_fields(fields.edge)
        h = graph.theta + graph.sum_at_bits(u)
        return bj.Fields(h, jnp.clip(graph.to_edges(h) - u, -8, 8)), keys

    def fields(self, graph, state):
        return state[0]


@pytest.mark.parametrize(
    "decoder",
    [Jittery(jax.random.key(0)), bj.BL(optimizer=optax.noisy_sgd(0.3, key=0))],
    ids=["own", "bl"],
)
@pytest.mark.slow
def test_prng_keys_may_live_in_a_decoder(decoder):
    result, trace = bj.decode(decoder, CODE, LLR, 10), bj.unroll(decoder, CODE, LLR, 10)
    assert_allclose(result.llr, trace.llr[np.arange(4), result.steps - 1], atol=1e-2)
    (point,) = bj.sweep(CODE, decoder, 6.0, max_frames=200, store="run.csv")
    assert point.block_error_rate < 0.3
    slope = jax.grad(lambda llr: bj.fixed_point(decoder, CODE, llr, 50).llr.sum())(LLR[0] / 5)
    assert np.isfinite(slope).all() == isinstance(decoder, Jittery)  # BL's noise never dies out


@pytest.mark.parametrize(
    "optimizer", [optax.polyak_sgd(0.1), optax.lbfgs()], ids=["polyak", "lbfgs"]
)
@pytest.mark.slow
def test_training_serves_optimisers_that_want_the_loss(optimizer):
    start, code = Jittery(jax.random.key(0), 0.1), bj.hamming(3)
    trained, losses = bj.train(start, code, 3.0, steps=2, updates=8, optimizer=optimizer)
    assert trained.scale > 0.2 and np.isfinite(losses).all()


def test_a_subclass_sets_defaults_without_annotations_and_loses_no_attribute():
    class Wide(bj.CCCP):
        max_llr = 30.0
        inner_steps = 2

    class Sloppy(Relaxed):
        gain = 1.0

        def __post_init__(self):
            object.__setattr__(self, "gain", 2.0)

    assert Wide().inner_steps == 2 and jax.tree.leaves(Wide()) == [30.0]
    with pytest.raises(bj.InputError, match=r"Sloppy.gain"):
        bj.decode(Sloppy(), CODE, LLR)

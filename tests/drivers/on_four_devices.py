"""Run by test_sharding.py, in a process that has four CPU devices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import bethejax as bj
from tests.oracles import Relaxed, noisy_llrs

CODE = bj.gallager(jax.random.key(3), 12, 2, 4)  # of one degree, which compiles fastest
ENCODER, KEY = bj.Encoder.from_code(CODE), jax.random.key(0)
LLR = noisy_llrs((8, 12), 1.3) / 2
FRAMES = PartitionSpec("frames")


def encoding(llr):
    word = ENCODER.encode(llr[:, : ENCODER.dimension] < 0)
    qam = bj.QAM(16)
    return word, ENCODER.extract(word), qam.demap(qam.modulate(word), 0.3)


def at_a_fixed_point(llr):
    point = bj.fixed_point(bj.BP(), CODE, llr)
    return (
        point.fields,
        point.converged,
        bj.free_energy(CODE, llr, point.fields),
        bj.hessian_eigenvalues(CODE, llr, point.fields),
    )


def warm(llr):
    trace = bj.unroll(bj.CCCP(1), CODE, llr, 2, diagnostics=True)
    return trace, bj.decode(
        Relaxed(), CODE, llr, 3, start=trace.fields, data=llr, syndrome=llr[:, :6] < 0
    )


def with_a_potential(llr):
    energy = bj.Energy(check_counting=0.9, potential=bj.MIMO.potential)
    # One key for every frame, so that a device's part draws what the whole does.
    zeros, data = jax.vmap(lambda bits: bj.MIMO(4)(KEY, bits, 0.5))(llr < 0)
    joint = bj.OSD(bj.BL(inner_steps=1, energy=energy), 1, 2)
    return (
        bj.decode(joint, CODE, zeros, 2, data=data).llr,
        bj.reduced_free_energy(CODE, zeros, llr / 9, energy=energy, data=data),
    )


RUNS = {
    "decode": lambda llr: bj.decode(bj.OSD(bj.BL(inner_steps=1), 2, 2), CODE, llr, 3),
    "dither": lambda llr: bj.decode(bj.OSD(Relaxed(), 4, dither=1e-9, tolerance=0.1), CODE, llr, 2),
    "warm": warm,
    "gradient": jax.grad(lambda llr: bj.unroll(bj.BP(), CODE, llr, 2).llr.sum()),
    "fixed_point": at_a_fixed_point,
    "implicit": jax.grad(lambda llr: bj.log_partition(Relaxed(), CODE, llr).sum()),
    "covariance": lambda llr: bj.covariance(Relaxed(), CODE, llr, [0, 3]),
    "exact": lambda llr: bj.exact(CODE, llr),
    "encoder": encoding,
    "energy": with_a_potential,
}


def mesh_of(kind):
    return jax.make_mesh((4,), ("frames",), axis_types=(kind,))


@functools.cache
def on_one_device(name):
    return jax.device_get(RUNS[name](LLR))


def check(function, mesh, expected):
    llr = jax.device_put(LLR, NamedSharding(mesh, FRAMES))
    compiled = jax.jit(function).lower(llr).compile()
    assert "all-gather" not in compiled.as_text()
    same_and_sharded(compiled(llr), expected)


def same_and_sharded(found, expected):
    for leaf, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert [len(shard.data) for shard in leaf.addressable_shards] == [2] * 4
        np.testing.assert_allclose(np.asarray(leaf, float), other, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_under_shard_map_with_its_checks(name):
    mesh = mesh_of(AxisType.Explicit)
    check(
        jax.shard_map(RUNS[name], mesh=mesh, in_specs=FRAMES, out_specs=FRAMES),
        mesh,
        on_one_device(name),
    )


@pytest.mark.parametrize("name", RUNS)
def test_on_sharded_arrays(name):
    mesh, expected = mesh_of(AxisType.Explicit), on_one_device(name)
    with jax.set_mesh(mesh):
        check(RUNS[name], mesh, expected)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_without_jit_on_automatic_axes_and_under_vmap(kind):
    def run(llr):
        return bj.decode(Relaxed(), CODE, llr, 3).llr, bj.unroll(Relaxed(), CODE, llr, 2).llr

    mesh, expected = mesh_of(kind), run(LLR)
    same_and_sharded(run(jax.device_put(LLR, NamedSharding(mesh, FRAMES))), expected)
    check(run, mesh, expected)
    check(jax.vmap(run), mesh, expected)


@pytest.mark.parametrize("channel", [bj.awgn, bj.rayleigh, bj.bsc, bj.bec, bj.QAM(64)])
def test_channels_draw_the_same_noise_when_sharded(channel):
    def run(llr):
        return channel(KEY, llr < 0, 0.3)

    mesh = mesh_of(AxisType.Explicit)
    check(run, mesh, run(LLR))
    by_part = np.concatenate([run(part) for part in np.split(LLR, 4)])
    check(jax.shard_map(run, mesh=mesh, in_specs=FRAMES, out_specs=FRAMES), mesh, by_part)


def test_a_decoders_gradient_adds_up_over_devices():
    def loss(decoder, llr):
        return jnp.tanh(bj.unroll(decoder, CODE, llr, 2).llr).sum()

    def in_parts(decoder, llr):
        specs = {"in_specs": (PartitionSpec(), FRAMES), "out_specs": PartitionSpec()}
        return jax.shard_map(lambda *own: jax.lax.psum(loss(*own), "frames"), mesh=mesh, **specs)(
            decoder, llr
        )

    mesh, decoder = mesh_of(AxisType.Explicit), bj.BP(weights=jnp.ones((2, CODE.num_edges)))
    expected = jax.grad(loss)(decoder, LLR).weights
    with jax.set_mesh(mesh):
        for function in loss, in_parts:
            found = jax.jit(jax.grad(function))(decoder, jax.device_put(LLR, FRAMES)).weights
            np.testing.assert_allclose(found, expected, atol=1e-4)


def test_each_device_may_draw_its_own_codes():
    def run(keys, llr):
        codes = jax.vmap(lambda key: bj.gallager(key, 12, 2, 4))(keys)
        return bj.unroll(bj.BP(schedule="layered"), codes, llr, 2).llr

    mesh, keys = mesh_of(AxisType.Auto), jax.random.split(KEY, 8)
    mapped = jax.shard_map(run, mesh=mesh, in_specs=FRAMES, out_specs=FRAMES)
    check(functools.partial(mapped, keys), mesh, run(keys, LLR))


def test_results_stay_on_the_device_of_a_large_input():
    llr = jax.device_put(noisy_llrs((60_000, 12), 0.5), device := jax.devices()[2])
    result = bj.decode(bj.BP(), CODE, llr, tiling=bj.Tiling(threads=2))
    assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(result))

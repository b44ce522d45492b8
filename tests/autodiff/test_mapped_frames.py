"""Under `vmap`, single frames become one batch, forward and backward."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bethejax as bj
from tests.oracles import noisy_llrs

CODE, LLR = bj.hamming(3), noisy_llrs((13, 7))
DRIVERS = {
    "unroll": lambda llr: bj.unroll(bj.BP(), CODE, llr, 2, tiling=bj.Tiling(engine="xla")).llr,
    "fixed_point": lambda llr: bj.fixed_point(bj.BP(), CODE, llr / 8).llr,
    "lagrangian": lambda llr: bj.lagrangian(CODE, llr, bj.Fields(llr / 2, jnp.ones(12))),
}


@pytest.mark.parametrize(
    "name", ["unroll", "lagrangian", pytest.param("fixed_point", marks=pytest.mark.slow)]
)
def test_mapped_frames_share_a_tile_in_every_order_of_vmap_and_grad(name):
    def loss(llr):
        return jnp.sin(DRIVERS[name](llr)).sum()

    wanted = jax.jit(jax.grad(loss))(LLR)
    for slope in jax.vmap(jax.grad(loss)), jax.grad(lambda x: jax.vmap(loss)(x).sum()):
        lowered = jax.jit(slope).lower(LLR)
        assert "tensor<12x13xf32>" in (text := lowered.as_text())  # (edges, frames)
        assert not re.search("tensor<13x(3x4|4x3)x1xf32>", text)
        np.testing.assert_allclose(lowered.compile()(LLR), wanted, atol=1e-5)


def test_each_mapped_frame_gets_its_own_gradient_by_a_shared_decoder():
    def loss(weights, llr):
        return jnp.sin(bj.unroll(bj.BP(weights=weights), CODE, llr, 2).llr).sum()

    slope, weights = jax.jit(jax.grad(loss)), jnp.array([0.9, 0.8])
    each = jax.vmap(slope, (None, 0))(weights, LLR[:3])
    np.testing.assert_allclose(each, [slope(weights, x) for x in LLR[:3]], atol=1e-5)
    mapped = jax.grad(lambda x: jax.vmap(loss, (None, 0))(x, LLR[:3]).sum())(weights)
    np.testing.assert_allclose(mapped, each.sum(0), atol=1e-5)


@pytest.mark.slow
def test_symbolic_batches_shard_maps_and_double_transposes_work():
    def loss(llr):
        decoder = bj.BP(rule="min-sum", schedule="layered")
        return jnp.sin(bj.unroll(decoder, CODE, llr, 2).llr).sum()

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("frames, 7"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(loss)))(rows)
    np.testing.assert_allclose(exported.call(LLR).sum(), loss(LLR), 1e-5)
    mesh, axis = jax.sharding.Mesh(jax.devices()[:1], "x"), jax.P("x")
    slope = jax.jit(jax.shard_map(jax.grad(loss), mesh=mesh, in_specs=axis, out_specs=axis))(LLR)
    np.testing.assert_allclose(slope, jax.grad(loss)(LLR), atol=1e-5)
    (change,) = jax.linear_transpose(jax.vjp(loss, LLR)[1], 1.0)((LLR,))
    np.testing.assert_allclose(change, (slope * LLR).sum(), 1e-4)

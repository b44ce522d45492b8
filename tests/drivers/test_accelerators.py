"""These lower the programs for other platforms. Nothing here runs on one."""

import jax
import numpy as np
import pytest

import bethejax as bj
from bethejax.drivers.graphs import form_for
from bethejax.drivers.lanes import empty_pool
from bethejax.drivers.tiling import make_plan
from bethejax.sweeps import engine
from bethejax.sweeps.source import make_source


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "decoder", [bj.BP(), bj.CCCP(), bj.OSD(bj.BL())], ids=["bp", "cccp", "bl+osd"]
)
def test_decoders_and_the_sweep_kernel_lower_without_callbacks(platform, decoder, monkeypatch):
    source = make_source(bj.GallagerEnsemble(30, 3, 5), bj.awgn, [1.0])
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    plan = make_plan(None, source.code.num_edges)
    assert plan.lanes == plan.swap >= 1024 and plan.threads == 1

    def everything(llr, numbers, limits):
        queue, _ = engine.draw_queue(
            form_for(decoder, True), plan.chunk, source, llr[0, 0], numbers
        )
        pool = empty_pool(decoder, queue, plan.lanes)
        return jax.tree.leaves(
            (
                engine.run_queue(plan, decoder, source, pool, queue, limits),
                bj.decode(decoder, source.code, llr),
                bj.unroll(decoder, source.code, llr, 3),
            )
        )

    arguments = np.ones((300, 30), np.float32), np.ones(5, np.uint32), np.ones(4, np.int32)
    exported = jax.export.export(jax.jit(everything), platforms=[platform])(*arguments)
    assert (
        exported.platforms == (platform,)
        and "custom_call @xla_ffi_python" not in exported.mlir_module()
    )

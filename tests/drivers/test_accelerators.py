"""These lower the programs for other platforms. Nothing here runs on one."""

import types

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import bethejax as bj
from bethejax.drivers import best_tiling
from bethejax.machinery.hardware import make_plan
from bethejax.machinery.tiles import form_for
from bethejax.sweeps import engine
from bethejax.sweeps.source import make_source
from tests.oracles import PlainBP, noisy_llrs


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "decoder", [bj.BP(), bj.CCCP(), bj.OSD(bj.BL())], ids=["bp", "cccp", "bl+osd"]
)
@pytest.mark.slow
def test_decoders_and_the_sweep_kernel_lower_without_callbacks(platform, decoder, monkeypatch):
    source = make_source(bj.GallagerEnsemble(30, 3, 5), bj.awgn, [1.0])
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    plan = make_plan(None, source.code.num_edges)
    assert plan.lanes == plan.swap >= 1024 and plan.threads == 1

    def everything(llr, numbers, limits):
        queue, _ = engine.draw_queue(
            form_for(decoder, True), plan.chunk, source, llr[0, 0], numbers
        )
        pool = engine.start_pool(plan, decoder, source, queue)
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


def waits(jaxpr, depth=0):
    """How deep each test that the host waits for lies within loops of unknown length."""
    for equation in jaxpr.eqns:
        is_test = equation.primitive.name in ("while", "cond")
        yield from [depth] * is_test
        for inner in jaxprs_in_params(equation.params):
            yield from waits(inner, depth + is_test)


def test_there_a_round_of_four_steps_has_one_test_and_osd_takes_many_frames(monkeypatch):
    code, llr = bj.gallager(jax.random.key(0), 36, 3, 6), np.ones((300, 36), np.float32)
    monkeypatch.setattr(jax, "default_backend", lambda: "cuda")
    traced = jax.jit(lambda llr: bj.decode(PlainBP(), code, llr)).trace(llr)
    assert list(waits(traced.jaxpr.jaxpr)) == [0] and "length=4" in str(traced.jaxpr)
    assert traced.lower(lowering_platforms=("cuda",)).as_text().count("stablehlo.while") == 2

    traced = jax.jit(lambda llr: bj.decode(bj.OSD(PlainBP()), code, llr)).trace(llr)
    assert "tensor<300x3x18xui32>" in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_that_program_gives_the_same_answers_here(monkeypatch):
    code, llr = bj.gallager(jax.random.key(0), 24, 3, 6), noisy_llrs((45, 24), 1.0)
    decoder = bj.OSD(PlainBP(), 2, 3)
    expected = bj.decode(decoder, code, llr, 7)
    monkeypatch.setattr(jax, "default_backend", lambda: "cuda")
    found = bj.decode(decoder, code, llr, 7, tiling=bj.Tiling(lanes=8))
    assert (found.bits == expected.bits).all() and (found.steps == expected.steps).all()
    assert len(set(expected.steps.tolist())) > 4


def test_the_best_tiling_is_the_one_that_the_clock_favours(monkeypatch):
    code, llr, clock = bj.hamming(3), noisy_llrs((512, 7)), [0.0]

    def slow_unless_wide(*given, tiling, **options):
        clock[0] += abs(tiling.lanes - 64) + 1

    assert bj.best_tiling(bj.BP(), code, llr[:4], candidates=[bj.Tiling(2)]) == bj.Tiling(2)
    monkeypatch.setattr(best_tiling, "decode", slow_unless_wide)
    monkeypatch.setattr(best_tiling, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    assert bj.best_tiling(bj.BP(), code, llr) == bj.Tiling(64)

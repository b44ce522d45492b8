"""These lower the programs for other platforms. Nothing here runs on one, and `make accelerators`
compiles them.
"""

import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import bethejax as bj
from bethejax.bethe.potentials import of_one_frame
from bethejax.channels.binary import send
from bethejax.drivers import best_tiling
from bethejax.kernels import written_for
from bethejax.machinery.hardware import make_plan
from bethejax.machinery.reverse_mode import stored_states
from bethejax.machinery.tiles import form_for
from bethejax.sweeps import pools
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
        queue, _ = pools.draw_queue(form_for(decoder, True), plan.chunk, source, llr[0, 0], numbers)
        pool = pools.start_pool(plan, decoder, source, queue)
        return jax.tree.leaves(
            (
                pools.run_queue(plan, decoder, source, pool, queue, limits),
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


@pytest.mark.parametrize("words", ["cuda", "tpu", "tpu sloppy"])
@pytest.mark.slow
def test_the_programs_for_other_platforms_give_the_same_answers_here(words):
    command = [sys.executable, "-m", "tests.drivers.as_accelerator", *words.split()]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])


def test_lanes_that_all_swap_at_once_in_bursts_give_the_same_answers():
    code, llr = bj.gallager(jax.random.key(0), 24, 3, 6), noisy_llrs((45, 24), 1.0)
    decoder = bj.OSD(PlainBP(), 2, 3)
    expected = bj.decode(decoder, code, llr, 7)
    found = bj.decode(
        decoder, code, llr, 7, tiling=bj.Tiling(lanes=8, swap=8, burst=4, engine="xla")
    )
    assert (found.bits == expected.bits).all() and (found.steps == expected.steps).all()
    assert len(set(expected.steps.tolist())) > 4


def test_tiles_stay_on_a_tpus_chip_and_long_gradients_fit_in_memory():
    with written_for("tpu"):
        assert make_plan(None, 3024).lanes == 1024
    for platform in "tpu", "cuda":
        with written_for(platform):
            for edges, steps in (3024, 10**4), (226_799, 50), (10**7, 20):
                lanes = make_plan(None, edges, stored_states=stored_states(bj.BP(), steps)).lanes
                assert 2**30 < lanes * edges * (64 + 8 * stored_states(bj.BP(), steps)) <= 2**32


def test_a_tpu_refuses_float64(float64):
    with written_for("tpu"), pytest.raises(bj.InputError, match="no float64"):
        bj.decode(bj.BP(), bj.hamming(3), np.full(7, -2.0))


def test_there_the_products_in_a_users_potential_and_channel_keep_their_digits():
    matrix = np.eye(7, dtype=np.float32)
    energy, keys = bj.Energy(potential=lambda m, _: m @ m), jax.random.split(jax.random.key(0), 2)
    with written_for("tpu"):
        potential = jax.make_jaxpr(of_one_frame(energy))(matrix[0], None)
        channel = jax.make_jaxpr(lambda x: send(lambda _, x, __: x @ matrix, keys, x, 1))(
            matrix[:2]
        )
    assert "HIGHEST" in str(potential) and "HIGHEST" in str(channel)


def test_the_best_tiling_is_the_one_that_the_clock_favours(monkeypatch):
    code, llr, clock = bj.hamming(3), noisy_llrs((512, 7)), [0.0]

    def slow_unless_wide(*given, tiling, **options):
        clock[0] += abs(tiling.lanes - 64) + 1

    assert bj.best_tiling(bj.BP(), code, llr[:4], candidates=[bj.Tiling(2)]) == bj.Tiling(2)
    monkeypatch.setattr(best_tiling, "decode", slow_unless_wide)
    monkeypatch.setattr(best_tiling, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    assert bj.best_tiling(bj.BP(), code, llr) == bj.Tiling(64)


def test_linear_algebra_follows_the_chosen_device_and_not_the_machines_first(monkeypatch):
    def program():
        send = jax.vmap(lambda key: bj.MIMO(4, detector="mmse")(key, np.zeros(8), 0.5)[0])
        return str(jax.make_jaxpr(send)(jax.random.split(jax.random.key(0), 3)))

    monkeypatch.setattr(jax, "default_backend", lambda: "cuda")
    assert "custom_vmap" not in program()
    with jax.default_device(jax.devices("cpu")[0]):
        assert "custom_vmap" in program()

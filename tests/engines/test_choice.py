"""Which engine runs, and what the native one must keep working."""

import os
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bethejax as bj
from bethejax.pytree import replace
from tests.engines.fuzzing import NATIVE, XLA, assert_alike
from tests.oracles import Relaxed, noisy_llrs

CODE = bj.gallager(jax.random.key(0), 24, 3, 6)
LLR = noisy_llrs((40, 24))
INTEGERS = bj.IntegerMinSum()


class Changed(bj.Decoder):
    change: object = bj.static()

    def step(self, graph, state, index):
        return state._replace(bit=self.change(state.bit))


@pytest.mark.parametrize(
    ("decoder", "reason"),
    [
        (Changed(lambda h: h[::-1]), "`rev` across"),
        (Changed(lambda h: jnp.roll(h, 1, 0)), "across"),
        (Changed(lambda h: h - h.mean(1, keepdims=True)), "across"),
        (Changed(lambda h: h.at[0].set(0)), "across"),
        (Changed(lambda h: h.reshape(12, 2, -1)[:, ::-1].reshape(h.shape)), "across"),
        (Changed(lambda h: (h[None] * h[:, None]).sum(0)), "pairs up"),
        (Changed(jnp.sin), "`sin`"),
        (Changed(lambda h: h.astype(jnp.bfloat16).astype(h.dtype)), "bfloat16"),
        (Changed(lambda h: jax.debug.print("") or h), "side effects"),
        (Changed(lambda h: h + h.argmin(0)[None]), "`argmin` across"),
        (bj.BP(rule=lambda h: h - h.mean(1, keepdims=True)), "across"),
    ],
)
def test_what_cannot_be_translated_is_refused_with_its_reason(decoder, reason):
    verdict = bj.explain(decoder, CODE)
    assert verdict.startswith("The XLA engine runs") and reason in verdict


class Careless(bj.Decoder):
    def step(self, graph, state, index):
        return bj.Fields(*graph.sweep_layers(lambda _, h, u: (h, u + h.sum(0)[None]), *state))

    def fields(self, graph, state):
        return bj.Fields(graph.sum_at_bits(state.edge), state.edge)

    def needs(self):
        return bj.Needs(layers=True)


def test_spare_slots_and_long_sorts_are_left_to_xla():
    uneven = bj.Code.from_matrix([[1, 1, 1, 0, 0], [0, 0, 0, 1, 1], [1, 0, 0, 1, 0]])
    assert "slots that a short check lacks" in bj.explain(Careless(), uneven)
    assert "native engine runs" in bj.explain(Careless(), CODE)
    assert "long axis" in bj.explain(bj.BP(rule=lambda h: jnp.sort(h, 0)), bj.hamming(7))


def test_the_translator_leaks_no_tracer():
    with jax.checking_leaks():
        decoder = bj.BP(rule="min-sum", weights=[0.5, 0.75], schedule="layered")
        assert "native engine runs" in bj.explain(decoder, CODE)


def test_whole_powers_are_exact():
    llr = 2 * np.arange(-12, 12, dtype="f")
    decoder = Changed(lambda h: h**2.0 + 2.0 ** jnp.round(h))
    wanted = 2 * ((llr / 2) ** 2 + 2 ** (llr / 2))
    np.testing.assert_array_equal(bj.decode(decoder, CODE, llr, 1, tiling=NATIVE).llr, wanted)


def test_xla_takes_over_unless_the_native_engine_was_demanded(monkeypatch):
    decoder = Changed(jnp.sin)
    np.testing.assert_allclose(bj.decode(decoder, CODE, LLR, 1).llr, 2 * np.sin(LLR / 2), atol=1e-6)
    with pytest.raises(bj.InputError, match="`sin`"):
        bj.decode(decoder, CODE, LLR, 1, tiling=NATIVE)
    with pytest.raises(bj.InputError, match="`sin`"):
        bj.unroll(decoder, CODE, LLR, 1, tiling=NATIVE)
    with pytest.raises(bj.InputError, match="`sin`"):
        bj.fixed_point(decoder, CODE, LLR, 1, tiling=NATIVE)
    with pytest.raises(bj.InputError, match="`sin`"):
        bj.sweep(CODE, decoder, 1.0, tiling=NATIVE)
    with pytest.raises(bj.InputError, match="no argument 'steps'"):
        bj.explain(decoder, CODE, steps=3)
    with pytest.raises(bj.InputError, match="'native' or 'xla'"):
        bj.Tiling(engine="llvm")

    monkeypatch.setenv("BETHEJAX_ENGINE", "xla")
    assert bj.explain(INTEGERS, CODE).startswith("The XLA engine runs")
    assert bj.explain(INTEGERS, CODE, tiling=NATIVE).startswith("The native engine runs")
    monkeypatch.setenv("BETHEJAX_ENGINE", "fast")
    with pytest.raises(bj.InputError, match="BETHEJAX_ENGINE"):
        bj.decode(INTEGERS, CODE, LLR)


@pytest.mark.slow
def test_llvm_loads_late_and_may_be_missing():
    script = """
import sys, bethejax as bj
code = bj.hamming(3)
assert "llvmlite" not in sys.modules
sys.modules["llvmlite"] = None
assert "llvmlite does not load" in bj.explain(bj.BP(), code)
assert bj.decode(bj.BP(), code, [3.0, -1, 3, 3, 3, 3, 3]).is_codeword
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_transformations_keep_the_native_engine_and_its_answers():
    def run(llr, decoder=INTEGERS):
        return bj.decode(decoder, CODE, llr, tiling=NATIVE)

    wanted = bj.decode(INTEGERS, CODE, LLR, tiling=XLA)
    assert_alike(run(LLR), wanted, True)
    assert_alike(jax.vmap(run)(LLR), wanted, True)
    assert_alike(jax.lax.map(run, LLR), wanted, True)
    assert_alike(jax.tree.map(lambda *x: np.stack(x), *map(run, LLR)), wanted, True)
    scaled = jax.vmap(lambda x: run(LLR, bj.IntegerMinSum(x)))(jnp.array([0.5, 0.75]))
    assert_alike(jax.tree.map(lambda x: x[1], scaled), wanted, True)


@pytest.mark.slow
def test_exported_programs_and_forward_derivatives_fall_back_on_xla():
    def run(llr, tiling=None):
        return bj.decode(Relaxed(), CODE, llr, 3, tiling=tiling).llr

    exported = jax.export.export(jax.jit(run))(LLR)
    assert "bethejax_" not in exported.mlir_module()
    assert "bethejax_" in jax.jit(run).lower(LLR).as_text()
    np.testing.assert_allclose(exported.call(LLR), run(LLR), atol=1e-4)
    slopes = [jax.jvp(lambda x, t=t: run(x, t), (LLR,), (LLR,))[1] for t in (NATIVE, XLA)]
    np.testing.assert_array_equal(*slopes)


def test_threads_share_the_frames_and_a_late_nan_is_still_reported():
    llr = noisy_llrs((16_000, 24))
    results = [bj.decode(INTEGERS, CODE, llr, tiling=bj.Tiling(threads=x)) for x in (1, 3)]
    assert_alike(*results, True)
    tiny = bj.decode(
        Changed(lambda h: h * abs(h * 1e-30) * 1e-11), CODE, llr, 1, tiling=bj.Tiling(threads=3)
    )
    assert not np.asarray(tiny.llr).any()  # Each thread flushes denormals, as XLA's do.
    llr[9_999, 5] = np.nan
    with pytest.raises(bj.InputError, match=r"NaN at index \(9999, 5\)"):
        bj.decode(INTEGERS, CODE, llr, tiling=bj.Tiling(threads=1))


def test_lone_frames_keep_their_checks_and_their_settings():
    frames = np.float32([[3, -1, 3, 3, 3, 3, 3], [40, -17, 40, 40, 40, 40, 40]])
    code = bj.hamming(3)
    for own in bj.BP(rule="min-sum", weights=1.0), bj.BP(rule="min-sum", weights=0.5):
        wanted = bj.decode(own, code, frames, 2)
        for at, frame in enumerate(frames):
            assert_alike(
                bj.decode(own, code, frame, 2), jax.tree.map(lambda x, at=at: x[at], wanted), True
            )
    with pytest.raises(bj.InputError, match="NaN"):
        bj.decode(own, code, frames[0] * np.nan, 2)
    with pytest.warns(UserWarning, match="looks like bits"):
        bj.decode(own, code, np.float32(frames[0] < 0), 2)


def test_indices_out_of_range_never_reach_a_kernel():
    decode = jax.jit(lambda code: bj.decode(INTEGERS, code, LLR, 3, tiling=NATIVE))
    for wrong in 2**31 - 1, -(2**31), 10**8, 24:
        layout = jax.tree.map(lambda x, wrong=wrong: x.at[::2].set(wrong), CODE.layout)
        broken = replace(CODE, layout=layout)
        assert (decode(broken).steps <= 3).all()
        assert (bj.decode(INTEGERS, broken, LLR, 3).steps <= 3).all()


def test_ctrl_c_ends_a_kernel_that_would_run_for_minutes():
    syndrome = np.arange(CODE.num_checks) == 0  # The checks of Gallager's matrix forbid it.

    def run(steps):
        return bj.decode(INTEGERS, CODE, LLR, steps, syndrome=syndrome, tiling=NATIVE)

    assert (run(2).steps == 2).all()
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        run(2**31 - 1)
        time.sleep(5)
    assert (run(3).steps == 3).all()

"""Run by test_accelerators.py: the programs for a GPU or a TPU, on this CPU.

For the TPU, float32 also gets the worst errors that JAX's table of accuracies gives a v5e.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

import bethejax as bj
from bethejax.cli import doctor
from tests.oracles import Relaxed, noisy_llrs


def with_error(primitive, operation, ulps):
    def lowering(context, *operands, **_):
        (result,) = context.avals_out
        spread = mlir.lower_fun(lambda *x: [jnp.broadcast_to(y, result.shape) for y in x])
        value = operation(*spread(context.replace(avals_out=[result] * len(operands)), *operands))
        if result.dtype != np.float32:
            return [value]
        spoil = mlir.lower_fun(lambda x: [x * (1 + ulps * 2**-24)])
        return spoil(context.replace(avals_in=[result]), value)

    mlir.register_lowering(primitive, lowering, platform="cpu")


def on_cpu(function):
    with jax.default_device(jax.devices("cpu")[0]):
        return function()


def with_sloppy_arithmetic():
    with_error(lax.div_p, stablehlo.divide, 198)
    with_error(lax.exp_p, stablehlo.exponential, 116)
    with_error(lax.log_p, stablehlo.log, 4030)
    for check in doctor.checks()[:9]:
        assert check.gap() <= check.tolerance, check.name


def with_this_cpus_arithmetic():
    for check in doctor.checks():
        assert check.gap() <= check.tolerance, check.name

    code = bj.gallager(jax.random.key(0), 24, 3, 6)
    decoders = {
        "int": bj.IntegerMinSum(),
        "own": Relaxed(),
        "osd": bj.OSD(bj.BP(rule="min-sum"), 4, 3, tolerance=1e-3),
    }

    def counts():
        tiling = bj.Tiling(16, chunk=40)
        points = bj.sweep(code, decoders, 1.0, max_frames=300, max_steps=7, tiling=tiling)
        return [(x.setting, x.frames, x.block_errors, x.bit_errors, x.ml_errors) for x in points]

    assert counts() == on_cpu(counts) and counts()[0][2] > 20

    def second_run():  # Only some frames enter the lanes, and the last tile is not full.
        llr = noisy_llrs((45, 24), 0.8) * np.where(np.arange(45) % 3, 1, 30)[:, None].astype("f4")
        result = bj.decode(bj.BP(), code, llr, 7, tiling=bj.Tiling(8))
        return result.bits.tolist(), result.steps.tolist()

    assert second_run() == on_cpu(second_run)


if __name__ == "__main__":
    jax.default_backend = lambda: sys.argv[1]
    with_sloppy_arithmetic() if sys.argv[2:] == ["sloppy"] else with_this_cpus_arithmetic()

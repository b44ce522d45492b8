"""Run the native engine where it can, and XLA's elsewhere. LLVM loads only once it is needed."""

import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax import interrupts
from bethejax.aliases import PyTree
from bethejax.engines.decoding import Decoded, Decoding, attempt
from bethejax.engines.native.expressions import UntranslatableError
from bethejax.engines.xla.loop import decode_flat, xla_loop
from bethejax.errors import InputError
from bethejax.kernels import devices
from bethejax.machinery import Batch, compiled, make_plan
from bethejax.machinery.hardware import check_engine
from bethejax.machinery.resting import UntilRest
from bethejax.machinery.runs import Attempt, Driver, on_either_arithmetic, wrapper
from bethejax.machinery.threads import count_threads, in_threads
from bethejax.machinery.with_factors import WiredDecoder
from bethejax.pytree import Frozen, is_traced, replace, static

# A native thread pays for itself from this many edges on. So many updates of edges may take long.
_EDGES_FOR_A_THREAD, _LONG_WORK = 2**18, 2**26


class Refusal(Frozen):
    """Why the native engine does not run. It has no arrays, so `jit` remembers it."""

    reason: str = static()

    @classmethod
    def after(cls, error: Exception) -> "Refusal":
        """If the fault is the decoder's, the XLA engine will meet it too, and raise it."""
        if isinstance(error, UntranslatableError):
            return cls(str(error))
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        return cls(f"the translation failed with {cause}")


def with_engine(run: Decoding, batch: Batch) -> tuple[Decoding, Batch]:
    """Add the native engine's plan to the run, unless it is clear already that XLA must run."""
    plan = _plan(run, batch)
    return _refused(run, plan) if isinstance(plan, Refusal) else replace(run, native=plan), batch


def _plan(run: Decoding, batch: Batch) -> Any:
    if (usual := os.environ.get("BETHEJAX_ENGINE") or None) is not None:
        check_engine("BETHEJAX_ENGINE", usual)
    if ((run.tiling and run.tiling.engine) or usual) == "xla":
        return Refusal("it was asked for")
    if not devices.is_cpu():
        return Refusal("the device is no CPU")
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return Refusal("`jit` is turned off")
    if isinstance(run.decoder, WiredDecoder | UntilRest):
        return Refusal("the model has factors, or is run until it rests")
    try:
        from bethejax.engines.native import planning
    except (ImportError, OSError) as error:
        return Refusal(f"llvmlite does not load: {error}")
    try:
        return planning.make_plan(run.decoder, batch)
    except Exception as error:
        return Refusal.after(error)


def _refused(run: Decoding, refusal: Refusal) -> Decoding:
    if run.tiling and run.tiling.engine == "native":
        raise InputError(f"the native engine cannot run, because {refusal.reason}")
    return replace(run, native=None)


def loop(run: Decoding, batch: Batch) -> Attempt:
    """Decode a batch on the engine that can."""
    if run.native is None:
        return xla_loop(run, batch)
    found = native_loop(run, batch)
    return xla_loop(_refused(run, found), batch) if isinstance(found, Refusal) else found


@compiled
def native_loop(run: Decoding, batch: Batch) -> Attempt | Refusal:
    try:
        return _call_kernel(run, batch)
    except Exception as error:
        return Refusal.after(error)


@on_either_arithmetic
def _call_kernel(run: Decoding, batch: Batch) -> Attempt:
    from bethejax.engines.native import calls

    def portable(run: Decoding, batch: Batch) -> list[Array]:
        result = decode_flat(run, batch)
        return [*jax.tree.leaves(result), jnp.ones_like(result.is_codeword)]

    worthwhile = max(len(batch.llr) * batch.num_edges // _EDGES_FOR_A_THREAD, 1)
    threads = min(make_plan(run.tiling, batch.num_edges).threads, worthwhile)
    *report, has_nan = calls.decode(run, batch, threads, portable)
    others = replace(batch, llr=batch.llr[:, :0]).is_valid()
    return attempt(run, batch, Decoded(*report), (has_nan | ~others).any())


def _settled(run: Decoding, batch: Batch) -> Decoding | Refusal:
    """Trace the loop without running it. The call that follows finds that trace."""
    found = native_loop.eval_shape(run, batch)  # type: ignore[attr-defined]
    return found if isinstance(found, Refusal) else run


@wrapper
def on_all_cores(driver: Driver, run: Decoding, batch: Batch) -> PyTree:
    """A kernel starts its own threads, also under `jit`. The XLA engine gets Python's."""
    if run.native is not None and count_threads(run, batch) > 1:
        found = _settled(run, batch)
        run = _refused(run, found) if isinstance(found, Refusal) else run
    if run.native is None:
        return in_threads(driver)(run, batch)
    work = math.prod(batch.shape) * batch.num_edges
    if is_traced(run.max_steps) or work * run.max_steps < _LONG_WORK or is_traced((run, batch)):
        return driver(run, batch)
    with interrupts.ticket() as ticket:
        run = replace(run, native=replace(run.native, ticket=np.int32(ticket)))
        return jax.block_until_ready(driver(run, batch))


def explanation(run: Decoding, batch: Batch) -> str:
    found = plan = _plan(run, batch)
    if not isinstance(plan, Refusal):
        found = _settled(replace(run, native=plan), batch)
    if isinstance(found, Refusal):
        is_forced = run.tiling and run.tiling.engine == "native"
        verdict = "The native engine cannot run" if is_forced else "The XLA engine runs"
        return f"{verdict}, because {found.reason}."
    lanes = plan.describe(batch.code, max(math.prod(batch.shape), 1))
    return (
        f"The native engine runs, with vectors of {8 * plan.processor.vector_bytes} bits. {lanes}"
    )

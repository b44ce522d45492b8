"""Compile a function of a batch."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from bethejax.aliases import PyTree
from bethejax.kernels import devices, moves
from bethejax.kernels.linear_algebra import unbatched
from bethejax.machinery.batch import Batch, cast, flatten, unflatten
from bethejax.machinery.runs import Driver, wrapper
from bethejax.pytree import is_traced
from bethejax.sharding import vary_like

# With fewer LLRs than this, a call's time is mostly overhead, and NumPy is done before JAX starts.
FEW_LLRS = 2**14
# Fewer frames than this fill one tile at most, which our threads cannot share.
_FRAMES_FOR_THREADS = 128


def compiled(function: Driver) -> Driver:
    """`jit` for a `function(settings, batch, *more)` that expects a single axis of frames.

    The caller may give any batch shape. The arrays in `more` and in the result start with it too.
    The real numbers in `settings` get the precision of the LLRs.
    """

    @jax.jit
    @unbatched
    @functools.wraps(function)
    def wrapped(settings: PyTree, batch: Batch, *more: PyTree) -> PyTree:
        shape = batch.shape
        settings, batch, more = cast(settings, batch.llr.dtype), batch.flat(), flatten(more, shape)
        if 0 not in shape:
            return unflatten(function(settings, batch, *more), shape)

        def one_frame(rows: Array) -> Array:  # It stands in for none, to give the results' shapes.
            return vary_like(jnp.zeros((1, *rows.shape[1:]), rows.dtype), rows)

        result = function(settings, batch.map(one_frame), *jax.tree.map(one_frame, more))
        return unflatten(moves.part(result, slice(0)), shape)

    return wrapped


@wrapper
def on_wide_vectors(function: Driver, settings: PyTree, batch: Batch) -> PyTree:
    """Apply `widened` to a `compiled` function whenever the batch is large."""
    if batch.llr.size <= FEW_LLRS or is_traced((settings, batch)):
        return function(settings, batch)
    return widened(function, (), math.prod(batch.shape) < _FRAMES_FOR_THREADS)(settings, batch)


def widened(jitted: Driver, static_argnums: int | tuple[int, ...], splits: bool = False) -> Driver:
    """The same function, compiled for a CPU's widest vectors. Left alone, XLA stops at 256 bits.

    XLA also `splits` each large kernel among the cores. Where we run a thread on each core, that
    only makes the threads wait for each other. Only a whole program can have compiler options, so
    under a caller's `jit` nothing changes.
    """
    is_possible = devices.is_cpu() and not is_staged()
    return _wide(jitted, static_argnums, splits) if is_possible else jitted


def is_staged() -> bool:
    """Whether a caller's `jit` would record a call, as it does even with concrete arguments."""
    return is_traced(jax.device_put(0))


@functools.cache
def _wide(jitted: Driver, static_argnums: int | tuple[int, ...], splits: bool) -> Driver:
    options: dict[str, int | str] = {"xla_cpu_prefer_vector_width": 512}
    if not splits:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return jax.jit(jitted, static_argnums=static_argnums, compiler_options=options)

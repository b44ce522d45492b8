"""A short way through `decode`, for a caller who brings one frame after another.

Checking the arguments and passing the wrappers takes many times as long as a native kernel needs
for a frame. So we remember the outcome for a decoder and a code, and look at the LLRs alone. A
frame that any wrapper would care about takes the usual way.
"""

import functools
import os
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bethejax.cap import screening
from bethejax.codes import Code
from bethejax.decoders import Decoder
from bethejax.engines.choice import Refusal, native_loop, with_engine
from bethejax.engines.decoding import Decoded, Decoding
from bethejax.machinery import Batch, Tiling

_MOST_REMEMBERED = 32
_MOST_WORK = 2**28  # in updates of edges. Ctrl-C cannot cut such a call short.
_SCALARS = float, int, bool


class _Call(NamedTuple):
    """The loop, as a function of the LLRs and of a flat list of all its other arrays."""

    loop: Callable[..., list[Array]]
    arrays: list[Array]
    cap: float | None
    settings: list[Any]  # They must live for as long as their identities are a key.


_CALLS = weakref.WeakKeyDictionary[Code, dict[Hashable, _Call | None]]()


def decode_lone(
    decoder: Decoder, code: Any, llr: Any, max_steps: int, tiling: Tiling | None
) -> Decoded | None:
    """What `decode` would return, or None if it has to find out itself."""
    if type(code) is not Code or type(max_steps) is not int or not isinstance(decoder, Decoder):
        return None
    if tiling is not None and type(tiling) is not Tiling:
        return None
    is_plain = type(llr) is np.ndarray or _is_free(llr)
    if not is_plain or llr.dtype != np.float32 or llr.shape[-1:] != (llr.size,):
        return None
    if (call := _remembered(decoder, code, llr, max_steps, tiling)) is None:
        return None
    row = np.asarray(llr)
    if not row.min() < 0:  # It has a NaN, or may be no LLRs at all.
        return None
    if call.cap is not None and not screening.is_ordinary(row, call.cap, code.layout):
        return None
    results = call.loop(llr, *call.arrays)
    if not results or isinstance(results[0], jax.core.Tracer):
        return None
    result = Decoded(*results)
    # To read the steps is to wait for the kernel, after which the caller may refill the array.
    is_stuck = np.asarray(result.steps).item() >= max_steps
    return None if is_stuck and call.cap is not None else result


def _is_free(array: object) -> bool:
    """Whether this is a concrete JAX array that nobody has placed on a device."""
    return (
        isinstance(array, Array) and not isinstance(array, jax.core.Tracer) and not array.committed
    )


def _remembered(
    decoder: Decoder, code: Code, llr: Array, max_steps: int, tiling: Tiling | None
) -> _Call | None:
    settings, kind = jax.tree.flatten(decoder)
    values = [repr(x) if type(x) in _SCALARS else _is_free(x) and id(x) for x in settings]
    if False in values:  # A NumPy array may have been edited since.
        return None
    switches = os.environ.get("BETHEJAX_ENGINE"), jax.enable_x64.value, jax.default_device.value
    key = kind, *values, llr.shape, max_steps, tiling, switches, jax.config.jax_disable_jit  # type: ignore[attr-defined]
    known = _CALLS.setdefault(code, {})
    try:
        return known[key]
    except KeyError:
        if len(known) >= _MOST_REMEMBERED:
            known.clear()
    return known.setdefault(key, _prepared(decoder, Batch(code, llr), max_steps, tiling, settings))


def _prepared(
    decoder: Decoder, batch: Batch, max_steps: int, tiling: Tiling | None, settings: list[Any]
) -> _Call | None:
    code = batch.code
    if not all(map(_is_free, jax.tree.leaves(code))) or batch.llr.size != code.num_bits:
        return None
    if code.batch_shape or code.has_couplings or not 0 < max_steps * code.num_edges <= _MOST_WORK:
        return None
    run, batch = with_engine(*Decoding.checked(decoder, batch, tiling, max_steps))
    if run.native is None:
        return None
    arrays, structure = jax.tree.flatten((batch.code, run))
    with jax.core.eval_context():
        arrays, cap = jax.device_put(arrays), decoder.needs().max_llr
        return _Call(_flat_loop(structure), arrays, None if cap is None else float(cap), settings)


@functools.lru_cache(_MOST_REMEMBERED)
def _flat_loop(structure: Any) -> Callable[..., list[Array]]:
    def lone_loop(llr: Array, *arrays: Array) -> list[Array]:
        code, run = structure.unflatten(arrays)
        found = native_loop(run, Batch(code, llr))
        return [] if isinstance(found, Refusal) else jax.tree.leaves(found.result)

    return jax.jit(lone_loop)

"""Hashes that keep the counts of different settings apart."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bethejax.decoders.contract import Decoder
from bethejax.drivers import tiles
from bethejax.drivers.batch import Batch, cast
from bethejax.pytree import Frozen
from bethejax.simulation.results import Setting
from bethejax.simulation.source import Source


def digest(*parts: Any) -> str:
    """It starts with a letter, so that no spreadsheet takes it for a number."""
    return "h" + hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def row_key(setting: Setting, seed: int) -> str:
    return digest(setting.curve, setting.axis, f"{setting.level:.10g}", seed)


def channel_name(source: Source) -> str:
    channel = source.channel
    return getattr(
        channel, "__name__", repr(channel) if _is_ours(channel) else type(channel).__name__
    )


def source_hash(source: Source) -> str:
    code: Any = source.ensemble
    if code is None:
        matrix = source.code.to_matrix().sorted_indices()
        arrays = matrix.indptr, matrix.indices, source.code.punctured
        code = matrix.shape, [_array(array, "<i8") for array in arrays]
    channel = channel_name(source)
    if not _is_ours(source.channel):
        bits = jnp.zeros(source.code.num_bits - len(source.code.punctured), jnp.int32)
        channel = _program(source.channel, jax.random.key(0), bits, np.float32(1))
    return digest(code, channel, source.sends_zeros, source.counted is not None)


def decoder_hash(decoder: Decoder, source: Source) -> str:
    has_foreign_code = False

    def describe(value: Any) -> Any:
        nonlocal has_foreign_code
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float | np.ndarray | np.generic | jax.Array):
            return _array(value, "<f4")
        has_foreign_code |= not _is_ours(value)
        if not isinstance(value, Frozen):
            return [describe(leaf) for leaf in jax.tree.leaves(value) if leaf is not value]
        settings = {name: describe(getattr(value, name)) for name in sorted(value._names())}
        return type(value).__name__, {name: x for name, x in settings.items() if x is not None}

    def one_step(decoder: Decoder, batch: Batch, index: jax.Array) -> Any:
        graph = tiles.frames_last(tiles.to_rows(batch, tiles.needs_of(decoder)))._with(_max_steps=1)
        decoder = cast(decoder, jnp.float32)
        state = decoder.step(graph, decoder.init(graph), index)
        return state, decoder.fields(graph, state)

    description = describe(decoder)
    if not has_foreign_code:
        return digest(description)
    batch = Batch(source.code, jnp.zeros((1, source.code.num_bits), jnp.float32))
    return digest(description, _program(one_step, decoder, batch, np.zeros(1, np.int32)))


def _is_ours(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).startswith("bethejax.")


def _array(values: Any, dtype: str) -> Any:
    return np.shape(values), hashlib.sha256(np.asarray(values, dtype).tobytes()).hexdigest()


def _program(function: Any, *arguments: Any) -> str:
    """A user's code is known by what it computes: a name would miss an edit or a closure."""
    return jax.jit(lambda *values: function(*values)).lower(*arguments).as_text()

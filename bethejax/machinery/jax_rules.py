"""`decode` under `vmap`, where it keeps stopping early, and under autodiff."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from bethejax.cap import guard
from bethejax.cap.guard import Decoded
from bethejax.decoders.contract import Decoder
from bethejax.errors import InputError
from bethejax.machinery.batch import Batch
from bethejax.machinery.hardware import Tiling
from bethejax.pytree import moving_leaves, replace, with_leaves


@functools.cache
def transformable(use_odds: bool | None, tiling: Tiling | None) -> Callable[..., Decoded]:
    """`guard.run`, as a function of (decoder, batch, max_steps) that JAX may trace."""
    mappable = jax.custom_batching.custom_vmap(functools.partial(guard.run, use_odds, tiling))
    mappable.def_vmap(functools.partial(_run_mapped, mappable))

    @jax.custom_jvp
    def run(decoder: Decoder, batch: Batch, max_steps: Array) -> Decoded:
        return mappable(decoder, batch, max_steps)

    def run_jvp(primals: Any, tangents: Any) -> tuple[Decoded, Decoded]:
        result = run(*primals)
        leaves, structure = jax.tree.flatten(primals)
        moving = moving_leaves(tangents)

        def derivative(*values: Array) -> Array:
            point = jax.tree.unflatten(structure, values[: len(leaves)])

            # Odds hold the cap still and overflow in their derivatives, so this takes fields.
            def llr(*moved: Array) -> Array:
                inputs = with_leaves(point, dict(zip(moving, moved, strict=True)))
                return guard.run(False, tiling, *inputs).llr

            return jax.jvp(llr, tuple(values[at] for at in moving), values[len(leaves) :])[1]

        change = _forward_only.bind(result.llr, *leaves, *moving.values(), function=derivative)
        still = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.dtypes.float0), result)
        return result, replace(still, llr=change)

    run.defjvp(run_jvp, symbolic_zeros=True)
    return jax.jit(run)


def _run_mapped(
    run: Callable[..., Decoded], size: int, is_mapped: Any, *arguments: Any
) -> tuple[Decoded, Decoded]:
    everything = Decoded(True, True, True, True, True)  # type: ignore[arg-type]
    if any(jax.tree.leaves((is_mapped[0], is_mapped[2]))):
        # Different decoders take turns, so that none waits for another's slow frames.
        def one(index: Array) -> Decoded:
            own = jax.tree.map(
                lambda x, mapped: x[index] if mapped else x, arguments, tuple(is_mapped)
            )
            return run(*own)

        return lax.map(one, jnp.arange(size)), everything
    decoder, batch, max_steps = arguments
    return run(decoder, _as_batch_axis(batch, is_mapped[1], size), max_steps), everything


def _as_batch_axis(batch: Batch, is_mapped: Batch, size: int) -> Batch:
    """Turn the axis that `vmap` put in front of some leaves into the first batch axis."""
    inner = jax.eval_shape(
        lambda: jax.tree.map(
            lambda x, mapped: jnp.zeros(x.shape[mapped:], x.dtype), batch, is_mapped
        )
    )

    def align(name: str) -> Any:
        part, flags = getattr(batch, name), getattr(is_mapped, name)
        if not any(jax.tree.leaves(flags)):
            return part
        missing = len(inner.shape) + 1 - jax.tree.leaves(getattr(inner, name))[0].ndim

        def expand(leaf: Array, mapped: bool) -> Array:
            leaf = leaf if mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return jnp.expand_dims(leaf, range(1, 1 + missing))

        return jax.tree.map(expand, part, flags)

    batch = replace(batch, **{name: align(name) for name in inner.batch_shapes()})
    if batch.data is None:
        return batch
    data = jax.tree.map(
        lambda leaf, mapped: leaf if mapped else jnp.broadcast_to(leaf, (size, *leaf.shape)),
        batch.data,
        is_mapped.data,
    )
    llr = jnp.broadcast_to(batch.llr, (size, *inner.shape, batch.llr.shape[-1]))
    return replace(batch, llr=llr, data=data)


# The derivative of the LLRs is one opaque operation. Reverse mode drops it if nothing needs it,
# as when only `is_codeword` or `bits` are used, and otherwise meets our message and not JAX's.
# Its first argument gives the result its type.


def _apply(_: Array, *values: Array, function: Callable[..., Array]) -> Array:
    return function(*values)


def _refuse(cotangent: Any, *values: Any, function: Any) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(values)
    raise InputError(
        "decode stops early, so its llr has no reverse mode: differentiate unroll or fixed_point, "
        "or put jax.lax.stop_gradient around the result"
    )


def _batch(values: Any, axes: Any, *, function: Callable[..., Array]) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(values, axes, strict=True) if axis is not None)
    like = batching.bdim_at_front(values[0], axes[0], size)
    mapped = jax.vmap(function, tuple(axes[1:]), axis_size=size)
    return _forward_only.bind(like, *values[1:], function=mapped), 0


def _jvp(primals: Any, tangents: Any, *, function: Callable[..., Array]) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_apply, function=function), tuple(primals), tangents)


_forward_only = Primitive("decode_derivative")
_forward_only.def_impl(_apply)
_forward_only.def_abstract_eval(lambda like, *_, function: like)
mlir.register_lowering(_forward_only, mlir.lower_fun(_apply, multiple_results=False))
ad.primitive_jvps[_forward_only] = _jvp
ad.primitive_transposes[_forward_only] = _refuse
batching.primitive_batchers[_forward_only] = _batch

"""Combine, for each slot of a check, the values in all its other slots."""

import functools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.kernels.devices import in_this_shape, is_cpu, is_native, slot_numbers, stage
from bethejax.kernels.moves import take

# Up to this degree it is fastest to combine the others afresh for each slot.
SMALL_DEGREE = 8


def others(values: Array, by_gather: bool = False) -> Iterator[Array]:
    """Arrays like `values`, which between them hold at each slot the values of all the others.

    A select is at least as fast as a gather, but stored keys of BP with factors hash the gather.
    """
    slot = slot_numbers((len(values),) + (1,) * (values.ndim - 1))
    for k in range(len(values) - 1):
        if by_gather and is_cpu():
            yield take(values, jnp.asarray(k + (np.arange(len(values)) <= k), jnp.int32)[:, None])
        else:
            yield jnp.where(slot <= k, values[k + 1][None], values[k][None])


def leave_one_out(combine: Callable[[Array, Array], Array], neutral: float, values: Array) -> Array:
    """For each slot, combine all the others. We never divide a total, so zeros are safe."""
    degree, rest = len(values), values.shape[1:]
    if degree <= 1:
        return jnp.full_like(values, neutral)
    if degree <= (3 if is_native() else SMALL_DEGREE):
        return in_this_shape(functools.reduce(combine, others(values)))
    # That costs `degree` operations for each edge. Larger checks go by blocks.
    size = 2 if is_native() else next((size for size in (4, 3, 5, 2) if degree % size == 0), 4)
    padding = jnp.full((-degree % size, *rest), neutral, values.dtype)
    blocks = jnp.concatenate([values, padding]).reshape(size, -1, *rest)
    totals = stage(lambda blocks: functools.reduce(combine, blocks), blocks)
    outside = stage(functools.partial(leave_one_out, combine, neutral), totals)
    inside = leave_one_out(combine, neutral, blocks)
    return combine(inside, outside[None]).reshape(-1, *rest)[:degree]


def other_products(values: Array) -> Array:
    return leave_one_out(jnp.multiply, 1, values)

"""Sums and parities over the edges of each node, group by group."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.codes import Layout
from bethejax.kernels import devices, moves
from bethejax.kernels.odds import (
    Field,
    Mean,
    Odds,
    add_many,
    add_rows,
    add_up,
    as_field,
    sum_as_field,
)
from bethejax.pytree import is_real


def add_at_bits(layout: Layout, start: Field | None, theta: Array, edge: Field) -> Any:
    """`start` plus the sum over each bit's edges. If `start` is odds, it must stand for `theta`."""
    start, edge = in_one_form(start, theta, edge)
    take: Callable[..., Any] = (
        moves.take if layout.padding is None else functools.partial(moves.take_or, neutral=0)
    )

    def add(slots: Array, start: Field | None, theta: Array, edge: Field) -> Any:
        if len(slots) or isinstance(start, Odds):
            return add_slots(take, slots, start, theta, edge)
        zeros = jnp.zeros_like(like, shape=(slots.shape[1], like.shape[-1]))
        return zeros if start is None else start + zeros

    like = like_sums(edge)
    slots = moves.split_edges(layout.bit_edges, layout.bit_groups)
    is_one_gather = len(slots) == 1 and slots[0].shape[-1] == 1
    if start is None and is_one_gather and not isinstance(edge, Mean) and is_real(edge):
        return devices.once(add(slots[0], None, theta, edge))

    def add_group(group: int, given: tuple[Field | None, Array], edge: Field) -> Field:
        # A stage cuts its own bits out, as a slice made for it would be a copy.
        return add(slots[group], *moves.split_nodes(given, layout.bit_groups)[group], edge)

    groups = (functools.partial(add_group, group) for group in range(len(slots)))
    return moves.join([devices.stage(add_own, (start, theta), edge) for add_own in groups])


def in_one_form(start: Field | None, theta: Array, edge: Field) -> tuple[Field | None, Field]:
    """A sum stays on odds only if the edges hold means."""
    if isinstance(edge, Mean):
        return start, edge
    return theta if isinstance(start, Odds) else start, as_field(edge)


def like_sums(edge: Any) -> Array:
    """An array with the type and the frames of the sums."""
    return edge.value if isinstance(edge, Mean) else _widened(edge[:1])


def add_slots(
    take: Callable[..., Any], slots: Any, start: Field | None, theta: Array, edge: Field
) -> Any:
    """The sum for bits of one degree. `take(edge, x)` gives the fields in one or all `slots`."""
    if isinstance(start, Odds) and len(slots) > 7:
        return add_many(functools.partial(take, edge), slots, theta)
    if isinstance(start, Odds):
        return add_up([take(edge, slot) for slot in slots], start, theta)
    if isinstance(edge, Mean):
        total = sum_as_field(take(edge.value, slots))
    else:
        total = add_rows(_widened(take(edge, slots)))
    return total if start is None else start + total


def _widened(values: Array) -> Array:
    """Widen 8-bit integers, so that their sum cannot overflow."""
    if values.dtype != np.int8:
        return values
    return values.astype(np.int16 if len(values) < 255 else np.int32)


def odd_checks(layout: Layout, bits: Array) -> Array:
    """Which checks hold an odd number of ones."""
    return _over_checks(jnp.bitwise_xor, lambda x: x.sum(0, dtype=np.uint8) & 1, layout, bits)


def any_in_checks(layout: Layout, flags: Array) -> Array:
    """Which checks hold a flagged bit."""
    return _over_checks(jnp.bitwise_or, lambda x: x.max(0, initial=0), layout, flags)


def _over_checks(
    combine: Callable[[Array, Array], Array],
    reduce: Callable[[Array], Array],
    layout: Layout,
    flags: Array,
) -> Array:
    is_padded = layout.slot_edges is not None
    take: Callable[..., Any] = (
        functools.partial(moves.take_or, neutral=0) if is_padded else moves.take
    )

    def run(flat: Array) -> Array:
        flags = flat.reshape(shape)
        blocks = (take(flags, index) for index in moves.split_checks(layout, layout.edge_bits, -1))
        each = [functools.reduce(combine, x) if 0 < len(x) <= 32 else reduce(x) for x in blocks]
        return moves.join(each) > 0

    shape = flags.shape  # Stored keys of BP with factors hash this flat stage.
    return devices.stage(run, flags.astype(np.uint8).ravel())

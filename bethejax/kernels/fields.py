"""What a decoder's state stands for: fields, and a decision."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

Form = TypeVar("Form", covariant=True)


class Fields(NamedTuple, Generic[Form]):
    """The variables of the free energy, as half LLRs.

    `bit` is h_l, shape (..., num_bits). `edge` is h_μl, shape (..., num_edges), ordered by check
    and then by bit. Inside a decoder both follow the layout of its `Graph` instead.
    """

    bit: Form
    edge: Form


class Decision(NamedTuple):
    """A decoder's answer for each frame, were it to stop now.

    Attributes:
        bits: booleans, shape (bits, frames).
        field: half the LLRs to report, shape (bits, frames).
        is_codeword: whether `bits` satisfy every check, shape (frames,).
        is_done: whether `decode` should stop, shape (frames,).
    """

    bits: Array
    field: Array
    is_codeword: Array
    is_done: Array


def distance(old: Fields[Array], new: Fields[Array]) -> Array:
    """For each frame, the largest move of a field h in units of 1 + |h|. NaN counts as infinite."""
    pairs = zip(old, new, strict=True)
    moves = (jnp.abs(b - a) / (1 + jnp.abs(b)) for a, b in pairs)
    return jnp.maximum(*(jnp.where(jnp.isnan(x), jnp.inf, x).max(0, initial=0) for x in moves))

"""What a decoder sees: a tile of frames on a Tanner graph, and the moves between its nodes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.codes.code import Groups, node_degrees
from bethejax.kernels import moves
from bethejax.kernels.check_rules import box_sum, sum_product
from bethejax.kernels.layers import Layers
from bethejax.kernels.odds import (
    LARGEST_RATIO,
    Field,
    Mean,
    Odds,
    Ratio,
    add_rows,
    add_up,
    clip,
    sum_as_field,
)
from bethejax.pytree import Frozen, static, with_leaves

CheckRule = Callable[[Field, Array | None], Field]


class Fields(NamedTuple):
    """The variables of the free energy, as half LLRs.

    `bit` is h_l, shape (..., num_bits). `edge` is h_μl, shape (..., num_edges), ordered by check
    and then by bit. Inside a decoder both follow the layout of its `Graph` instead.
    """

    bit: Field
    edge: Field


def distance(old: Fields, new: Fields) -> Array:
    """For each frame, the largest move of a field h in units of 1 + |h|. NaN counts as infinite."""
    moves = jnp.concatenate(
        [jnp.abs(b - a) / (1 + jnp.abs(b)) for a, b in zip(old, new, strict=True)]
    )
    return jnp.where(jnp.isnan(moves), jnp.inf, moves).max(0)


class Wiring(Frozen):
    """Index arrays. The last axis has length 1, or one entry for each frame's own matrix."""

    bit_groups: Groups = static()
    check_groups: Groups = static()
    edge_bits: Array
    bit_edges: Array
    edge_order: Array | None
    layers: Layers | None


class Graph(Frozen):
    """The frames that a decoder works on. Drivers build it.

    Arrays are (bits, frames) or (edges, frames), with bits and edges in an order that suits the
    machine. `theta` holds the channel's fields. Frames must not influence each other.
    """

    theta: Array
    _wiring: Wiring
    _parity: Array | None  # (checks, frames): the field on the product of each check's spins
    _odds: Ratio | None  # theta again, where bits keep their fields as odds too
    _uses_odds: bool = static()
    _is_soft: bool = static()
    _max_steps: Array | None = None
    _least_cap: Array | None = None  # (frames,): replaces a decoder's cap where it is larger

    @property
    def bit_degrees(self) -> Array:
        """The number of checks on each bit, shape (bits, 1)."""
        return jnp.asarray(node_degrees(self._wiring.bit_groups)[:, None], self.theta.dtype)

    def to_edges(self, bit: Field) -> Field:
        """Copy each bit's value to its edges."""
        index = self._wiring.edge_bits
        if index.shape[-1] == 1:
            return moves.take(bit, index)
        # With a matrix for each frame the gather is scalar, and would make its readers so too.
        return moves.stage(moves.take, bit, index)

    def sum_at_bits(self, edge: Field) -> Array:
        """Sum over each bit's edges."""
        return self._add_at_bits(None, edge)

    def check_fields(self, edge: Field, rule: CheckRule = sum_product) -> Field:
        """u_μl: what each check tells each of its bits, given the fields on its other edges."""
        groups = self._wiring.check_groups
        (values,) = jax.tree.leaves(edge)
        blocks = [with_leaves(edge, {0: block}) for block in moves.split_edges(values, groups)]
        pairs = list(zip(blocks, moves.split_nodes(self._parity, groups), strict=True))
        if len(groups) == 1:
            return moves.join([rule(*pairs[0])])
        return moves.join([moves.stage(rule, *pair) for pair in pairs])

    # The rest serves the built-in decoders, which also run on odds.

    @property
    def _prior(self) -> Field:
        return self.theta if self._odds is None else self._odds

    def _cap(self, max_llr: Array) -> Array:
        return max_llr if self._least_cap is None else jnp.maximum(max_llr, self._least_cap)

    def _bit_form(self, field: Field) -> Field:
        if isinstance(field, Odds) or not self._uses_odds:
            return field
        return Ratio(moves.stage(lambda h: jnp.exp(-2 * clip(h, 2 * LARGEST_RATIO)), field))

    def _zero_edges(self) -> Field:
        zeros = jnp.zeros((len(self._wiring.edge_bits), self.theta.shape[-1]), self.theta.dtype)
        return Mean(zeros) if self._uses_odds else zeros

    def _add_at_bits(self, start: Field | None, edge: Field) -> Field:
        """`start` plus the sum over each bit's edges, as odds only if `start` is."""
        groups = self._wiring.bit_groups

        def add(slots: Array, start: Field | None, theta: Array | None, edge: Field) -> Field:
            if isinstance(start, Odds):
                return add_up([moves.take(edge, slot) for slot in slots], start, theta)
            if len(slots) == 0:
                total = jnp.zeros((slots.shape[1], self.theta.shape[-1]), self.theta.dtype)
            elif isinstance(edge, Mean):
                total = sum_as_field(moves.take(edge.value, slots))
            else:
                total = add_rows(moves.take(edge, slots))
            return total if start is None else start + total

        slots = moves.split_edges(self._wiring.bit_edges, groups)
        starts = moves.split_nodes((start, self.theta), groups)
        return moves.join(
            [
                moves.stage(add, own, start, theta if len(own) > 5 else None, edge)
                for own, (start, theta) in zip(slots, starts, strict=True)
            ]
        )

    def _unsatisfied(self, bits: Array, edge: Field) -> Array:
        """Which checks `bits` violate. A soft check asks for the parity that it now believes."""
        if self._parity is None:
            return self._odd_checks(bits)
        wanted = self._parity_beliefs(edge) if self._is_soft else self._parity
        return self._odd_checks(bits) ^ (wanted < 0)

    def _odd_checks(self, bits: Array) -> Array:
        groups = self._wiring.check_groups

        def parities(flags: Array) -> Array:
            if 0 < len(flags) <= 32:
                return functools.reduce(jnp.bitwise_xor, flags)
            return flags.sum(0, dtype=np.uint8) & 1

        def count(flags: Array) -> Array:
            slots = moves.split_edges(self._wiring.edge_bits, groups)
            return moves.join([parities(moves.take(flags, index)) for index in slots]) > 0

        return moves.stage(count, bits.astype(np.uint8))

    def _any_in_checks(self, flags: Array) -> Array:
        """Which checks hold a flagged bit."""

        def anywhere(flags: Array) -> Array:
            if 0 < len(flags) <= 32:
                return functools.reduce(jnp.bitwise_or, flags)
            return flags.max(0, initial=0)

        slots = moves.split_edges(self._wiring.edge_bits, self._wiring.check_groups)
        flags = flags.astype(np.uint8)
        return moves.join([anywhere(moves.take(flags, index)) for index in slots]) > 0

    def _parity_beliefs(self, edge: Array) -> Array:
        """The posterior field on the product of each check's spins."""
        assert self._parity is not None
        blocks = moves.split_edges(edge, self._wiring.check_groups)
        return self._parity + moves.join([box_sum(block) for block in blocks])

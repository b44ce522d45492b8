"""An energy's factors on one code, and what they make of a whole word."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import EitherArray, SideInformation
from bethejax.codes import Layout
from bethejax.factors.components import Components
from bethejax.factors.family import Factors, Tables, losses
from bethejax.factors.tables import MASKED, NEVER
from bethejax.kernels.devices import unfolded
from bethejax.pytree import Frozen, static

# A state this far below its table's best is as unlikely as a wrong LLR at the usual cap.
_RARE = 15.0


class Wiring(Frozen):
    """An energy's factors on one code.

    Attributes:
        positions: the bit of the code at each place on the air, unless that is the place itself.
        has_repeats: whether a bit is sent more than once.
        replaced: the code's checks, if the factors stand in for them.
        is_code: whether there are checks: the code's own, those replaced, or component codes.
    """

    families: tuple[Factors, ...]
    positions: Array | None
    has_repeats: bool = static()
    replaced: Layout | None
    is_code: bool = static()

    @property
    def num_edges(self) -> int:
        return sum(family.bits.array.size for family in self.families)

    def members(self, family: Factors) -> EitherArray:
        """The user's numbers of a family's bits, shape (factors, d)."""
        if not family.is_on_air:
            return unfolded(family.bits.array)
        return family.bits.array if self.positions is None else self.positions[family.bits.array]

    def log_weights(self, spins: Array, data: SideInformation) -> Iterator[Array]:
        """ln ψ of one frame's word in the user's order, for each family."""
        return (x.log_weights(spins[self.members(x)] < 0, data) for x in self.families)

    def energy(self, spins: Array, data: SideInformation) -> Array:
        """-Σ ln ψ of one frame's word, in the user's order. It is infinite for a forbidden one."""
        parts = self.log_weights(spins, data)
        total = -sum((part.sum().astype(spins.dtype) for part in parts), 0 * spins[0])
        return jnp.where(total > -NEVER / 1e6, np.inf, total)

    @property
    def tables(self) -> list[Tables]:
        return [family for family in self.families if isinstance(family, Tables)]

    @property
    def may_mask(self) -> list[Factors]:
        """The families in which a huge finite loss may stand for an infinite one."""
        return [x for x in self.families if x.may_forbid and not isinstance(x, Components)]

    def is_masked(self, bits: Array, data: SideInformation) -> Array:
        """Whether one frame's word has a state that a table or a function all but forbids."""
        return self._loses(MASKED, self.may_mask, bits, data)

    def is_far_fetched(self, bits: Array) -> Array:
        """Whether it has a state that a table makes too rare to stop at."""
        return self._loses(_RARE, self.tables, bits, None)

    def _loses(
        self, size: float, families: Sequence[Factors], bits: Array, data: SideInformation
    ) -> Array:
        each = (~(losses(x, bits[self.members(x)], data) < size).all() for x in families)
        return functools.reduce(jnp.logical_or, each, jnp.array(False))

    def counted_already(self, num_bits: int, data: SideInformation) -> Array | None:
        """The fields that one frame's LLRs hold of these factors, in the user's order."""
        parts = [(x, llr) for x in self.families if (llr := x.counted_already(data)) is not None]
        fields = [jnp.zeros(num_bits, y.dtype).at[self.members(x)].add(y / 2) for x, y in parts]
        return functools.reduce(jnp.add, fields) if fields else None

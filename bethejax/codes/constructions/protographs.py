"""An ensemble of long codes, given by a small graph that they are copies of."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from jax import Array

from bethejax.aliases import Indices
from bethejax.codes.code import Code, check_size, from_edges, refuse_symbols
from bethejax.codes.constructions.algebraic import circulants
from bethejax.codes.constructions.blocks import find_blocks
from bethejax.codes.constructions.random_graphs import generator
from bethejax.errors import InputError, whole_number
from bethejax.pytree import Frozen, static

_MOST_EDGES = 5000


class Protograph(Frozen):
    """A base matrix whose entries count the edges between a kind of check and a kind of bit.

    Args:
        base: whole numbers, shape (checks, bits).
        punctured: the columns that are not sent.
        uses: for `from_code`, where a column is only partly sent, or sent again. Each column has
            the shares of its bits that are sent never, once, twice and so on. The rest are known.

    >>> ar4ja = bj.Protograph([[0, 0, 1, 0, 2], [1, 1, 0, 1, 3], [1, 2, 0, 2, 1]], punctured=[4])
    >>> ar4ja.rate, ar4ja.lift(jax.random.key(0), 50).num_sent
    (0.5, 200)
    """

    base: Any = static()
    punctured: Any = static(default=())
    uses: Any = static(default=None)

    def __post_init__(self) -> None:
        try:
            base = np.asarray(self.base, float)
        except (TypeError, ValueError):
            base = np.zeros(0)
        if base.ndim != 2 or not base.size or not ((base >= 0) & (base == base.round())).all():
            raise InputError("a protograph is a 2-D array that counts edges: whole numbers from 0")
        if not (base.sum(0).all() and base.sum(1).all() and base.sum() <= _MOST_EDGES):
            raise InputError(f"a protograph needs an edge at each node, and {_MOST_EDGES} at most")
        last = base.shape[1] - 1
        columns = {whole_number("a punctured column", x, 0, last) for x in np.ravel(self.punctured)}
        if not len(columns) <= len(base) < base.shape[1]:
            raise InputError(
                f"a protograph of {len(base)} checks and {base.shape[1]} bits, {len(columns)} of "
                "them punctured, has no rate that is positive and at most 1"
            )
        rows = tuple(map(tuple, base.astype(int).tolist()))
        vars(self).update(base=rows, punctured=tuple(sorted(columns)))
        if self.uses is not None:
            uses = np.asarray(self.uses, float)
            is_table = uses.ndim == 2 and len(uses) == base.shape[1] and uses[:, 1:].any()
            if not (is_table and uses.min() >= 0 and uses.sum(1).max() <= 1 + 1e-9):
                raise InputError("uses must give each column shares that sum to at most 1")
            vars(self)["uses"] = tuple(map(tuple, uses.tolist()))

    @classmethod
    def coupled(cls, bit_degree: int, check_degree: int, length: int) -> Self:
        """A chain of regular codes, whose bits join a check at each of `bit_degree` positions."""
        span, length = whole_number("bit_degree", bit_degree), whole_number("length", length)
        bits, rest = divmod(whole_number("check_degree", check_degree), span)
        if rest or span * bits * length > _MOST_EDGES:
            raise InputError(
                f"check_degree must be a multiple of bit_degree, in {_MOST_EDGES} edges at most"
            )
        band = sum(np.eye(length + span - 1, length, -shift) for shift in range(span))
        return cls(np.repeat(band, bits, 1))

    @classmethod
    def from_code(cls, code: Code, block_size: int | None = None) -> Self:
        """The protograph of a code that is made of square blocks, by default the largest that fit.

        It counts the puncturing, and a 5G code's fillers and repeated bits.
        """
        refuse_symbols(code, "Protograph.from_code")
        size = None if block_size is None else whole_number("block_size", block_size)
        base, uses = find_blocks(code, size, _MOST_EDGES)
        is_whole = ((uses[:, 0] == 1) | (uses[:, 1] == 1)).all()
        return cls(base, np.flatnonzero(uses[:, 0] == 1), None if is_whole else uses)

    @property
    def rate(self) -> float:
        """The design rate, by the bits that are sent."""
        shares = shares_of(self)
        return float((shares.sum() - len(self.base)) / (shares * range(shares.shape[1])).sum())

    def edges(self) -> tuple[Indices, Indices]:
        """The check and the bit of each edge."""
        base = np.array(self.base)
        checks, bits = np.nonzero(base)
        return checks.repeat(base[checks, bits]), bits.repeat(base[checks, bits])

    def lift(self, key: Array, size: int) -> Code:
        """A code of `size` copies, joined by random cyclic shifts that shun 4-cycles."""
        if self.uses is not None:
            raise InputError("this protograph's columns are sent in part: lift Protograph(x.base)")
        size = whole_number("size", size, least=int(np.max(self.base)))
        (checks, bits), shape = self.edges(), size * np.array(np.shape(self.base))
        check_size(int(shape[0]), int(shape[1]), len(checks) * size)
        random, shifts = generator(key), np.zeros(0, int)
        for check, bit in zip(checks, bits, strict=True):
            placed = checks[: len(shifts)], bits[: len(shifts)], shifts
            taken = shifts[(placed[0] == check) & (placed[1] == bit)]
            free = np.setdiff1d(np.arange(size), taken)
            good = np.setdiff1d(free, _closing(*placed, check, bit) % size)
            good = good[~np.isin(2 * good % size, np.add.outer(taken, taken) % size)]
            shifts = np.append(shifts, random.choice(good if len(good) else free))
        code = from_edges(*circulants(checks, bits, shifts, size), *shape)
        unsent = np.isin(np.arange(shape[1]) // size, self.punctured)
        return code.puncture(np.flatnonzero(unsent))

    def __repr__(self) -> str:
        checks, bits = np.shape(self.base)
        unsent = f", {len(self.punctured)} punctured" * bool(self.punctured)
        return f"Protograph({checks} checks, {bits} bits, {np.sum(self.base)} edges{unsent})"


def shares_of(protograph: Protograph) -> np.ndarray:
    """Its `uses` as an array, also where `punctured` says it all."""
    if protograph.uses is not None:
        return np.array(protograph.uses)
    is_punctured = np.isin(np.arange(len(protograph.base[0])), protograph.punctured)
    return np.stack([is_punctured, ~is_punctured], 1).astype(float)


def _closing(checks: Indices, bits: Indices, shifts: Indices, check: int, bit: int) -> Indices:
    """The shifts of all walks of three edges from `check` to `bit`."""
    first, last = np.flatnonzero(checks == check), np.flatnonzero(bits == bit)
    a, middle = np.nonzero(bits[first][:, None] == bits)
    walk, c = np.nonzero(checks[middle][:, None] == checks[last])
    return shifts[first[a[walk]]] - shifts[middle[walk]] + shifts[last[c]]

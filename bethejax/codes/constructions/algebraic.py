"""Quasi-cyclic lifting, and the algebraic classics."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from bethejax.aliases import Indices
from bethejax.codes.code import Code, check_size, from_edges
from bethejax.errors import InputError, whole_number

# The customary primitive polynomial of each degree, as a bit mask.
_PRIMITIVE = {2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x89, 8: 0x11D, 9: 0x211, 10: 0x409}


def quasi_cyclic(shifts: ArrayLike, size: int) -> Code:
    """Lift a base matrix: -1 becomes a zero block, and s a block with ones at (r, r + s mod size).

    >>> bj.quasi_cyclic([[0, 1, -1], [2, 0, 1]], size=5).num_bits
    15
    """
    base, size = np.asarray(shifts), whole_number("size", size)
    if base.ndim != 2 or base.dtype.kind not in "iuf" or not (np.floor(base) == base).all():
        raise InputError("the base matrix must be a 2-D array of integers")
    if ((base < -1) | (base > 2**31)).any():
        raise InputError("a shift must be -1, for a zero block, or from 0 to 2**31")
    rows, columns = np.nonzero(base >= 0)
    shape = (base.shape[0] * size, base.shape[1] * size)
    check_size(*shape, len(rows) * size)
    return from_edges(*circulants(rows, columns, base[rows, columns].astype(int), size), *shape)


def circulants(
    rows: Indices, columns: Indices, shifts: Indices, size: int
) -> tuple[Indices, Indices]:
    """The checks and bits of the ones in shifted identity blocks, given each block's place."""
    within = np.arange(size)
    bits = columns[:, None] * size + (shifts[:, None] + within) % size
    return (rows[:, None] * size + within).ravel(), bits.ravel()


def tanner() -> Code:
    """Tanner's (155, 64) code: 3 by 5 circulants of size 31, with shifts 5**row * 2**column."""
    return quasi_cyclic(np.outer(5 ** np.arange(3), 2 ** np.arange(5)) % 31, 31)


def array_code(prime: int, bit_degree: int, check_degree: int) -> Code:
    """The array code: circulants of size `prime`, with shifts row * column. No 4-cycles."""
    prime = _checked_prime("an array code", prime, 2)
    rows = whole_number("bit_degree", bit_degree, most=prime)
    columns = whole_number("check_degree", check_degree, most=prime)
    check_size(rows * prime, columns * prime, rows * columns * prime)
    return quasi_cyclic(np.outer(np.arange(rows), np.arange(columns)) % prime, prime)


def margulis(prime: int = 11) -> Code:
    """Margulis's (3,6) code on the 2 by 2 matrices of determinant 1 modulo a prime.

    Each matrix g has a check and two bits. With A = [[1, 2], [0, 1]] and B its transpose, one bit
    joins the checks gA², gABA⁻¹ and gB, and the other those with the inverse factors.

    >>> bj.margulis().num_bits
    2640
    """
    prime = _checked_prime("Margulis's code", prime, 5, 47)
    entries = np.indices([prime] * 4).reshape(4, -1).T
    group = entries[(entries[:, 0] * entries[:, 3] - entries[:, 1] * entries[:, 2]) % prime == 1]
    group = group.reshape(-1, 2, 2)

    def names(matrices: Indices) -> Indices:
        return (matrices % prime).reshape(*matrices.shape[:-2], 4) @ prime ** np.arange(4)

    # We list the group by the cosets of a cyclic subgroup, which makes the code quasi-cyclic.
    powers = np.array([(-1) ** k * np.array([[1, k], [0, 1]]) for k in range(2 * prime)])
    cosets = powers[None] @ group[:, None]
    group = cosets[names(cosets).argmin(1) == 0].reshape(-1, 2, 2)
    place = np.zeros(prime**4, int)
    place[names(group)] = np.arange(len(group))
    a, inverse = np.array([[1, 2], [0, 1]]), np.array([[1, -2], [0, 1]])
    factors = [[x @ x, a @ x.T @ inverse, x.T] for x in (a, inverse)]
    checks = place[names(group[None, :, None] @ np.array(factors)[:, None])]
    return from_edges(
        checks.ravel(), np.arange(2 * len(group)).repeat(3), len(group), 2 * len(group)
    )


def _checked_prime(user: str, value: int, least: int, most: int = 2**31 - 1) -> int:
    prime = whole_number("prime", value, least, most)
    if any(prime % factor == 0 for factor in range(2, math.isqrt(prime) + 1)):
        raise InputError(f"{user} needs a prime, and {prime} is not one")
    return prime


def hamming(num_checks: int) -> Code:
    """The Hamming code of 2**num_checks - 1 bits, with the identity in the last columns."""
    num_checks = whole_number("num_checks", num_checks, least=2, most=16)
    columns = np.array(sorted(range(1, 2**num_checks), key=lambda value: value.bit_count() == 1))
    return Code.from_matrix(columns >> np.arange(num_checks)[:, None] & 1)


def bch(num_bits: int, dimension: int) -> Code:
    """A primitive narrow-sense BCH code. Its checks are the shifts of its check polynomial.

    >>> bj.bch(63, 45).num_checks
    18
    """
    num_bits, dimension = whole_number("num_bits", num_bits), whole_number("dimension", dimension)
    degree = num_bits.bit_length()
    if num_bits != 2**degree - 1 or degree not in _PRIMITIVE:
        raise InputError(f"a BCH code has 2**m - 1 bits, from 3 to 1023, not {num_bits}")

    roots: set[int] = set()
    choices = {}
    for power in range(1, num_bits):
        roots |= {(power << doubling) % num_bits for doubling in range(degree)}
        choices[num_bits - len(roots)] = set(roots)
    if dimension not in choices:
        raise InputError(
            f"BCH codes of {num_bits} bits have dimensions {list(choices)}, not {dimension}"
        )

    powers = [1]
    while len(powers) < num_bits:
        doubled = powers[-1] << 1
        powers.append(doubled ^ _PRIMITIVE[degree] if doubled > num_bits else doubled)
    logarithm = {value: power for power, value in enumerate(powers)}
    # The check polynomial has the powers that the generator lacks as its roots. Highest term first.
    polynomial = [1]
    for root in set(range(num_bits)) - choices[dimension]:
        scaled = [term and powers[(logarithm[term] + root) % num_bits] for term in polynomial]
        polynomial = [a ^ b for a, b in zip([*polynomial, 0], [0, *scaled], strict=True)]
    row = np.pad(polynomial, (0, num_bits - dimension - 1))
    return Code.from_matrix([np.roll(row, shift) for shift in range(num_bits - dimension)])

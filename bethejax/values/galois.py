"""The fields GF(2^m). An element is the number whose bits are the coefficients of a polynomial."""

import functools
from typing import NamedTuple

import numpy as np

from bethejax.errors import InputError, whole_number

# The primitive polynomials that tables of codes usually assume.
POLYNOMIALS = {2: 0x3, 4: 0x7, 8: 0xB, 16: 0x13, 32: 0x25, 64: 0x43, 128: 0x89, 256: 0x11D}


class GaloisField(NamedTuple):
    size: int
    polynomial: int

    @classmethod
    def checked(cls, q: object, polynomial: object = None) -> "GaloisField":
        if (size := whole_number("q", q)) not in POLYNOMIALS:
            raise InputError(f"q must be a power of 2 from 2 to 256, not {size}")
        usual = POLYNOMIALS[size]
        own = cls(size, usual if polynomial is None else whole_number("polynomial", polynomial))
        if own.polynomial // size != 1:
            raise InputError(
                f"GF({size}) needs a polynomial of degree {own.bits}, given as the number with its "
                f"coefficients for bits, such as {usual:#b}. {own.polynomial:#b} has another degree"
            )
        if not own.products[1:, 1:].all():
            raise InputError(
                f"the polynomial {own.polynomial:#b} has factors, so it makes no field"
            )
        return own

    @property
    def bits(self) -> int:
        return self.size.bit_length() - 1

    @property
    def products(self) -> np.ndarray:
        """The multiplication table."""
        return _products(self)

    def powers(self) -> np.ndarray:
        """1, x, x², and so on: all elements but 0."""
        found = [1]
        while len(found) < self.size - 1:
            found.append(int(self.products[found[-1], 2]))
        if len(set(found)) < len(found):
            raise InputError(
                f"exponents need a primitive polynomial, and {self.polynomial:#b} is none"
            )
        return np.array(found)

    def digits(self, values: np.ndarray) -> np.ndarray:
        """The bits of elements along a new last axis, the highest first."""
        return values[..., None] >> np.arange(self.bits)[::-1] & 1


@functools.cache
def _products(field: GaloisField) -> np.ndarray:
    elements = shifted = np.arange(field.size)
    table = np.zeros((field.size, field.size), int)
    for power in range(field.bits):
        table ^= np.outer(elements >> power & 1, shifted)
        shifted = shifted << 1 ^ field.polynomial * (shifted >= field.size // 2)
    return table.astype(np.uint8)

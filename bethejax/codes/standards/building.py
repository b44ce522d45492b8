"""Read the standards' tables, and make codes that are layered by block rows."""

import functools
from collections.abc import Iterable
from fractions import Fraction
from importlib import resources
from typing import Any

import numpy as np
import scipy.sparse

from bethejax.aliases import Indices
from bethejax.codes.buckets import bucketed
from bethejax.codes.code import Code, Standard
from bethejax.codes.constructions.algebraic import circulants
from bethejax.codes.layering import layers_by_blocks
from bethejax.codes.layout import lay_out
from bethejax.errors import InputError

Entries = list[tuple[int, int, list[int]]]  # (line, the number before the colon, those after it)


@functools.cache
def table(standard: str) -> dict[str, Entries]:
    """The sections of a file in `tables/`, which says at its top what the numbers are."""
    text = (resources.files(__package__) / "tables" / f"{standard}.txt").read_text("ascii")
    sections = {}
    for section in text.split("\n[")[1:]:
        name, *lines = section.splitlines()
        words: Any = [
            (at, *word.split(":")) for at, line in enumerate(lines) for word in line.split()
        ]
        sections[name[:-1]] = [(at, int(a), list(map(int, b.split(",")))) for at, a, b in words]
    return sections


def choose(what: str, value: Any, choices: Iterable[Any]) -> Any:
    """The choice that `value` names. A rate may also be a number."""
    choices = list(choices)
    for choice in choices:
        if str(value).strip().upper() == str(choice):
            return choice
        is_number = isinstance(value, int | float | Fraction | np.number)
        if is_number and str(choice)[-1].isdigit() and abs(value - Fraction(choice)) < 1e-7:
            return choice
    raise InputError(f"{what} is one of {', '.join(map(str, choices))}, not {value!r}")


def lifted(blocks: list[tuple[int, int, int]], size: int) -> scipy.sparse.csr_array:
    """The sum of shifted identity blocks, given as (row, column, shift)."""
    rows, columns, shifts = np.transpose(blocks)
    return modulo_two(*circulants(rows, columns, shifts, size))


def modulo_two(checks: Indices, bits: Indices) -> scipy.sparse.csr_array:
    """The matrix in which these ones add up."""
    ones = np.ones(checks.size, np.int32), (checks.ravel(), bits.ravel())
    matrix = scipy.sparse.csr_array(ones)
    matrix.data %= 2
    matrix.eliminate_zeros()
    return matrix.sorted_indices()


def standard_code(name: str, matrix: scipy.sparse.csr_array, block_rows: Indices) -> Code:
    """A code of full rank whose information comes first. `block_rows` has each check's."""
    layout = bucketed(lay_out(matrix, layers=layers_by_blocks(matrix, block_rows)))
    return Code(layout, standard=Standard(name, matrix.shape[1] - matrix.shape[0]))

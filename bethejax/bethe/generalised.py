"""Codes whose constraints are short component codes: generalised LDPC and product codes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from bethejax.bethe.energy import Energy
from bethejax.codes import Code, from_edges
from bethejax.errors import InputError
from bethejax.factors.components import component_factors


def generalised_code(parts: Iterable[tuple[ArrayLike, Code]]) -> tuple[Code, Energy]:
    """The code in which sets of bits are words of component codes, and the energy to decode it by.

    Each part is (bits, component), as for `component_factors`. The code holds all the components'
    parity checks, so it encodes and sweeps as any other. With the energy, a decoder treats each
    component as one factor in place of those checks.

    >>> grid, hamming = jnp.arange(49).reshape(7, 7), bj.hamming(3)
    >>> product, energy = bj.generalised_code([(grid, hamming), (grid.T, hamming)])
    >>> product.dimension
    16
    """
    parts = list(parts)
    if not parts or not all(isinstance(part, tuple | list) and len(part) == 2 for part in parts):
        raise InputError("generalised_code takes a list of pairs (bits, component)")
    families = [component_factors(*part) for part in parts]
    checks, bits, count = [], [], 0
    for family, (_, component) in zip(families, parts, strict=True):
        ones, copies = component.to_matrix().tocoo(), np.arange(len(family.bits))[:, None]
        checks.append((count + copies * component.num_checks + ones.row).ravel())
        bits.append(family.bits[:, ones.col].ravel())
        count += len(copies) * component.num_checks
    size = 1 + max(int(family.bits.array.max(initial=0)) for family in families)
    code = from_edges(np.concatenate(checks), np.concatenate(bits), count, size)
    return code, Energy(factors=families, replaces_checks=True)

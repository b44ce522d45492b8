"""Ising and p-spin models, as codes with soft checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from bethejax.arguments import real_rows
from bethejax.buffers import snapshot
from bethejax.codes.code import Code, from_edges
from bethejax.errors import InputError
from bethejax.pytree import Frozen, is_traced, replace


class SpinModel(Frozen):
    """A spin model in the terms of the drivers: a driver takes it in place of `code` and `llr`.

    Attributes:
        code: a check for each coupling.
        llr: 2βB, shape (..., num_spins).
        check_llr: 2βJ, shape (num_couplings,).
    """

    code: Code
    llr: Array
    check_llr: Array


def ising(
    couplings: Mapping[Sequence[int], Any] | Any, fields: ArrayLike, beta: ArrayLike = 1.0
) -> SpinModel:
    """The model P(x) ∝ exp β[Σ_a J_a Π_{l∈a} x_l + Σ_l B_l x_l], with a soft check for each J_a.

    Args:
        couplings: {spins: J}, with any number of spins in a term; or a matrix, dense or sparse,
            that is symmetric or triangular, in which each pair counts once, in row order.
        fields: the external fields B, shape (..., num_spins).
        beta: the inverse temperature, a scalar.

    Differentiable in `fields`, `beta` and the values of a mapping.

    >>> model = bj.ising({(0, 1): 1.0, (1, 2, 3): -0.5}, jnp.zeros(4))
    >>> point = bj.fixed_point(bj.CCCP(), model)
    >>> bool(point.converged)
    True
    """
    fields = jnp.asarray(snapshot(fields))
    if fields.ndim == 0:
        raise InputError(
            "fields is one number, but needs an entry for each spin: for a uniform field B, pass "
            "jnp.full(num_spins, B)"
        )
    if np.ndim(beta):
        raise InputError(f"beta must be a scalar, not of shape {np.shape(beta)}: use jax.vmap")
    size = fields.shape[-1]
    field = real_rows("fields", fields, size, "spins")
    if isinstance(couplings, Mapping):
        terms, values = [np.ravel(term) for term in couplings], list(couplings.values())
    else:
        terms, values = _pairs(couplings, size)
    if not terms:
        raise InputError("the model has no couplings")
    for term in terms:
        is_known = term.dtype.kind in "iu" and ((term >= 0) & (term < size)).all()
        if not is_known or len(set(term)) < len(term):
            raise InputError(f"term {term.tolist()} must name distinct spins from 0 to {size - 1}")
    rows = np.repeat(np.arange(len(terms)), [len(term) for term in terms])
    code = from_edges(rows, np.concatenate(terms), len(terms), size)
    code = replace(code, has_couplings=True)
    strengths = real_rows("couplings", values, len(terms), "terms").astype(field.dtype)
    return SpinModel(code, 2 * jnp.multiply(beta, field), 2 * jnp.multiply(beta, strengths))


def _pairs(couplings: Any, size: int) -> tuple[list[np.ndarray], list[float]]:
    if is_traced(couplings):
        raise InputError("a traced matrix hides which pairs are coupled: pass {(i, j): J} instead")
    if np.shape(couplings) != (size, size):
        raise InputError(f"couplings has shape {np.shape(couplings)}, but there are {size} spins")
    matrix = scipy.sparse.csr_array(
        couplings if scipy.sparse.issparse(couplings) else np.asarray(couplings)
    )
    if np.isnan(matrix.data).any() or matrix.diagonal().any():
        raise InputError("couplings must have a zero diagonal and no NaN")
    upper, lower = (scipy.sparse.triu(half, 1, format="csr") for half in (matrix, matrix.T))
    if upper.count_nonzero() and lower.count_nonzero() and (upper != lower).nnz:
        raise InputError("couplings must be symmetric or triangular")
    pairs = (upper if upper.count_nonzero() else lower).sorted_indices().tocoo()
    pairs.eliminate_zeros()
    return list(np.stack([pairs.row, pairs.col], 1)), pairs.data.tolist()

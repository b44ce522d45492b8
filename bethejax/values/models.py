"""Graphical models whose variables have any numbers of values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bethejax.arguments import refuse_nans, sized_rows
from bethejax.buffers import snapshot
from bethejax.codes.code import MAX_NODES
from bethejax.errors import InputError, whole_number
from bethejax.factors import Factors, as_families
from bethejax.factors.family import MAX_ENTRIES
from bethejax.factors.scopes import Hashed, Scopes
from bethejax.pytree import Model, is_traced, static
from bethejax.values.structure import check_rows


class Couplings(Model):
    """Pairs of variables that have a weight of exp(J) where they agree."""

    variables: Scopes = static()
    strengths: Any  # (pairs or 1,)


class FactorModel(Model):
    """P(x) ∝ exp[Σ_l fields_l(x_l)] Π_μ ψ_μ(x). A driver takes it in place of `code` and `llr`.

    Build one with `factor_graph`, `potts` or `load_factor_graph`. Its leaves are the fields and the
    numbers of its factors, so `jax.grad` by a model gives a model.

    Attributes:
        fields: a log weight for each value, shape (..., variables, largest size).
        factors: the families of factors.
    """

    fields: Any
    factors: tuple[Any, ...]
    _sizes: Hashed = static()

    @property
    def sizes(self) -> np.ndarray:
        """Each variable's number of values."""
        return self._sizes.array

    def __repr__(self) -> str:
        low, high = self.sizes.min(), self.sizes.max()
        count, batch = sum(len(scopes_of(x)) for x in self.factors), np.shape(self.fields)[:-2]
        return (
            f"FactorModel({len(self.sizes)} variables of {low}{f'-{high}' * int(high > low)} "
            f"values, {count} factors{f', batch {batch}' * bool(batch)})"
        )


def scopes_of(family: Factors | Couplings) -> Scopes:
    return family.variables if isinstance(family, Couplings) else family.bits


def factor_graph(
    sizes: ArrayLike | Sequence[int],
    factors: Factors | Sequence[Factors],
    fields: ArrayLike | None = None,
) -> FactorModel:
    """A model of variables with these numbers of values.

    Args:
        sizes: one for each variable.
        factors: one `Factors` or a list of them. A table has shape (factors, q1, ..., qd), or
            (q1, ..., qd) for all of them. A `log_z` gets log weights of shape (factors, d, q),
            where q is the largest size among its variables. An impossible value has -1e24.
        fields: log weights for the values, shape (..., variables, largest size). -inf rules a
            value out, which is how to give evidence. Numbers past a variable's size are ignored.

    >>> model = bj.factor_graph([2, 3], bj.Factors([[0, 1]], table=jnp.zeros((2, 3))))
    >>> round(float(jnp.exp(bj.log_partition(bj.BP(), model))), 3)
    6.0
    """
    counts = _checked_sizes(sizes)
    families = [x for x in as_families(factors) or () if len(x.bits)]
    for at, family in enumerate(families):
        _check_family(at, family, counts)
    entries = sum(len(x.bits) * _table_size(x) for x in families if x.table is not None)
    if entries > MAX_ENTRIES:
        raise InputError(f"tables of {entries:,} entries are beyond the limit of {MAX_ENTRIES:,}")
    return _model(counts, families, fields, [x.table for x in families])


def potts(
    edges: ArrayLike, q: int, couplings: ArrayLike = 1.0, fields: ArrayLike | None = None
) -> FactorModel:
    """The Potts model: a weight of exp(J) for each edge whose two ends have the same value.

    Args:
        edges: pairs of variables, shape (edges, 2).
        q: the number of values.
        couplings: J, a scalar or one for each edge. With -inf the states are proper colourings.
        fields: log weights for the values, shape (..., variables, q), or (q,) for all variables.
            Unless they tell otherwise, the last variable is the last that an edge names.

    >>> path = bj.potts([[0, 1], [1, 2]], 3, couplings=-jnp.inf)
    >>> round(float(jnp.exp(bj.log_partition(bj.BP(), path))), 3)  # its colourings
    12.0
    """
    q = whole_number("q", q)
    if is_traced(edges):
        raise InputError("the edges are the model's structure: give them outside jit and vmap")
    pairs = sized_rows("edges", edges, None, "ends")
    pairs = np.zeros((0, 2), int) if not pairs.size else np.asarray(pairs)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise InputError(
            f"edges must be whole numbers of shape (edges, 2), not {pairs.dtype}{pairs.shape}. "
            "For an adjacency matrix A, pass np.argwhere(np.triu(A, 1))"
        )
    for at in np.flatnonzero(pairs[:, 0] == pairs[:, 1])[:1]:
        raise InputError(f"edge {at} joins variable {pairs[at, 0]} to itself")
    if not 0 <= pairs.min(initial=0) <= pairs.max(initial=0) < MAX_NODES:
        raise InputError(f"edges must name variables from 0 to {MAX_NODES - 1:,}")
    count = 1 + int((scopes := Scopes(pairs)).array.max(initial=-1))
    if fields is not None and len(shape := sized_rows("fields", fields, None, "values").shape) > 1:
        if shape[-2] < count:
            raise InputError(f"an edge names variable {count - 1}, but fields has {shape[-2]}")
        count = shape[-2]
    sizes = _checked_sizes(np.broadcast_to(q, count))
    strengths = _log_weights("couplings", couplings if np.ndim(couplings) else [couplings])
    if strengths.shape not in ((1,), (len(pairs),)):
        raise InputError(
            f"couplings must be a scalar or one for each of the {len(pairs)} edges, not of shape "
            f"{strengths.shape}. For a table of couplings, use factor_graph"
        )
    families = [Couplings(scopes, strengths)] * bool(len(pairs))
    return _model(sizes, families, fields, [strengths] * bool(np.ndim(couplings)))


def _model(sizes: np.ndarray, families: list[Any], fields: Any, numbers: list[Any]) -> FactorModel:
    """Without fields, the other `numbers` decide the precision."""
    shape = len(sizes), int(sizes.max())
    check_rows(shape[1], sum(scopes_of(x).array.size for x in families), "edges")
    if fields is None:
        kinds = [x.dtype for x in numbers if x is not None and x.dtype.kind == "f"]
        fields = np.zeros(shape, np.result_type(np.float32, *kinds or [float]))
    fields = _log_weights("fields", fields)
    if fields.shape[-2:] not in (shape, shape[1:]):
        raise InputError(
            f"fields has shape {fields.shape}, but must end in (variables, largest size) = {shape}"
        )
    if fields.ndim == 1:
        fields = (jnp if is_traced(fields) else np).broadcast_to(fields, shape)
    return FactorModel(fields, tuple(families), Hashed(sizes))


def _log_weights(name: str, values: Any) -> Any:
    array = sized_rows(name, values, None, "values")
    if array.dtype.kind == "b":
        raise InputError(
            f"{name} must hold log weights, not booleans. For the allowed values, pass "
            "jnp.where(allowed, 0, -jnp.inf)"
        )
    refuse_nans(name, array)
    if not is_traced(array) and np.isposinf(array).any():
        raise InputError(f"{name} holds inf. A log weight may be -inf, which rules a state out")
    return snapshot(array) if array.dtype.kind == "f" else array * 1.0


def _checked_sizes(sizes: Any) -> np.ndarray:
    if is_traced(sizes):
        raise InputError("the sizes are the model's structure: give them outside jit and vmap")
    counts = sized_rows("sizes", sizes, None, "variables")
    if counts.ndim != 1 or not 1 <= len(counts) <= MAX_NODES:
        raise InputError(
            f"a model needs from 1 to {MAX_NODES:,} variables with a size each, not {counts.shape}"
        )
    if counts.dtype.kind not in "iu" or counts.min() < 1:
        raise InputError("sizes must be positive whole numbers")
    check_rows(int(counts.max()), len(counts), "variables")
    return np.asarray(jax.device_get(counts), np.int32)


def _table_size(family: Factors) -> int:
    return math.prod(family.table.shape[-family.bits.shape[1] :])


def _check_family(at: int, family: Factors, sizes: np.ndarray) -> None:
    if type(family) is not Factors:
        raise InputError(
            f"{type(family).__name__} are factors on bits. Give factor_graph tables or a log_z"
        )
    if (last := family.bits.array.max()) >= len(sizes):
        raise InputError(f"family {at} names variable {last}, but there are {len(sizes)} sizes")
    if family.table is None:
        return
    own, shape = sizes[family.bits.array], family.table.shape[-family.bits.shape[1] :]
    for factor in np.flatnonzero((own != shape).any(1))[:1]:
        raise InputError(
            f"factor {factor} of family {at} has variables of sizes {own[factor].tolist()}, "
            f"but a table of shape {shape}. Make a Factors for each shape"
        )

"""Take some rows out of an array and put new ones back, so that reverse mode touches no others.

JAX transposes a gather and a scatter into work on the whole array. But if every row that is lent
is also given back, each move is the transpose of the other. They are right only as such a pair.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import Operands, Tree
from bethejax.kernels import moves
from bethejax.kernels.linear_maps import linear


class Places(NamedTuple):
    """Row numbers, with a last axis of 1 or of frames. The real ones are distinct."""

    index: Array  # type: ignore[assignment]
    is_real: Array


def lend(places: Places, rows: Tree) -> tuple[Tree, Tree]:
    """`rows`, to be used only by `give_back`, and their values at these places."""
    leaves, structure = jax.tree.flatten(rows)
    pairs = zip(*(_lent(places, x) for x in leaves), strict=True)
    return tuple(jax.tree.unflatten(structure, x) for x in pairs)


def give_back(places: Places, rows: Tree, values: Tree) -> Tree:
    """`rows` with these values in the real places."""
    return jax.tree.map(lambda *pair: _given_back(places, pair), rows, values)


def _take(places: Places, rows: Array) -> tuple[Array, Array]:
    return rows, moves.take(rows, places.index)


def _put(places: Places, pair: Operands) -> Array:
    """The places that are not real aim beyond the end, and are dropped."""
    (index, is_real), (rows, values) = (x.reshape(-1, x.shape[-1]) for x in places), pair
    to = jnp.where(is_real, index, len(rows) + np.arange(len(index), dtype=np.int32)[:, None])
    values = values.reshape(len(to), rows.shape[-1])
    if to.shape[-1] == 1:
        return rows.at[to[:, 0]].set(values, mode="drop", unique_indices=True)
    # Each frame has a matrix of its own. A scatter by row and lane would be far slower.
    flat = rows.ravel().at[moves.flat_index(to)]
    flat = flat.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)
    return flat.reshape(rows.shape)


def _take_real(places: Places, rows: Array) -> tuple[Array, Array]:
    return rows, jnp.where(places.is_real, moves.take(rows, places.index), 0)


_lent, _given_back = jax.custom_jvp(_take), jax.custom_jvp(_put)


@_lent.defjvp
def _lent_jvp(primals: Operands, tangents: Operands) -> Operands:
    places, rows = primals
    pair = _take(places, rows)
    return pair, linear(_take_real, _put, places, tangents[1], pair)


@_given_back.defjvp
def _given_back_jvp(primals: Operands, tangents: Operands) -> Operands:
    places, pair = primals
    rows = _put(places, pair)
    return rows, linear(_put, _take_real, places, tangents[1], rows)

"""Orders 1 and 2: try each free column, and each pair of them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.codes import gf2
from bethejax.sharding import vary_like

_BLOCK = 128


def best_words(
    order: int,
    is_free: Array,
    changes: Callable[[Array], Array],
    judge: Callable[[Array], Array],
    like: Array,
) -> Array:
    """As `best_flips`, for a cost that is no sum over bits: every candidate is written out."""
    size, count = len(is_free), is_free.sum(dtype=jnp.int32)
    block = min(_BLOCK, size + 1)
    # The entries past `count` flip nothing, and so stand for the candidates with fewer flips.
    (free,) = jnp.nonzero(is_free, size=(size // block + 1) * block, fill_value=size)
    free = free.astype(jnp.int32)

    def try_block(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = lax.dynamic_slice_in_dim(free, index * block, block)
        seconds = changes(columns)

        def try_first(at: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            first = jnp.where(at < 0, size, free[at])
            costs = jax.vmap(judge)(seconds ^ changes(first[None]))
            pair = jnp.stack([first, columns[costs.argmin()]])
            return jnp.minimum(costs.min(), best[0]), jnp.where(
                costs.min() < best[0], pair, best[1]
            )

        end = jnp.minimum((index + 1) * block, count) if order == 2 else jnp.int32(0)
        return lax.fori_loop(jnp.int32(-1), end, try_first, best)

    nothing = vary_like((jnp.full((), np.inf, like.dtype), jnp.full(2, size, jnp.int32)), like)
    return lax.fori_loop(jnp.int32(0), count // block + 1, try_block, nothing)[1]


def best_flips(
    order: int, suspects: int, matrix: Array, is_free: Array, cost: Array, row_cost: Array
) -> Array:
    """The cheapest set of up to `order` free columns, as two positions; unused ones are too large.

    A free column drags along the pivots of the rows that hold it. Two columns cost the sum of
    their own costs less twice what they share, so all pairs take one matrix product. Pairs are
    taken from the first `suspects` free columns.
    """
    size = len(cost)
    block = min(_BLOCK, size, suspects)
    (free,) = jnp.nonzero(is_free, size=-(-size // block) * block, fill_value=size)
    free = free.astype(jnp.int32).reshape(-1, block)
    num_blocks = (is_free.sum(dtype=jnp.int32) + block - 1) // block

    def unpack(index: Array) -> tuple[Array, Array]:
        columns = gf2.columns_of(matrix, free[index]).astype(cost.dtype)
        own = cost.at[free[index]].get(mode="fill", fill_value=np.inf)
        return columns, own + jnp.dot(columns, row_cost, precision="highest")

    def keep(best: tuple[Array, Array], value: Array, *pair: Array | int) -> tuple[Array, Array]:
        positions = jnp.stack([jnp.asarray(position, jnp.int32) for position in pair])
        return jnp.minimum(value, best[0]), jnp.where(value < best[0], positions, best[1])

    def try_block(first: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, singles = unpack(first)
        best = keep(best, singles.min(), free[first, singles.argmin()], size)

        def try_pairs(second: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            others, other_singles = unpack(second)
            shared = jnp.dot(columns * row_cost[None], others.T, precision="highest")
            pairs = singles[:, None] + other_singles[None] - 2 * shared
            is_suspect = second * block + np.arange(block, dtype=np.int32) < suspects
            is_pair = (free[first][:, None] < free[second][None]) & is_suspect[None]
            pairs = jnp.where(is_pair, pairs, np.inf)
            row = pairs.min(1).argmin()
            return keep(best, pairs[row].min(), free[first, row], free[second, pairs[row].argmin()])

        last = jnp.minimum(num_blocks, -(-suspects // block))
        return lax.fori_loop(first, last, try_pairs, best) if order == 2 else best

    nothing = jnp.zeros((), cost.dtype), jnp.full(2, size, jnp.int32)
    return lax.fori_loop(jnp.int32(0), num_blocks, try_block, vary_like(nothing, (matrix, cost)))[1]

"""Sort the bits by their reliability, and solve the checks for the least reliable ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.codes import gf2
from bethejax.kernels import devices

# A CPU changes so many words of a matrix in the time that it takes to find and change one row.
_WORDS_FOR_A_ROW = 2**11
_GRACE = 16  # It keeps to single rows until they have lost the time of so many pivots.


def weakest(width: int, beliefs: Array) -> Array:
    """So many bits, from the least reliable on."""
    return lax.top_k(-jnp.abs(beliefs), width)[1]


def reduced(
    width: int, checks: Array, places: Array, ones: Array, syndrome: Array
) -> tuple[Array, Array]:
    """The eliminated matrix and its pivots, from each edge's check, column and guessed bit.

    The last word has the checks that the guess leaves unmet.
    """
    unmet = syndrome.astype(jnp.int32).at[checks].add(ones.astype(jnp.int32)) & 1
    return _eliminate(gf2.pack(checks, places, len(syndrome), width, unmet))


def _eliminate(matrix: Array) -> tuple[Array, Array]:
    """`gf2.eliminate`. A CPU changes one row at a time, for as long as that is faster.

    Among an error model's doubtful bits half of the rows are empty, and a pivot is in few others.
    """
    if not devices.is_cpu() or (few := matrix.size // _WORDS_FOR_A_ROW) < 2:
        return gf2.eliminate(matrix)
    rows, zero = np.arange(matrix.shape[1], dtype=np.uint32), np.uint32(0)
    is_used = (matrix[:-1] != 0).any(0)
    used = jnp.nonzero(is_used, size=len(rows))[0].astype(jnp.uint32)
    end = is_used.sum(dtype=jnp.uint32)

    def at_turn(matrix: Array, turn: Array) -> tuple[Array, Array]:
        """The row whose turn it is, and flags on the others that hold its pivot."""
        row = matrix[:, used[turn]]
        word, place = (pivot := _leftmost(row)) >> 5, pivot & 31
        bit = (word < len(row) - 1).astype(jnp.uint32) << place
        return row, (matrix[word] & bit != 0) & (rows != used[turn])

    def clear_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, turn, steps = carry
        row, holds = at_turn(matrix, turn)
        # A reduction with two results is one fast kernel.
        terms = holds.astype(jnp.uint32), jnp.where(holds, rows, zero)
        count, last = lax.reduce(
            terms, (zero, zero), lambda a, b: (a[0] + b[0], lax.max(a[1], b[1])), [0]
        )
        changed = matrix[:, last] ^ jnp.where(count > 0, row, zero)
        matrix = lax.dynamic_update_index_in_dim(matrix, changed, last, 1)
        return matrix, turn + (count <= 1).astype(jnp.uint32), steps + 1

    def is_sparse(carry: tuple[Array, Array, Array]) -> Array:
        _, turn, steps = carry
        return (turn < end) & (steps < few * (turn + _GRACE))

    def clear_all(turn: Array, matrix: Array) -> Array:
        row, holds = at_turn(matrix, turn)
        return matrix ^ jnp.where(holds[None], row[:, None], zero)

    matrix, turn, _ = lax.while_loop(is_sparse, clear_one, (matrix, 0 * end, 0 * end))
    matrix = lax.fori_loop(turn, end, clear_all, matrix)
    return matrix, jax.vmap(_leftmost, 1)(matrix).astype(jnp.int32)


def _leftmost(row: Array) -> Array:
    """The column of a packed row's first one, or else that of its last word."""
    words, past = row[:-1], 32 * (len(row) - 1)
    lowest = np.arange(0, past, 32, dtype=np.uint32) + lax.population_count(~words & (words - 1))
    return jnp.where(words != 0, lowest, past).min()

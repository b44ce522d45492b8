"""Ordered-statistics decoding: re-encode from the most reliable independent bits."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import Potential, SideInformation
from bethejax.codes import Layout, gf2
from bethejax.errors import InputError
from bethejax.kernels import devices
from bethejax.kernels.clusters import neighbours, search_clusters
from bethejax.kernels.odds import CERTAIN
from bethejax.kernels.orders import inverse
from bethejax.sharding import vary_like

# Costs are summed in floating point, so a certain bit must not swallow the digits of the rest.
# The limit grows with the weakest field, so that a frame of large fields keeps its costs.
_LARGEST_COST = 1e4
_BLOCK = 128
_USUAL_CLUSTERS = 256
_VALUES_AT_ONCE = 2**28
# A CPU changes so many words of a matrix in the time that it takes to find and change one row.
_WORDS_FOR_A_ROW = 2**11
_GRACE = 16  # It keeps to single rows until they have lost the time of so many pivots.


def discrepancy(theta: Array, bits: Array) -> Array:
    """What a word loses in log-likelihood against the channel's own decisions, halved."""
    return jnp.where(bits != (theta < 0), jnp.abs(theta), 0).sum(0)


def reencode(
    layout: Layout,
    parity: Array | None,
    priors: Array,
    beliefs: Array,
    data: SideInformation,
    is_wanted: Array,
    order: int,
    suspects: int | None,
    potential: Potential | None,
    clusters: int | None = None,
) -> tuple[Array, Array]:
    """`search` the wanted frames of a tile: one by one on a CPU, and elsewhere many at once.

    Soft checks are the bits past the code's. `clusters` is as in `OSD`.
    """
    num_bits, num_checks = layout.num_bits, layout.num_checks
    is_sparse = parity is not None and len(priors) == num_bits and potential is None
    if is_sparse and num_checks * num_bits > gf2.MAX_ENTRIES:
        clusters = clusters or _USUAL_CLUSTERS
    if clusters is None:
        gf2.check_dense_size("OSD", num_checks, num_bits, ". Use BP or Relay without OSD")
    elif len(priors) > num_bits:
        raise InputError("OSD with clusters takes no soft checks")
    each = jnp.arange(num_checks, dtype=jnp.int32)
    edge_checks = jnp.asarray(layout.edge_checks())
    edge_checks = edge_checks[:, None] if edge_checks.ndim == 1 else edge_checks

    # Clusters that could cover half of the checks would save no time, and find worse words.
    is_local = clusters is not None and num_checks > 2 * clusters
    near = neighbours(layout, edge_checks) if is_local else None
    fitting = max(_VALUES_AT_ONCE // (len(priors) * num_checks or 1), 1)
    size = min(len(is_wanted), fitting, devices.searches_at_once())

    def one_lane(lane: Array) -> tuple[Array, Array]:
        checks, bits = (
            x[:, jnp.minimum(lane, x.shape[1] - 1)] for x in (edge_checks, layout.edge_bits)
        )
        syndrome = jnp.zeros(num_checks or 1, bool)  # Without checks, an empty one will do.
        if len(priors) > num_bits:
            checks, bits = jnp.append(checks, each), jnp.append(bits, num_bits + each)
        elif parity is not None and num_checks:
            syndrome = parity[:, lane] < 0
        extra = None if potential is None else _extra_cost(potential, layout, data, priors, lane)
        own = beliefs[:, lane], priors[:, lane]
        if near is None or clusters is None:
            word, is_solved = search(order, checks, bits, syndrome, *own, extra, suspects)
        else:
            solve = functools.partial(search, order, suspects=suspects)
            tables = jax.tree.map(lambda x: x[..., jnp.minimum(lane, x.shape[-1] - 1)], near)
            word, is_solved = search_clusters(solve, tables, clusters, syndrome, *own)
        cost = discrepancy(priors[:, lane], word)
        cost = jnp.where(is_solved, cost if extra is None else cost + extra(word), jnp.inf)
        return word[:num_bits], cost

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, words, costs = carry
        lanes = jnp.argmax(waiting)
        if size > 1:  # Spare places are filled with the first waiting lane.
            (lanes,) = jnp.nonzero(waiting, size=size, fill_value=lanes)
        word, cost = one_lane(lanes) if size == 1 else jax.vmap(one_lane, out_axes=-1)(lanes)
        return waiting.at[lanes].set(False), words.at[:, lanes].set(word), costs.at[lanes].set(cost)

    start = is_wanted, jnp.zeros_like(priors[:num_bits], bool), jnp.full_like(priors[0], jnp.inf)
    return lax.while_loop(lambda carry: carry[0].any(), attempt, vary_like(start, priors))[1:]


def _extra_cost(
    potential: Potential, layout: Layout, data: SideInformation, like: Array, lane: Array
) -> Callable[[Array], Array]:
    """What the potential adds to the cost of a word in one lane. NaN counts as infinite."""
    data, order = jax.tree.map(
        lambda leaf: leaf[..., jnp.minimum(lane, leaf.shape[-1] - 1)], (data, layout.bit_order)
    )
    places = slice(layout.num_bits) if order is None else inverse(order)

    def extra(word: Array) -> Array:
        value = potential(jnp.where(word[places], -1, 1).astype(like.dtype), data) / 2
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    return extra


def search(
    order: int,
    checks: Array,
    bits: Array,
    syndrome: Array,
    beliefs: Array,
    theta: Array,
    extra: Callable[[Array], Array] | None = None,
    suspects: int | None = None,
) -> tuple[Array, Array]:
    """The likeliest word under `theta` within `order` flips of the most reliable `beliefs`.

    The matrix has ones at (checks, bits), where those are in range. Also returns whether the
    syndrome has any solution. `extra` is a further cost of a whole word. With `suspects`, only the
    least reliable columns are eliminated, unless no word differs from the guess in those alone.
    """
    size, num_checks = len(beliefs), len(syndrome)
    guess = beliefs < 0
    ones = guess.at[bits].get(mode="fill", fill_value=False).astype(jnp.int32)
    unmet = syndrome.astype(jnp.int32).at[checks].add(ones) & 1
    weakest = jnp.where(theta == 0, np.inf, jnp.abs(theta)).min()
    largest = _LARGEST_COST * jnp.where((weakest > 1) & (weakest < CERTAIN), weakest, 1)
    costs = jnp.clip(jnp.where(guess, -theta, theta), -largest, largest)

    def among(width: int) -> tuple[Array, Array]:
        """A word is the set of flips to the guess, with bits from least to most reliable."""
        ranking = lax.top_k(-jnp.abs(beliefs), width)[1]
        rank = jnp.full(size, width, jnp.int32).at[ranking].set(jnp.arange(width, dtype=jnp.int32))
        places = rank.at[bits].get(mode="fill", fill_value=width + 31)
        matrix, pivots = _eliminate(gf2.pack(checks, places, num_checks, width, unmet))
        is_forced, cost = matrix[-1] == 1, costs[ranking]

        # The row that solves for each column. Gathers by it compile far faster than scatters do.
        rows = jnp.full(width, num_checks, jnp.int32)
        rows = rows.at[pivots].set(jnp.arange(num_checks, dtype=jnp.int32), mode="drop")
        is_free, rows = rows == num_checks, rows.at[rank].get(mode="fill", fill_value=num_checks)

        def at_pivots(flags: Array) -> Array:
            """From a flag for each row to one for each bit, in the caller's order."""
            return flags.at[..., rows].get(mode="fill", fill_value=False)

        def changes(columns: Array) -> Array:
            """The bits that flip with each of these free columns, in the caller's order."""
            flips = at_pivots(gf2.columns_of(matrix, columns)) | (columns[:, None] == rank[None])
            return flips & (columns < width)[:, None]

        word = guess ^ at_pivots(is_forced)
        is_solved = ~(is_forced & (pivots >= width)).any()
        if order == 0:
            return word, is_solved
        if extra is None:
            pivot_cost = cost.at[pivots].get(mode="fill", fill_value=0)
            row_cost = jnp.where(is_forced, -pivot_cost, pivot_cost)
            chosen = _best_flips(order, suspects or width, matrix, is_free, cost, row_cost)
        else:

            def judge(change: Array) -> Array:
                return jnp.where(word ^ change ^ guess, costs, 0).sum() + extra(word ^ change)

            is_free &= is_free.cumsum() <= (suspects or width)
            chosen = _best_words(order, is_free, changes, judge, cost)
        first, second = changes(chosen)
        return word ^ first ^ second, is_solved

    # The width is a multiple of 32, so that the columns left out fall outside the packed matrix.
    width = size if suspects is None else min(-(-(num_checks + 2 * suspects) // 32) * 32, size)
    found = among(width)
    return found if width == size else lax.cond(found[1], lambda: found, lambda: among(size))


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


def _best_words(
    order: int,
    is_free: Array,
    changes: Callable[[Array], Array],
    judge: Callable[[Array], Array],
    like: Array,
) -> Array:
    """As `_best_flips`, for a cost that is no sum over bits: every candidate is written out."""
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


def _best_flips(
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

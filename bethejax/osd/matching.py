"""Orders 3 and 4, by box and match (Valembois and Fossorier, 2004).

Four flips are two pairs. Most such sets also change some of the most reliable solved bits, and so
are unlikely. We call those bits the band, and a pair's changes to them its key. Pairs go into
boxes by their key, and each is tried only with the one box that leaves the band as it was guessed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import comb

from bethejax.codes import gf2
from bethejax.osd import pairs
from bethejax.sharding import vary_like

MOST_COLUMNS = 1024
# The band is so wide that about this many sets match: for each pair, and at least in all.
_MATCHES_FOR_A_PAIR, _LEAST_MATCHES = 2, 4096
_SPARE_ROOM = 4  # A box holds so many times its share of the pairs, and the likeliest come first.


class Sizes(NamedTuple):
    """The items are a stand-in for each bit of the widest band, an empty one, and the columns."""

    order: int
    band: int
    columns: int
    words: int

    @property
    def spare(self) -> int:
        return self.band + 1

    @property
    def items(self) -> int:
        return self.spare + self.columns

    @property
    def places(self) -> int:
        """In all boxes together."""
        return _SPARE_ROOM * self.items**2 // 2


Matcher = Callable[..., list[Array]]


def best_flips(
    order: int,
    suspects: int,
    matrix: Array,
    pivots: Array,
    is_free: Array,
    cost: Array,
    row_cost: Array,
    match: Matcher,
) -> Array:
    """As `pairs.best_flips`, with four positions.

    The flips are counted among the free columns and the band together, so three columns may
    change one bit of the band.
    """
    size, most = len(cost), min(len(cost), suspects, MOST_COLUMNS)
    is_wide = min(size, suspects) > most
    pair = pairs.best_flips(2 if is_wide else 1, suspects, matrix, is_free, cost, row_cost)
    widths, depths = _boxes(most)
    sizes = Sizes(order, min(int(widths[-1]), len(pivots)), most, -(-len(pivots) // 32))
    free = jnp.nonzero(is_free, size=most, fill_value=size)[0].astype(jnp.int32)
    count = (free < size).sum(dtype=jnp.int32)

    # A sparse row would give most pairs the same key, so the dense rows go first.
    in_use = _packed(is_free & (np.arange(size, dtype=np.int32) <= free[-1]))
    weights = lax.population_count(matrix[:-1] & in_use[:, None]).sum(0).astype(jnp.int32)
    merit = jnp.where(weights > 0, jnp.where(4 * weights >= count, pivots + size, pivots), -1)
    merit, band = lax.top_k(merit.astype(jnp.float32), max(sizes.band, 1))
    width = jnp.minimum(jnp.asarray(widths)[count], (merit >= 0).sum(dtype=jnp.int32))
    powers = 1 << np.arange(len(band), dtype=np.int32)
    target = jnp.where(matrix[-1, band] == 1, powers, 0).sum(dtype=jnp.int32) % (1 << width)

    # Each row counts from its cheaper value, so that a sum can be given up once it is too large.
    is_dear, prices, own = row_cost < 0, jnp.abs(row_cost), jnp.append(cost, 0)
    is_changed = (gf2.columns_of(matrix, pair) & (pair < size)[:, None]).sum(0) == 1
    (found,) = match(
        sizes,
        jnp.stack([count, width, jnp.asarray(depths)[count], target]),
        jnp.pad(matrix[:-1], [(0, 0), (0, -len(pivots) % 32)]).ravel(),
        jnp.minimum(free, size - 1),
        band,
        jnp.pad(own[free], (sizes.spare, 0)),
        _packed(is_dear),
        _by_bytes(prices),
        (own[pair].sum() + jnp.where(is_dear ^ is_changed, prices, 0).sum())[None],
    )
    chosen = jnp.pad(free, (sizes.spare, 0), constant_values=size)[found]
    return jnp.where(found[-1] > 0, chosen, jnp.pad(pair, (0, 2), constant_values=size))


@functools.cache
def _boxes(most: int) -> tuple[np.ndarray, np.ndarray]:
    """For each number of columns, the width of the band and the depth of a box."""
    count = np.arange(most + 1)
    matches = np.maximum(_MATCHES_FOR_A_PAIR * comb(count, 2), _LEAST_MATCHES)
    widths = np.ceil(np.log2(np.maximum(comb(count, 4) / matches, 1))).astype(np.int32)
    return widths, (_SPARE_ROOM * count * (count + 1) // 2 >> widths).astype(np.int32)


def _packed(flags: Array) -> Array:
    spare = [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % 32)]
    bits = jnp.pad(flags, spare).reshape(-1, 32).astype(jnp.uint32)
    words = (bits << np.arange(32, dtype=np.uint32)[None]).sum(1, dtype=jnp.uint32)
    return words.reshape(*flags.shape[:-1], -1)


def _by_bytes(prices: Array) -> Array:
    """For each eight rows, the cost of each of their 256 patterns."""
    patterns = np.arange(256)[None] >> np.arange(8)[:, None] & 1
    eights = jnp.pad(prices, (0, -len(prices) % 32)).reshape(-1, 8)
    return jnp.dot(eights, patterns.astype(prices.dtype), precision="highest").ravel()


def match(sizes: Sizes, numbers: Array, *arrays: Array) -> list[Array]:
    """The items i, j, k and m of the cheapest set that costs less than `bound`, or else zeros.

    A set is a pair k < m, alone or with a pair i < j < k from its box. Only i may be a spare item
    there, and in order 3 it must. `dear` has the rows that start at their dearer value.
    """
    (count, width, depth, target), (matrix, free, band, own, dear, tables, bound) = numbers, arrays
    columns = gf2.columns_of(matrix.reshape(-1, 32 * sizes.words), free)
    words = jnp.pad(_packed(columns), [(sizes.spare, 0), (0, 0)])
    powers = 1 << np.arange(len(band), dtype=np.int32)
    keys = jnp.where(columns[:, band], powers[None], 0).sum(1, dtype=jnp.int32) % (1 << width)
    keys = jnp.concatenate([powers[: sizes.band][::-1], np.zeros(1, np.int32), keys])
    empty, end = sizes.band, sizes.spare + count

    j, i = map(jnp.asarray, np.array(np.tril_indices(sizes.items, -1), np.int32))
    is_boxed = (i >= empty - width) & (j > empty) & (j < end) & ((i <= empty) | (sizes.order == 4))
    boxes = jnp.where(is_boxed, keys[i] ^ keys[j], 2**sizes.band)
    fills = jnp.zeros(2**sizes.band, jnp.int32).at[boxes].add(1, mode="drop")
    _, i, j = lax.sort((boxes, i, j), num_keys=1)

    k, m = map(jnp.asarray, np.array(np.triu_indices(sizes.columns, 1), np.int32) + sizes.spare)
    box, rows = keys[k] ^ keys[m] ^ target, words[k] ^ words[m] ^ dear[None]
    start, fill = (fills.cumsum() - fills)[box], jnp.where(m < end, fills[box], 0)

    def boxed(place: Array) -> list[Array]:
        """Place -1 is for the pair alone."""
        return [jnp.where(place < 0, empty, x[start + place]) for x in (i, j)]

    def try_place(place: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = boxed(place)

        def add_word(at: Array, total: Array) -> Array:
            word = rows[:, at] ^ words[a, at] ^ words[b, at]
            bytes_ = ((word >> 8 * x & 255).astype(jnp.int32) for x in range(4))
            return total + sum(tables[1024 * at + 256 * x + y] for x, y in enumerate(bytes_))

        total = (own[a] + own[b]) + (own[k] + own[m])
        total = lax.fori_loop(jnp.int32(0), jnp.int32(sizes.words), add_word, total)
        is_better = (place < fill) & (b < k) & (m < end) & (total < best[0])
        return jnp.where(is_better, total, best[0]), jnp.where(is_better, place, best[1])

    nothing = vary_like((jnp.broadcast_to(bound, k.shape), 0 * start), (bound, start))
    costs, places = lax.fori_loop(jnp.int32(-1), jnp.minimum(fill.max(), depth), try_place, nothing)
    at = costs.argmin()
    return [jnp.where(costs[at] < bound, jnp.stack([x[at] for x in (*boxed(places), k, m)]), 0)]

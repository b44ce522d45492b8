"""Ordered-statistics decoding on the part of a large matrix that is still in doubt.

After BP on a sparse error model, a few checks are unmet, and the doubtful bits lie in clusters
around them. We grow those clusters from the unmet checks, as localised statistics decoding does
(Hillmann and others), and solve that small matrix in place of the whole.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.codes import Layout, gf2
from bethejax.kernels import moves

# A solver maps (checks, bits, syndrome, beliefs, theta) to a word, and whether it has the syndrome.
Solver = Callable[..., tuple[Array, Array]]
_HOPS, _GROWTH = 6, 4


class Neighbours(NamedTuple):
    """Tables [slot, node, frames or 1]. A spare slot holds the number of the other nodes."""

    of_bits: Array
    of_checks: Array


def neighbours(layout: Layout, edge_checks: Array) -> Neighbours:
    def table(blocks: list[Array], spare: int) -> Array:
        most = max(*map(len, blocks), 1)
        parts = [
            jnp.pad(x, [(0, most - len(x)), (0, 0), (0, 0)], constant_values=spare) for x in blocks
        ]
        return jnp.concatenate(parts, 1)

    checks = moves.take_or(edge_checks, layout.bit_edges, layout.num_checks)
    return Neighbours(
        table(moves.split_edges(checks, layout.bit_groups), layout.num_checks),
        table(moves.split_checks(layout, layout.edge_bits, layout.num_bits), layout.num_bits),
    )


def search_clusters(
    solve: Solver, near: Neighbours, size: int, syndrome: Array, beliefs: Array, theta: Array
) -> tuple[Array, Array]:
    """Solve among `size` bits, and among more for as long as that fails and memory allows."""
    guess, reliability = beliefs < 0, jnp.abs(beliefs)
    unmet = syndrome ^ (_around(guess, near.of_checks, False).sum(0, dtype=jnp.int32) % 2 == 1)
    costs = jnp.where(guess, -theta, theta)

    def among(size: int, hops: int) -> tuple[Array, Array]:
        bits, rows = _grown(near, unmet, reliability, size, hops)
        place = jnp.full(len(unmet) + 1, len(rows), jnp.int32).at[-1].set(-1)
        place = place.at[rows].set(jnp.arange(len(rows), dtype=jnp.int32))[near.of_bits[:, bits]]
        # A bit with a check outside the clusters keeps its value. Spare entries fall out of range.
        is_edge = (place >= 0) & (place < len(rows)).all(0)[None]
        columns = jnp.where(is_edge, np.arange(len(bits), dtype=np.int32)[None], len(bits) + 31)
        own = unmet[rows], reliability[bits], jnp.where(is_edge.any(0), costs[bits], np.inf)
        flips, is_solved = solve(place.clip(0, len(rows) - 1).ravel(), columns.ravel(), *own)
        is_solved &= own[0].sum() == unmet.sum()
        found = guess.at[bits].set(guess[bits] ^ flips), is_solved
        larger = _GROWTH * size
        if (
            size >= len(guess)
            or min(larger, len(guess)) * min(larger, len(unmet)) > gf2.MAX_ENTRIES
        ):
            return found
        return lax.cond(is_solved, lambda: found, functools.partial(among, larger, 2 * hops))

    return among(-(-size // 32) * 32, _HOPS)


def _around(values: Array, table: Array, spare: float) -> Array:
    padded = jnp.append(values, jnp.asarray(spare, values.dtype))
    return padded.at[table].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _grown(
    near: Neighbours, unmet: Array, reliability: Array, size: int, hops: int
) -> tuple[Array, Array]:
    """The bits and checks nearest to the unmet ones. A path is as long as its bits are reliable."""

    def to_bits(checks: Array) -> Array:
        return reliability + functools.reduce(jnp.minimum, _around(checks, near.of_bits, np.inf))

    def hop(_: int, checks: Array) -> Array:
        return jnp.minimum(checks, _around(to_bits(checks), near.of_checks, np.inf).min(0))

    start = jnp.where(unmet, 0, np.inf).astype(reliability.dtype)
    checks = lax.fori_loop(0, hops, hop, start)
    pairs = to_bits(checks), checks
    bits, rows = (lax.top_k(-x, min(size, len(x)))[1] for x in pairs)
    return bits, rows

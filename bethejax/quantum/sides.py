"""The two bases of an error model, and what each tells about the other.

A fault has a part on each side, of which one may be empty. The distinct parts are the bits of two
small codes. A Y fault has both parts, and so ties the two codes together.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import Indices
from bethejax.codes import Code
from bethejax.pytree import Frozen, static

# The odds of a part that never occurs alone.
_LEAST_ODDS = 1e-7
# The other side may be wrong, so each prior keeps this share of its usual odds.
_CAUTION = 0.35
_MATCHING_STEPS = 6


class Side(Frozen):
    """One basis.

    Attributes:
        code: a check for each of its detectors, and a bit for each distinct part.
        checks: the rows of the whole model's code that those checks are.
        observables: what each part flips, shape (observables, parts).
        parts: for each fault of the whole model its part here, or -1.
    """

    code: Code
    checks: Indices
    observables: np.ndarray
    parts: Indices


class Ties(Frozen):
    """The odds of the faults, as one side sees them.

    Attributes:
        most_active: as many parts as a shot is ever likely to have.
        alone, usual: for each part, the odds of its fault without another part, and of any.
        own, other, odds: the two parts and the odds of each fault that has both.
        partners, gains: the same as tables (parts, slots). A gain is the odds of the joint fault
            over those of its two parts as separate faults.
    """

    most_active: int = static()
    alone: Array
    usual: Array
    own: Array
    other: Array
    odds: Array
    partners: Array
    gains: Array


def tie(sides: tuple[Side, Side], llr: np.ndarray) -> tuple[Ties, Ties]:
    """From the priors of the whole model's faults."""
    odds = np.exp(-np.clip(llr.astype(float), -30, 80))
    is_joint = (sides[0].parts >= 0) & (sides[1].parts >= 0)

    def total(side: Side, which: np.ndarray) -> np.ndarray:
        which = which & (side.parts >= 0)
        return np.maximum(
            np.bincount(side.parts[which], odds[which], side.code.num_bits), _LEAST_ODDS
        )

    alone, usual = ([total(side, x) for side in sides] for x in (~is_joint, odds >= 0))
    mean = max(np.minimum(x, 1).sum() for x in usual)
    pairs = [side.parts[is_joint] for side in sides]
    gains = odds[is_joint] / (alone[0][pairs[0]] * alone[1][pairs[1]])

    def seen_from(at: int) -> Ties:
        order = np.argsort(pairs[at], kind="stable")
        own, other = pairs[at][order], pairs[1 - at][order]
        slots = np.arange(len(own)) - np.searchsorted(own, own)
        partners = np.zeros((len(alone[at]), slots.max() + 1), np.int32)
        table = np.zeros(partners.shape)
        partners[own, slots], table[own, slots] = other, gains[order]
        arrays = alone[at], usual[at], own, other, odds[is_joint][order], partners, table
        narrow = (jnp.asarray(x, np.float32 if x.dtype.kind == "f" else np.int32) for x in arrays)
        return Ties(8 * int((mean + 5 * mean**0.5 + 16) // 8), *narrow)

    return seen_from(0), seen_from(1)


def favours_joint_faults(ties: Ties, others: Ties) -> bool:
    """Whether much of the noise is in joint faults that are likelier than either part alone."""
    first, second = jax.device_get((ties, others))
    parts = np.maximum(first.alone[first.own], second.alone[first.other])
    return bool(first.odds[first.odds > 1.3 * parts].sum() > 0.03 * first.usual.sum())


@jax.jit
def priors(ties: Ties, others: Ties, llr: Array, shake: Array) -> Array:
    """This side's priors, given the other's posteriors `llr`.

    A part's odds are w_a + Σ_b w_ab q_b / o_b. That is its own fault, and each joint fault by the
    chance q_b of its other part, of whose usual odds o_b it has the share w_ab / o_b.
    """
    evidence = jax.nn.sigmoid(-llr.T) / others.usual[:, None]
    joint = jax.ops.segment_sum(
        ties.odds[:, None] * evidence[ties.other], ties.own, len(ties.alone), True
    )
    odds = (1 - _CAUTION) * (ties.alone[:, None] + joint) + _CAUTION * ties.usual[:, None]
    return (shake[:, None] - jnp.log(jnp.minimum(odds, jnp.maximum(ties.usual[:, None], 1)))).T


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def surprise(ties: Ties, others: Ties, bits: Array, other_bits: Array) -> Array:
    """-ln of the odds of a pair of words, summed over the ways to join parts into Y faults."""
    size = ties.most_active
    (active,) = jnp.nonzero(bits, size=size, fill_value=len(bits))
    place = jnp.where(other_bits, other_bits.cumsum(dtype=jnp.int32) - 1, size)
    gains = ties.gains.at[active].get(mode="fill", fill_value=0)
    at = np.arange(size)[:, None], place[ties.partners.at[active].get(mode="clip")]
    matrix = jnp.zeros((size, size), gains.dtype).at[at].add(gains, mode="drop")
    words = (ties, bits), (others, other_bits)
    apart = sum(jnp.where(word, jnp.log(side.alone), 0).sum() for side, word in words)
    return -apart - log_matchings(matrix)


def log_matchings(weights: Array) -> Array:
    """ln Σ over the matchings of rows to columns of the product of their weights.

    This is the Bethe value, by BP. The parts that could pair up nearly always form small trees,
    on which it is exact.
    """

    def step(_: int, to_rows: Array) -> Array:
        return weights / _others(weights / _others(to_rows, 1), 0)

    to_rows = lax.fori_loop(0, _MATCHING_STEPS, step, weights)
    rest = _others(to_rows, 1)
    nodes = jnp.log1p(to_rows.sum(1)).sum() + jnp.log1p((weights / rest).sum(0)).sum()
    return nodes - jnp.log(1 + to_rows / rest).sum()


def _others(values: Array, axis: int) -> Array:
    """1 plus the sum of the other entries. Taking the largest off a total would leave no digits."""
    is_largest = values >= values.max(axis, keepdims=True)
    is_largest &= is_largest.sum(axis, keepdims=True) == 1
    small = jnp.where(is_largest, 0, values).sum(axis, keepdims=True)
    return 1 + jnp.where(is_largest, small, values.sum(axis, keepdims=True) - values)

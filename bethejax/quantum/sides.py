"""The two bases of an error model, and what each tells about the other.

A fault has a part on each side, of which one may be empty. The distinct parts are the bits of two
small codes. A Y fault has both parts, and so ties the two codes together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from bethejax.aliases import Indices
from bethejax.codes import Code
from bethejax.pytree import Frozen

# The odds of a part that never occurs alone.
_LEAST_ODDS = 1e-7
# The other side may be wrong, so each prior keeps this share of its usual odds.
_CAUTION = 0.35
_MATCHING_STEPS = 6
_VALUES_IN_CACHE = 2**17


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


class Ties(NamedTuple):
    """The odds of the faults, as one side sees them.

    Attributes:
        alone, usual: for each part, the odds of its fault without another part, and of any.
        joint: the odds of the faults that have both, shape (parts, the other side's parts).
    """

    alone: np.ndarray
    usual: np.ndarray
    joint: scipy.sparse.csr_array


def tie(sides: tuple[Side, Side], llr: np.ndarray) -> tuple[Ties, Ties]:
    """From the priors of the whole model's faults."""
    odds = np.exp(-np.clip(llr.astype(float), -30, 80))
    is_joint = (sides[0].parts >= 0) & (sides[1].parts >= 0)

    def total(side: Side, which: np.ndarray) -> np.ndarray:
        which = which & (side.parts >= 0)
        return np.maximum(
            np.bincount(side.parts[which], odds[which], side.code.num_bits), _LEAST_ODDS
        )

    alone, usual = (
        [total(side, x).astype(np.float32) for side in sides] for x in (~is_joint, odds >= 0)
    )
    pairs, shape = tuple(x.parts[is_joint] for x in sides), tuple(map(len, alone))
    joint = scipy.sparse.csr_array((odds[is_joint], pairs), shape, np.float32)
    return Ties(alone[0], usual[0], joint), Ties(alone[1], usual[1], joint.T.tocsr())


def favours_joint_faults(ties: Ties, others: Ties) -> bool:
    """Whether much of the noise is in joint faults that are likelier than either part alone."""
    joint = ties.joint.tocoo()
    parts = np.maximum(ties.alone[joint.row], others.alone[joint.col])
    return bool(joint.data[joint.data > 1.3 * parts].sum() > 0.03 * ties.usual.sum())


def priors(ties: Ties, others: Ties, llr: np.ndarray, shake: np.ndarray) -> np.ndarray:
    """This side's priors, given the other's posteriors `llr`.

    A part's odds are w_a + Σ_b w_ab q_b / o_b. That is its own fault, and each joint fault by the
    chance q_b of its other part, of whose usual odds o_b it has the share w_ab / o_b.
    """
    least = (1 - _CAUTION) * ties.alone + _CAUTION * ties.usual
    most, scale = np.maximum(ties.usual, 1), (1 - _CAUTION) / others.usual
    found = np.empty((len(llr), len(least)), np.float32)
    count = max(_VALUES_IN_CACHE // len(least), 8)
    for shots in (slice(first, first + count) for first in range(0, len(llr), count)):
        # Beyond these limits the evidence counts for nothing, and tiny floats are slow.
        evidence = scale / (1 + np.exp(llr[shots].clip(-40, 40)))
        odds = np.add((ties.joint @ evidence.T).T, least, out=found[shots])
        np.subtract(shake, np.log(np.minimum(odds, most, out=odds), out=odds), out=odds)
    return found


def surprise(ties: Ties, others: Ties, bits: np.ndarray, other_bits: np.ndarray) -> np.ndarray:
    """-ln of the odds of each pair of words, summed over the ways to join parts into Y faults."""
    (shots, parts), (other_shots, other_parts) = ones(bits), ones(other_bits)
    alone, other_alone = ties.alone.astype(float), others.alone.astype(float)
    joint = ties.joint[parts].tocoo()
    is_held = other_bits[shots[joint.row], joint.col] != 0
    rows, partners = joint.row[is_held], joint.col[is_held]
    columns = np.unique(shots[rows] * len(other_alone) + partners, return_inverse=True)[1]
    gains = joint.data[is_held] / (alone[parts[rows]] * other_alone[partners])
    matched = log_matchings(rows, columns, gains)
    terms = [np.log(alone[parts]), np.log(other_alone[other_parts]), matched]
    owners = np.concatenate([shots, other_shots, shots[rows]])
    return -np.bincount(owners, np.concatenate(terms), len(bits)).astype(float)


def ones(bits: np.ndarray) -> tuple[Indices, Indices]:
    """`np.nonzero` of rows of bits. NumPy has a fast loop for flat booleans only."""
    return np.divmod(np.flatnonzero(bits.view(bool)), bits.shape[1])


def flipped(observables: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Which observables each row of bits flips."""
    shots, faults = ones(bits)
    flips = np.zeros((len(bits), len(observables)), bool)
    hits, which = np.nonzero(np.asarray(observables).T[faults])
    np.logical_xor.at(flips, (shots[hits], which), True)
    return flips


def log_matchings(rows: Indices, columns: Indices, weights: np.ndarray) -> np.ndarray:
    """Each edge's share in ln Σ over the matchings of the product of their edges' weights.

    This is the Bethe value, by BP. The parts that could pair up nearly always form small trees,
    on which it is exact.
    """

    def total(nodes: Indices, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(nodes, values)[nodes]

    def others(nodes: Indices, values: np.ndarray) -> np.ndarray:
        return 1 + (total(nodes, values) - values)

    def share(nodes: Indices, values: np.ndarray) -> np.ndarray:
        return np.log1p(total(nodes, values)) / total(nodes, None)

    to_rows = weights
    for _ in range(_MATCHING_STEPS):
        to_rows = weights / others(columns, weights / others(rows, to_rows))
    rest = others(rows, to_rows)
    return share(rows, to_rows) + share(columns, weights / rest) - np.log1p(to_rows / rest)

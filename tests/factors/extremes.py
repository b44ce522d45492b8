"""Random trees of factors with log weights of any size, and what the drivers make of them."""

import collections
import itertools
import math
import warnings

import numpy as np
from scipy.special import logsumexp

import bethejax as bj
from tests.factors.models import random_tree

SIZE = 7
WORDS = np.array(list(itertools.product((0, 1), repeat=SIZE)))


def random_scopes(rng):
    """A tree, and two tables on each bit, for its evidence and its masks."""
    return [x for x in random_tree(rng, SIZE) if x.shape[1] > 1] + [
        np.arange(2 * SIZE)[:, None] // 2
    ]


def random_model(rng, scopes):
    """Tables and LLRs in float32. Sizes run from 0.1 to 1e9, and in half of the models to 100."""
    top = rng.choice([2, 9])

    def size(*shape):
        return 10 ** rng.uniform(-1, top, shape)

    def table(slots):
        shape, small = (2,) * slots, rng.normal(size=(2,) * slots)
        is_odd = np.indices(shape).sum(0) % 2
        kinds = [
            small * size(),
            np.sign(small) * size(*shape),
            -size(*shape),
            size() * (rng.choice([-1, 0, 1]) - 2 * (is_odd ^ rng.integers(2))),
            np.where(rng.random(shape) < 0.3, -size(), small),
            np.where(np.indices(shape).std(0) > 0, -np.inf, -abs(small) * size()),
        ]
        is_zero = rng.random(shape) < rng.choice([0, 0.4])
        is_zero.flat[rng.choice([0, -1])] = False
        return np.where(is_zero, -np.inf, kinds[rng.integers(len(kinds))])

    tables = [np.array([table(x.shape[1]) for _ in x], np.float32) for x in scopes[:-1]]
    singles = np.zeros((2 * SIZE, 2), np.float32)
    for row in np.flatnonzero(rng.random(2 * SIZE) < 0.2):
        singles[row, rng.integers(2)] = rng.choice([-np.inf, -np.inf, -1e9, -size(), size()])
    llr = rng.normal(size=SIZE) * np.where(rng.random(SIZE) < 0.15, size(SIZE), rng.random() < 0.9)
    return [*tables, singles], llr.astype(np.float32)


def enumerated(scopes, tables, llr):
    """ln Z and the means, from sums that are exact but for their last rounding."""
    terms = [(1 - 2 * WORDS) * llr.astype(float) / 2]
    for bits, own in zip(scopes, tables, strict=True):
        terms += [y[tuple(WORDS[:, x].T)][:, None] for x, y in zip(bits, own, strict=True)]
    weights = np.array([math.fsum(row) for row in np.hstack(terms).tolist()])
    if weights.max() == -np.inf:
        return -np.inf, None
    return logsumexp(weights), np.exp(weights - logsumexp(weights)) @ (1 - 2 * WORDS)


def outcomes(kind, scopes, tables, llr, max_steps):
    """For ln Z, the means and the decision: "right", "wrong", or "flagged" as not to be trusted."""
    log_z, means = enumerated(scopes, tables, llr)
    pairs = zip(scopes, tables, strict=True)
    decoder = kind(energy=bj.Energy(factors=[bj.Factors(x, table=y) for x, y in pairs]))
    given = decoder, bj.uncoded(SIZE), llr
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value, point = (
            bj.log_partition(*given, max_steps=max_steps),
            bj.fixed_point(*given, max_steps),
        )
        word = bj.decode(*given, max_steps)
    is_sure = word.is_codeword and word.steps < max_steps and not word.is_capped
    verdicts = {"ln Z": np.isfinite(value), "means": point.converged, "decision": is_sure}
    if means is None:
        return {name: "wrong" if vouches else "flagged" for name, vouches in verdicts.items()}
    is_right = {
        "ln Z": abs(value - log_z) <= 1e-3 + 2e-4 * abs(log_z),
        "means": abs(point.magnetisation - means).max() <= 2e-3,
        "decision": ((np.asarray(word.bits) == (means < 0)) | (abs(means) < 2e-3)).all(),
    }
    return {
        x: ("right" if is_right[x] else "wrong") if verdicts[x] else "flagged" for x in verdicts
    }


def tally(kind, seed, count, max_steps=2000):
    """The outcomes on so many models of one tree, by (Z > 0, result, outcome)."""
    scopes, counts = random_scopes(rng := np.random.default_rng(seed)), collections.Counter()
    for _ in range(count):
        model = scopes, *random_model(rng, scopes)
        is_consistent = enumerated(*model)[1] is not None
        counts.update((is_consistent, *pair) for pair in outcomes(kind, *model, max_steps).items())
    return counts

"""Small models with factors, and their sums by enumeration in plain NumPy."""

import itertools

import numpy as np
from scipy.special import logsumexp

import bethejax as bj

# A tree: two parity checks, three pairs, a triple and a single, on 12 bits.
CHECKS = np.zeros((2, 12), int)
CHECKS[0, [0, 1, 2]] = CHECKS[1, [2, 3, 4, 5]] = 1
CODE = bj.Code.from_matrix(CHECKS)
SCOPES = [np.array([[6, 0], [5, 7], [7, 8]]), np.array([[10, 7, 9]]), np.array([[11]])]


def random_tables(seed, scopes=SCOPES, spread=1.0):
    rng = np.random.default_rng(seed)
    return [spread * rng.normal(size=(len(x), *[2] * x.shape[1])) for x in scopes]


def energy_of(tables, scopes=SCOPES, **more):
    pairs = zip(scopes, tables, strict=True)
    return bj.Energy(factors=[bj.Factors(bits, table=table) for bits, table in pairs], **more)


def enumerated(llr, tables, scopes=SCOPES, checks=CHECKS):
    """All words, and the logarithm of each one's weight."""
    words = np.array(list(itertools.product((0, 1), repeat=len(llr))))
    weights = (1 - 2 * words) @ llr / 2
    for bits, table in zip(scopes, tables, strict=True):
        for own, values in zip(bits, table, strict=True):
            weights = weights + values[tuple(words[:, own].T)]
    return words, np.where((words @ checks.T % 2).any(1), -np.inf, weights)


def means_and_log_z(words, weights):
    return np.exp(weights - logsumexp(weights)) @ (1 - 2 * words), logsumexp(weights)


def random_tree(rng, size):
    """Scopes of one to four bits, each of which joins new bits to an old one."""
    by_size, count = {}, 1
    while count < size:
        new = min(rng.integers(0, 4), size - count)
        scope = rng.permutation([rng.integers(count), *range(count, count + new)])
        by_size.setdefault(new, []).append(scope)
        count += new
    return [np.array(x) for x in by_size.values()]

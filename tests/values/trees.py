"""Random trees of variables with many values, and their sums by enumeration."""

import collections
import math
import warnings

import numpy as np
from scipy.special import logsumexp

import bethejax as bj


def random_scopes(rng, count):
    """Each factor joins one or two new variables to an old one."""
    scopes, known = [], 1
    while known < count:
        new = list(range(known, min(known + rng.integers(1, 3), count)))
        scopes.append(rng.permutation([rng.integers(known), *new]).tolist())
        known += len(new)
    return scopes


def model_of(sizes, scopes, tables, fields):
    factors = [bj.Factors([x], table=y) for x, y in zip(scopes, tables, strict=True)]
    return bj.factor_graph(sizes, factors, fields)


def enumerated(sizes, scopes, tables, fields):
    """ln Z, each state's probability, and the states as flags (states, variables, values)."""
    states = np.indices(sizes).reshape(len(sizes), -1).T
    terms = [np.float64(fields)[np.arange(len(sizes)), states]]
    terms += [y[tuple(states[:, x].T)][:, None] for x, y in zip(scopes, tables, strict=True)]
    weights = np.array([math.fsum(row) for row in np.hstack(terms).tolist()])
    flags = states[..., None] == np.arange(max(sizes))
    if weights.max() == -np.inf:
        return -np.inf, None, flags
    return logsumexp(weights), np.exp(weights - logsumexp(weights)), flags


def extreme_model(rng, sizes, scopes):
    """Tables and fields in float32. Sizes run from 0.1 to 1e9, and in half of the models to 100."""
    top = rng.choice([2, 9])

    def size(*shape):
        return 10 ** rng.uniform(-1, top, shape)

    def table(shape):
        small, differs = rng.normal(size=shape), np.indices(shape).std(0) > 0
        kinds = [
            small * size(),
            np.sign(small) * size(*shape),
            -size(*shape),
            size() * (rng.choice([-1, 0, 1]) - 2 * (differs ^ rng.integers(2))),
            np.where(rng.random(shape) < 0.3, -size(), small),
            np.where(differs, -np.inf, -abs(small) * size()),
        ]
        is_zero = rng.random(shape) < rng.choice([0, 0.4])
        is_zero.flat[0] = False
        return np.float32(np.where(is_zero, -np.inf, kinds[rng.integers(len(kinds))]))

    shape = len(sizes), max(sizes)
    fields = rng.normal(size=shape) * np.where(rng.random(shape) < 0.15, size(*shape), 1)
    masks = rng.choice([-np.inf, -np.inf, -1e9, -size(), size()], shape)
    fields = np.where(rng.random(shape) < 0.15, masks, fields)
    return [table(tuple(sizes[x])) for x in scopes], np.float32(fields)


def outcomes(decoder, sizes, scopes, tables, fields, max_steps):
    """For ln Z, the marginals and the decision: "right", "wrong", or "flagged"."""
    log_z, chances, flags = enumerated(sizes, scopes, tables, fields)
    model = model_of(sizes, scopes, tables, fields)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = bj.log_partition(decoder, model, max_steps=max_steps)
        point = bj.fixed_point(decoder, model, max_steps=max_steps)
        word, truth = bj.decode(decoder, model, max_steps=max_steps), bj.exact(model)
    verdicts = {
        "ln Z": np.isfinite(value),
        "marginals": point.converged,
        "decision": word.is_codeword and word.steps < max_steps and not word.is_capped,
        "exact": np.isfinite(truth.marginals).all() and np.isfinite(truth.log_partition),
    }
    if chances is None:
        return {name: "wrong" if vouches else "flagged" for name, vouches in verdicts.items()}
    marginals, room = np.tensordot(chances, flags, 1), 1e-3 + 2e-4 * abs(log_z)
    is_right = {
        "ln Z": abs(value - log_z) <= room,
        "marginals": abs(point.marginals - marginals).max() <= 2e-3,
        "decision": (marginals[range(len(sizes)), word.values] >= marginals.max(1) - 2e-3).all(),
        "exact": abs(truth.marginals - marginals).max() <= 2e-3
        and abs(truth.log_partition - log_z) <= 5 * room,
    }
    return {
        x: ("right" if is_right[x] else "wrong") if verdicts[x] else "flagged" for x in verdicts
    }


def tally(decoder, seed, count, max_steps):
    """The outcomes on so many models of one tree, by (Z > 0, result, outcome)."""
    rng, counts = np.random.default_rng(seed), collections.Counter()
    sizes, scopes = rng.integers(2, 5, 6), [*random_scopes(rng, 6), [0], [3]]
    for _ in range(count):
        model = sizes, scopes, *extreme_model(rng, sizes, scopes)
        is_consistent = enumerated(*model)[1] is not None
        counts.update((is_consistent, *x) for x in outcomes(decoder, *model, max_steps).items())
    return counts

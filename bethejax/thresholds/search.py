"""Thresholds, by bisection on density evolution, and their derivatives."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from bethejax.aliases import Indices, Operands, PyTree, Tree
from bethejax.channels import Channel, awgn
from bethejax.codes import Code, Degrees, Protograph, shares_of
from bethejax.errors import InputError, check_choice
from bethejax.pytree import is_traced
from bethejax.thresholds import evolution, fixed_entropy, nodes
from bethejax.thresholds.densities import Algebra, MinSum, algebra_for, dot
from bethejax.thresholds.nodes import Ensemble

# Decoding has succeeded below this error rate, and has stalled if a block of steps gains so little.
_SUCCESS, _STALL, _BLOCK, _MOST_BLOCKS = 1e-8, 4e-6, 16, 2**16


def threshold(
    ensemble: Degrees | Protograph | Code,
    channel: Channel | str = awgn,
    *,
    kind: str = "bp",
    rule: str = "sum-product",
    tolerance: float = 1e-5,
) -> Array:
    """The most noise at which long codes of the ensemble decode: sigma, or a probability.

    Differentiable in the fractions of `Degrees`. `threshold_report` adds the Shannon limit and
    the accuracy.

    Args:
        ensemble: the codes. A standard's code stands for all with its degrees or, if it is
            punctured or rate-matched, with its protograph.
        channel: `awgn`, `bsc` or `bec`, or its name.
        kind: "bp"; or "map", where the Bethe entropy of BP's fixed point crosses 0. If the error
            rate jumps more than once, that is an upper bound.
        rule: "sum-product" or "min-sum".
        tolerance: the width at which the bisection ends.

    >>> round(float(bj.threshold(bj.Degrees(3, 6), bj.bec)), 3)
    0.429
    """
    ensemble = nodes.as_ensemble(ensemble)
    algebra = algebra_for(channel, rule)
    check_choice("kind", kind, "bp", "map")
    if kind == "map" and rule != "sum-product":
        raise InputError("the MAP threshold comes from sum-product's fixed points: leave out rule")
    if not 1e-7 <= tolerance < 1:
        raise InputError(f"tolerance must be from 1e-7 to below 1, not {tolerance}")
    _refuse_floors(ensemble)
    value = _compiled(algebra, kind == "map", tolerance, ensemble)
    if not is_traced(value) and np.isnan(value):
        raise InputError("this ensemble has no threshold: it fails even with hardly any noise")
    return value


def _refuse_floors(ensemble: Ensemble) -> None:
    """Errors that never vanish may still be too rare for the bisection to notice."""
    if isinstance(ensemble, Degrees):
        if not is_traced(share := ensemble.bits.get(1, 0)) and share > 0:
            raise InputError(
                "this ensemble has no threshold: bits of degree 1 leave errors at any noise, "
                "unless a Protograph keeps them apart"
            )
        return
    checks, bits = ensemble.edges()
    erased = np.clip(shares_of(ensemble)[:, 0], 1e-3, 1 - 1e-15)
    message, at_checks, at_bits = erased[bits], _others(checks), _others(bits)
    for _ in range(1000):
        lost = np.log(np.maximum(-np.expm1(at_checks @ np.log1p(-message)), 1e-300))
        message = erased[bits] * np.exp(at_bits @ lost)
        if (np.log(erased) + np.bincount(bits, lost)).max() < -200:
            return
    raise InputError("this protograph has no threshold: some bits stay in doubt at any noise")


def _others(owners: Indices) -> scipy.sparse.csr_array:
    """Sums over the other edges of each edge's node. Subtracting would lose the small terms."""
    return scipy.sparse.csr_array((owners[:, None] == owners) & ~np.eye(len(owners), dtype=bool))


def bisect(
    is_above: Callable[[Array, Tree], tuple[Array, Tree]],
    ends: PyTree,
    tolerance: float,
    found: Tree,
) -> Operands:
    """Narrow the ends. `is_above` gets, and returns, what was found at the upper one."""

    def halve(carry: PyTree) -> PyTree:
        low, high, found = carry
        middle = (low + high) / 2
        verdict, new = is_above(middle, found)
        return jax.tree.map(
            functools.partial(jnp.where, verdict), (low, middle, new), (middle, high, found)
        )

    def is_wide(carry: PyTree) -> Array:
        return carry[1] - carry[0] > jnp.maximum(tolerance, 3e-7 * carry[1])

    return lax.while_loop(is_wide, halve, (*ends, found))


def shannon_limit(algebra: Algebra, rate: float) -> Array:
    def is_above(noise: Array, _: None) -> tuple[Array, None]:
        return dot(algebra.channel(noise), algebra.measure) > 1 - rate, None

    return bisect(is_above, jnp.asarray(algebra.bounds), 1e-7, None)[1]


def _search(
    algebra: Algebra, is_map: bool, tolerance: float, ensemble: Ensemble
) -> tuple[Array, Array, Array]:
    """The threshold, and the last noise that failed with its messages."""

    def first(noise: Array) -> Array:
        return nodes.first_messages(algebra, ensemble, algebra.channel(noise))

    def fails(noise: Array, worse: Array) -> tuple[Array, Array]:
        def block(carry: PyTree) -> PyTree:
            old, *_, count = carry
            new, record = evolution.run(algebra, ensemble, noise, old, _BLOCK)
            before, after = (dot(x, algebra.measure).mean() for x in (old, new))
            is_moving = jnp.abs(before - after) > _STALL * after
            return new, record.error_rate[-1], record.entropy[-1], is_moving, count + 1

        def goes_on(carry: PyTree) -> Array:
            # Min-sum may circle for ever.
            most = _MOST_BLOCKS >> 9 if isinstance(algebra, MinSum) else _MOST_BLOCKS
            return (carry[1] > _SUCCESS) & carry[3] & (carry[4] < most)

        # Sum-product is monotone, so it can start from where more noise left it.
        start = first(noise) if isinstance(algebra, MinSum) else worse
        one = jnp.ones_like(noise)
        end, errors, entropy, *_ = lax.while_loop(goes_on, block, (start, one, one, True, 0))
        return (errors > _SUCCESS) & ((entropy > 0) | (not is_map)), end

    least, most = jnp.asarray(algebra.bounds)
    low, high, messages = bisect(fails, (least, most), tolerance, first(most))
    value = jnp.where(low > least, (low + high) / 2, np.nan)
    if isinstance(ensemble, Degrees):
        value = jnp.minimum(value, fixed_entropy.unstable_noise(algebra, ensemble))
        value = jnp.where(ensemble.bits.get(1, 0) > 0, np.nan, value)
    return value, high, messages


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _threshold(algebra: Algebra, is_map: bool, tolerance: float, ensemble: Ensemble) -> Array:
    return _search(algebra, is_map, tolerance, ensemble)[0]


_compiled = jax.jit(_threshold, static_argnums=(0, 1, 2))


@_threshold.defjvp
def _threshold_jvp(
    algebra: Algebra, is_map: bool, tolerance: float, primals: Operands, tangents: Operands
) -> tuple[Array, Array]:
    (degrees,) = primals
    value, noise, messages = _search(algebra, is_map, tolerance, lax.stop_gradient(degrees))
    follow = _zero_of_entropy if is_map else _lowest_standstill

    def nearby(degrees: Degrees) -> Array:
        limit = fixed_entropy.unstable_noise(algebra, degrees)
        return jnp.where(limit <= value, limit, follow(algebra, degrees, noise, messages))

    pairs = zip(*map(jax.tree.leaves, (jax.grad(nearby)(degrees), tangents)), strict=True)
    return value, sum(slope * change for slope, change in pairs).astype(value.dtype)  # type: ignore[union-attr]


def _zero_of_entropy(algebra: Algebra, degrees: Degrees, noise: Array, messages: Array) -> Array:
    """A step of Newton's method towards it, which moves with the degrees as it does."""

    def entropy(degrees: Degrees, noise: Array) -> Array:
        return evolution.run(algebra, degrees, noise, messages, 32)[1].entropy[-1]

    slope = jax.grad(entropy, 1)(lax.stop_gradient(degrees), noise)
    return noise - entropy(degrees, noise) / jnp.maximum(slope, 1e-9)


def _lowest_standstill(algebra: Algebra, degrees: Degrees, noise: Array, messages: Array) -> Array:
    """It lies a little past where the last failure stopped. A parabola finds it among samples."""
    doubts = dot(messages[0], algebra.measure) * jnp.linspace(0.8, 1.04, 13, dtype=noise.dtype)
    state = jnp.repeat(messages[None], len(doubts), 0), jnp.full_like(doubts, noise)
    state = fixed_entropy.settle(algebra, lax.stop_gradient(degrees), doubts, state, 60)
    levels = fixed_entropy.settle(algebra, degrees, doubts, state, 60)[1]
    a, b, c = lax.dynamic_slice_in_dim(levels, jnp.maximum(state[1].argmin() - 1, 0), 3)
    at = lax.stop_gradient(jnp.clip((a - c) / jnp.maximum(2 * (a + c - 2 * b), 1e-12), -1, 1))
    return b + at * (c - a) / 2 + at**2 * (a + c - 2 * b) / 2

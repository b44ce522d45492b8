"""The paper's stationarity equations and closed forms, each posed as a gradient to be checked.

The closed forms are written on a plain list of edges, apart from the code that decodes.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.autodiff.check import GradientCheck, check_gradient
from bethejax.bethe import Energy
from bethejax.codes import Code, refuse_symbols
from bethejax.decoders import scale_by_fisher
from bethejax.drivers.energies import free_energy, lagrangian
from bethejax.kernels import Fields


class Verdict(NamedTuple):
    equation: str
    check: GradientCheck
    is_misprint: bool


def verify(code: Code, seed: int = 0) -> list[Verdict]:
    """Check every equation at random fields on `code`."""
    refuse_symbols(code, "the check of the paper's equations")
    with jax.enable_x64(True):
        return [
            Verdict(name, check_gradient(*problem, max_entries=12), "as printed" in name)
            for name, *problem in _problems(code, np.random.default_rng(seed))
        ]


def _problems(code: Code, random: np.random.Generator) -> Iterator[tuple[Any, ...]]:
    entries = code.to_matrix().sorted_indices().tocoo()
    checks, bits = entries.row, entries.col
    degree = np.bincount(bits, minlength=code.num_bits).astype(float)
    theta, h, edge = (
        jnp.asarray(random.normal(size=n)) for n in (code.num_bits, code.num_bits, code.num_edges)
    )
    m = jnp.tanh(h)

    def at_bits(values: Array) -> Array:
        return jnp.zeros(code.num_bits).at[bits].add(values)

    def check_mean(edge: Array) -> Array:
        t = jnp.tanh(edge)
        others = jnp.ones(code.num_checks).at[checks].multiply(t)[checks] / t
        return (t + others) / (1 + t * others)  # tanh(h_μl + u_μl)

    def slope(h: Array) -> Array:
        return at_bits(edge) - theta - (degree - 1) * h

    @jax.jit
    def g(h: Array = h, edge: Array = edge, theta: Array = theta) -> Array:
        return lagrangian(code, 2 * theta, Fields(h, edge))

    yield (
        "dG/dm = sum h_ml - theta - (d-1) h",
        lambda m: g(jnp.arctanh(m)),
        lambda m: slope(jnp.arctanh(m)),
        0.9 * m,
    )
    yield "dG/dh = sech^2(h) dG/dm", g, lambda h: slope(h) / jnp.cosh(h) ** 2, h
    yield (
        "dG/dh_ml = m - tanh(h_ml + u_ml)",
        lambda edge: g(edge=edge),
        lambda edge: m[bits] - check_mean(edge),
        edge,
    )
    yield "dG/dtheta = -m", lambda theta: g(theta=theta), lambda _: -m, theta
    yield (
        "dF/dtheta = (d-1) m - sum <x>",
        lambda theta: free_energy(code, 2 * theta, Fields(h, edge)),
        lambda _: (degree - 1) * m - at_bits(check_mean(edge)),
        theta,
    )
    c_check = jnp.asarray(random.uniform(0.5, 1.5, code.num_checks))
    c_bit = jnp.asarray(random.normal(size=code.num_bits))
    energy = Energy(check_counting=c_check, bit_counting=c_bit, potential=lambda m, _: m @ m**3)
    yield (
        "any G: sum c_m h_ml + c_l h - theta + dU/dm",
        jax.jit(lambda m: lagrangian(code, 2 * theta, Fields(jnp.arctanh(m), edge), energy=energy)),
        lambda m: at_bits(c_check[checks] * edge) + c_bit * jnp.arctanh(m) - theta + 4 * m**3,
        0.9 * m,
    )
    yield _belief_problem(random, min(max(np.bincount(checks, minlength=1).max(), 2), 8))

    def divergence(new: Array, old: Array) -> Array:
        return jnp.tanh(new) * (new - old) - jnp.log(jnp.cosh(new) / jnp.cosh(old))

    yield (
        "Fisher = diag(sech^2 h)",
        lambda new: jax.grad(lambda new: divergence(new, h).sum())(new).sum(),
        lambda h: 1 / jnp.cosh(h) ** 2,
        h,
    )
    natural = scale_by_fisher()
    yield (
        "BL: Fisher^-1 dG/dh = dG/dm",
        g,
        lambda h: slope(h) / natural.update(jnp.ones_like(h), natural.init(h), h)[0],
        h,
    )
    yield (
        "CCCP: bound is flat at theta + sum (h - h_ml)",
        lambda new: g(new) + (degree * divergence(new, h)).sum(),
        lambda new: (new - theta - at_bits(h[bits] - edge)) / jnp.cosh(new) ** 2,
        h / 2,
    )

    # The plain substitution claims to be h + κ ∂G/∂h. It is undefined for a bit of degree 1.
    is_defined = degree != 1
    spare = np.where(is_defined, degree - 1, 1)
    for name, power in ("kappa = cosh^2(h)/(d-1)", 2), ("kappa = cosh^-2(h)/(d-1), as printed", -2):
        yield (
            name,
            lambda new: g(jnp.where(is_defined, new, h)),
            lambda h, power=power: jnp.where(
                is_defined,
                ((at_bits(edge) - theta) / spare - h) / (jnp.cosh(h) ** power / spare),
                0,
            ),
            h,
        )


def _belief_problem(random: np.random.Generator, degree: int) -> tuple[Any, ...]:
    """Over one check's even words, G is flat where b is proportional to exp(Σ h_μl x_l)."""
    spins = np.array([x for x in itertools.product((1.0, -1.0), repeat=degree) if np.prod(x) > 0])
    theta, edge = random.normal(size=(2, degree)) / 2

    def g(b: Array) -> Array:
        return b @ (jnp.log(b) - spins @ theta) - (edge - theta) @ (b @ spins)

    beliefs = random.uniform(0.5, 1.5, len(spins))
    return "dG/db = ln b + 1 - sum h_ml x", g, lambda b: jnp.log(b) + 1 - spins @ edge, beliefs

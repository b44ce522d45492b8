"""What an ensemble's nodes make of the densities that reach them: one row for each kind of edge."""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import Indices, Operands
from bethejax.codes import Code, Degrees, Protograph, is_sent_whole, nodes_per_edge, shares_of
from bethejax.errors import InputError
from bethejax.settings import Number
from bethejax.thresholds.densities import Algebra, dot

Ensemble: TypeAlias = Degrees | Protograph


def as_ensemble(given: Ensemble | Code) -> Ensemble:
    """An argument `ensemble`, for which a standard's code may stand."""
    if isinstance(given, Code) and given.standard is not None:
        return ensemble_of(given)
    if not isinstance(given, Ensemble):
        raise InputError(
            f"the ensemble must be Degrees, a Protograph or a standard's code, not {given!r}: see "
            "Degrees.from_code and Protograph.from_code"
        )
    return given


def ensemble_of(code: Code) -> Ensemble:
    """All codes with the same degrees or, unless every bit is sent once, the same protograph."""
    return Degrees.from_code(code) if is_sent_whole(code) else Protograph.from_code(code)


def edges_per_bit(ensemble: Ensemble) -> Number:
    if isinstance(ensemble, Degrees):
        return 1 / nodes_per_edge(ensemble.bits)
    return float(np.sum(ensemble.base, 0).mean())


def checks_per_bit(ensemble: Ensemble) -> Number:
    if isinstance(ensemble, Degrees):
        return 1 - ensemble.rate
    return len(ensemble.base) / len(ensemble.base[0])


def first_messages(algebra: Algebra, ensemble: Ensemble, channel: Array) -> Array:
    if isinstance(ensemble, Degrees):
        return channel[None]
    return _priors(algebra, ensemble, channel)[ensemble.edges()[1]]


def from_checks(algebra: Algebra, ensemble: Ensemble, arriving: Array) -> tuple[Array, Array]:
    """The messages, and the mean density of what all of a check's inputs say of its parity."""
    matrices, certain = algebra.at_check(arriving), jnp.asarray(algebra.certain, arriving.dtype)
    if isinstance(ensemble, Degrees):
        return _mixed(ensemble.checks, certain, matrices[0])
    starts = jnp.tile(certain, (len(ensemble.base), 1))
    return _one_by_one(ensemble.edges()[0], starts, matrices)


def from_bits(
    algebra: Algebra, ensemble: Ensemble, channel: Array, matrices: Array
) -> tuple[Array, Array]:
    """The messages, and the mean posterior. `matrices` are `at_bit` of what arrives."""
    if isinstance(ensemble, Degrees):
        return _mixed(ensemble.bits, channel, matrices[0])
    return _one_by_one(ensemble.edges()[1], _priors(algebra, ensemble, channel), matrices)


def _priors(algebra: Algebra, protograph: Protograph, channel: Array) -> Array:
    """For each column, a mixture of bits that are known, unheard, or heard so many times."""
    shares = shares_of(protograph)
    nothing, certain = (jnp.asarray(x, channel.dtype) for x in (algebra.nothing, algebra.certain))
    heard = [nothing, channel]
    while len(heard) < shares.shape[1]:
        heard.append(dot(heard[-1], algebra.at_bit(channel)))
    weights = np.column_stack([shares, (1 - shares.sum(1)).round(9)])
    return dot(jnp.asarray(weights, channel.dtype), jnp.stack([*heard, certain]))


def _mixed(shares: Mapping[int, Number], start: Array, matrix: Array) -> tuple[Array, Array]:
    """Combine with one copy after another, and mix the degrees by edges and by nodes."""

    def once_more(power: Array, _: None) -> tuple[Array, Array]:
        return dot(power, matrix), power

    last, powers = lax.scan(once_more, start, length=max(shares), unroll=max(shares) <= 12)
    powers, degrees = jnp.concatenate([powers, last[None]]), np.array(list(shares))
    weights = jnp.stack([jnp.asarray(share, start.dtype) for share in shares.values()])
    by_nodes = dot(weights / degrees.astype(start.dtype), powers[degrees])
    return _scaled(dot(weights, powers[degrees - 1]))[None], _scaled(by_nodes)


def _one_by_one(owners: Indices, starts: Array, matrices: Array) -> tuple[Array, Array]:
    """Each node keeps a row for each of its edges, which skips that edge, and one for all."""
    slots = np.array([np.sum(owners[:at] == owner) for at, owner in enumerate(owners)])
    table = np.full((slots.max() + 1, len(starts)), -1)
    table[slots, owners] = np.arange(len(owners))
    is_taken = (table >= 0)[..., None] & ~np.eye(len(table), len(table) + 1, dtype=bool)[:, None]

    def one_slot(rows: Array, slot: Operands) -> tuple[Array, None]:
        return jnp.where(slot[1][..., None], dot(rows, matrices[slot[0]]), rows), None

    rows = jnp.repeat(starts[:, None], len(table) + 1, 1)
    rows, _ = lax.scan(one_slot, rows, (table, is_taken))
    return _scaled(rows[owners, slots]), _scaled(rows[:, -1].sum(0))


def _scaled(density: Array) -> Array:
    """An error in the total would be raised to the power of the degrees at every step."""
    return density / density.sum(-1, keepdims=True)

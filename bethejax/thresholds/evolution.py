"""Density evolution: BP on a code of infinite length."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bethejax.buffers import snapshot
from bethejax.channels import Channel, as_noise, awgn, checked_probability, checked_sigma
from bethejax.codes import Code, Degrees, Protograph
from bethejax.errors import InputError, whole_number
from bethejax.pytree import Frozen, is_traced
from bethejax.thresholds import nodes
from bethejax.thresholds.densities import Algebra, algebra_for, dot
from bethejax.thresholds.nodes import Ensemble


class Evolution(Frozen):
    """What `density_evolution` returns. Each array has shape (..., steps).

    Attributes:
        error_rate: of the bits, punctured ones too. An erasure counts half.
        entropy: the Bethe entropy for each bit, in bits. At a fixed point of sum-product where it
            is positive, not even MAP decoding succeeds.
        to_checks, to_bits: the mean information in a message that this step passes, in bits.
    """

    error_rate: Array
    entropy: Array
    to_checks: Array
    to_bits: Array


def density_evolution(
    ensemble: Degrees | Protograph | Code,
    noise: ArrayLike,
    steps: int = 100,
    *,
    channel: Channel | str = awgn,
    rule: str = "sum-product",
) -> Evolution:
    """Follow the densities of flooding BP's messages. Differentiable in the noise and the degrees.

    Args:
        ensemble: the codes, as for `threshold`.
        noise: sigma, or a probability, in any shape.
        steps: of BP.
        channel: `awgn`, `bsc` or `bec`, or its name.
        rule: "sum-product" or "min-sum".

    >>> rates = bj.density_evolution(bj.Degrees(3, 6), [0.42, 0.44], channel=bj.bec).error_rate
    >>> [round(float(rate), 3) for rate in rates[:, -1]]
    [0.0, 0.141]
    """
    ensemble = nodes.as_ensemble(ensemble)
    algebra, level = algebra_for(channel, rule), as_noise(jnp.asarray(snapshot(noise)))
    (checked_sigma if algebra.name == "awgn" else checked_probability)(
        noise if is_traced(level) else level
    )
    most = 0.5 if algebra.name == "bsc" else algebra.bounds[1]
    if not is_traced(noise) and not is_traced(level) and (level > most).any():
        raise InputError(f"density evolution takes noise up to {most:g} on this channel")
    return _evolve(algebra, whole_number("steps", steps), ensemble, level)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evolve(algebra: Algebra, steps: int, ensemble: Ensemble, noise: Array) -> Evolution:
    def one_level(noise: Array) -> Evolution:
        start = nodes.first_messages(algebra, ensemble, algebra.channel(noise))
        return run(algebra, ensemble, noise, start, steps)[1]

    each = jax.vmap(one_level)(noise.ravel())
    return jax.tree.map(lambda leaf: leaf.reshape(*noise.shape, steps), each)


def run(
    algebra: Algebra, ensemble: Ensemble, noise: Array, messages: Array, steps: int
) -> tuple[Array, Evolution]:
    """From these messages to the checks, the last ones and the record.

    With c, a and b the densities from the channel, the bits and the checks, the entropy is
    H(c ⊛ all b) for each bit, plus H(a) - H(a ⊛ b) for each edge, less H(all a) for each check.
    """
    channel, entropies = algebra.channel(noise), algebra.entropies(noise)

    def entropy(density: Array) -> Array:
        return dot(density, entropies).mean()

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(a: Array, _: None) -> tuple[Array, Evolution]:
        b, parities = nodes.from_checks(algebra, ensemble, a)
        adding = algebra.at_bit(b)
        new, posterior = nodes.from_bits(algebra, ensemble, channel, adding)
        edges = nodes.edges_per_bit(ensemble) * (entropy(a) - entropy(dot(a[:, None], adding)))
        bethe = entropy(posterior) + edges - nodes.checks_per_bit(ensemble) * entropy(parities)
        return new, Evolution(dot(posterior, algebra.errors), bethe, 1 - entropy(a), 1 - entropy(b))

    return lax.scan(step, messages, length=steps)

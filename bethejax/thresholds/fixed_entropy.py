"""For each level of doubt in the messages, the noise at which density evolution stands still.

BP succeeds below the lowest such noise. Holding the doubt fixed and moving the noise makes these
points attract quickly, so they can be differentiated through a few steps.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.codes import Degrees
from bethejax.thresholds import nodes
from bethejax.thresholds.densities import Algebra, dot

State = tuple[Array, Array]  # the messages to the checks, and the noise


def settle(algebra: Algebra, degrees: Degrees, doubts: Array, state: State, steps: int) -> State:
    """Step each of several states, whose messages are to have these means of `algebra.measure`."""
    nothing = jnp.asarray(algebra.nothing, doubts.dtype)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(doubt: Array, messages: Array, noise: Array) -> State:
        arriving = algebra.at_bit(nodes.from_checks(algebra, degrees, messages)[0])
        adding = algebra.at_bit(nodes.from_bits(algebra, degrees, nothing, arriving)[0][0])
        weights = dot(adding, algebra.measure)
        for _ in range(2):  # Newton's method, in short steps
            value, slope = jax.jvp(
                lambda noise: dot(algebra.channel(noise), weights),
                (noise,),
                (jnp.ones_like(noise),),
            )
            move = (doubt - value) / jnp.maximum(lax.stop_gradient(slope), 1e-20)
            noise = jnp.clip(noise + jnp.clip(move, -noise / 4, noise / 4), *algebra.bounds)
        new = dot(algebra.channel(noise), adding)
        return new[None] / new.sum(), noise

    return lax.fori_loop(0, steps, lambda _, state: jax.vmap(step)(doubts, *state), state)


def unstable_noise(algebra: Algebra, degrees: Degrees) -> Array:
    """Above this noise, bits of degree 2 keep the last errors from dying out."""
    others = sum(share * (degree - 1) for degree, share in degrees.checks.items())
    totals = sum(degrees.bits.values()) * sum(degrees.checks.values())
    return algebra.unstable_noise(degrees.bits.get(2, 0.0) * others / totals)

"""Derivatives of a fixed point, by the implicit function theorem."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import Operands, State, Tree
from bethejax.decoders import Decoder
from bethejax.kernels import Graph
from bethejax.pytree import is_real, with_leaves


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_solution(
    limit: int,
    decoder: Decoder,
    graph: Graph,
    state: State,
    converged: Array,
    steps: Array,
    tolerance: Array,
) -> State:
    """`state`, with the derivative that it has as a solution of state = step(state)."""
    return state


@as_solution.defjvp
def _as_solution_jvp(limit: int, primals: Operands, tangents: Operands) -> tuple[State, State]:
    decoder, graph, _, converged, steps, tolerance = primals
    state = as_solution(limit, *primals)
    leaves = jax.tree.leaves(state)
    real = [at for at, leaf in enumerate(leaves) if is_real(leaf)]
    ends = np.cumsum([leaves[at][..., 0].size for at in real])

    # The solver sees the real part of a state as one array, a column for each frame.
    def pack(state: State) -> Array:
        own = jax.tree.leaves(state)
        return jnp.concatenate([own[at].reshape(-1, len(steps)) for at in real])

    def unpack(columns: Array, others: State) -> State:
        parts = zip(real, jnp.split(columns, ends[:-1]), strict=True)
        chosen = {at: part.reshape(leaves[at].shape).astype(leaves[at].dtype) for at, part in parts}
        return with_leaves(others, chosen)

    def step(decoder: Decoder, graph: Graph, columns: Array) -> Array:
        return pack(decoder.at_rest(graph, unpack(columns, state), steps))

    def solve(apply: Callable[[Array], Array], push: Array) -> Array:
        """Apply (1 - J)⁻¹ as a geometric series, which converges as fast as the decoder did."""

        def add_term(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            old, is_done, count = carry
            new = old + (push - apply(old))
            gap = _largest(new - old)
            is_still = ~converged | ~jnp.isfinite(gap) | (gap <= tolerance * _largest(new))
            return jnp.where(is_done[None], old, new), is_done | is_still, count + 1

        change, is_done, _ = lax.while_loop(
            lambda carry: ~carry[1].all() & (carry[2] // 2 < limit),
            add_term,
            (push, jnp.zeros_like(push[0], bool), jnp.int32(0)),
        )
        is_sound = converged & is_done & jnp.isfinite(_largest(change))
        # A frame that the caller has masked out has a right side of 0, and must not turn NaN.
        failure = jnp.where(_largest(push) == 0, 0, jnp.nan).astype(push.dtype)
        return jnp.where(is_sound[None], change, failure[None])

    _, push = jax.jvp(functools.partial(step, columns=pack(state)), (decoder, graph), tangents[:2])
    _, jacobian = jax.linearize(functools.partial(step, decoder, graph), pack(state))
    change = lax.custom_linear_solve(lambda x: x - jacobian(x), push, solve, solve)
    still = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.dtypes.float0), state)
    return state, unpack(change, still)


def _largest(columns: Array) -> Array:
    """The largest size in each column; NaN counts as infinite."""
    return jnp.where(jnp.isnan(columns), jnp.inf, jnp.abs(columns)).max(0, initial=0)


def with_nan_derivatives(is_sound: Array, tree: Tree) -> Tree:
    """`tree`, with NaN derivatives in the frames (leading axes) that are not sound.

    A frame that the caller has masked out of a loss gets no cotangent, and spoils no shared sum.
    """
    return jax.tree.map(functools.partial(_spoil, is_sound), tree)


@jax.custom_jvp
def _spoil(is_sound: Array, value: Array) -> Array:
    return value


@_spoil.defjvp
def _spoil_jvp(primals: Operands, tangents: Operands) -> tuple[Array, Array]:
    is_sound, value = primals
    is_sound = is_sound.reshape(is_sound.shape + (1,) * (value.ndim - is_sound.ndim))

    def solve(_: object, change: Array) -> Array:
        return jnp.where(is_sound | (change == 0), change, np.nan)

    return _spoil(*primals), lax.custom_linear_solve(lambda x: x, tangents[1], solve, solve)

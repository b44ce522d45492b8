"""Run to a fixed point, and differentiate it implicitly."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bethejax.bethe import arrays
from bethejax.bethe.graph import Fields, Graph
from bethejax.codes.code import Code
from bethejax.decoders.contract import Decoder, State
from bethejax.drivers import batch as batches
from bethejax.drivers import tiles
from bethejax.drivers.batch import Batch
from bethejax.drivers.tiling import Tiling, make_plan
from bethejax.errors import InputError, whole_number
from bethejax.pytree import Frozen, is_traced, with_leaves


class FixedPoint(Frozen):
    """What `fixed_point` returns.

    Attributes:
        llr: posterior LLRs, shape (..., num_bits).
        fields: the fields at the end.
        converged: whether the last step moved no field by more than the tolerance, shape (...).
        steps: outer steps taken, shape (...).
    """

    llr: Array
    fields: Fields
    converged: Array
    steps: Array

    @property
    def magnetisation(self) -> Array:
        """The mean of each spin, with bit 0 as +1."""
        return jnp.tanh(self.llr / 2)


def fixed_point(
    decoder: Decoder,
    code: Code,
    llr: ArrayLike,
    max_steps: int = 2000,
    *,
    tolerance: float | None = None,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    tiling: Tiling | None = None,
) -> FixedPoint:
    """Step until no field h moves by more than `tolerance` (1 + |h|). Codewords do not stop it.

    Derivatives come from the implicit function theorem, in memory that does not grow with the
    steps. They are NaN for a frame that did not converge, or whose fixed point is unstable.
    The tolerance defaults to 1e-12 in float64 and 1e-5 in float32. The other arguments are those
    of `decode`.

    >>> point = bj.fixed_point(bj.BP(), bj.Code.from_matrix([[1, 1]]), jnp.array([1.0, 2.0]))
    >>> point.llr.round(4).tolist(), bool(point.converged)
    ([3.0, 3.0], True)
    """
    batch = batches.make_batch(code, llr, syndrome, check_llr)
    batch = batch._with(code=batches.check_decoder(decoder, code, check_llr is not None))
    if tolerance is None:
        tolerance = 1e-12 if batch.llr.dtype == np.float64 else 1e-5
    if not is_traced(tolerance) and not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance!r}")
    limit = whole_number("max_steps", max_steps)
    return _fixed_point(decoder._core(), batch, tolerance, limit, tiling)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _fixed_point(
    decoder: Decoder, batch: Batch, tolerance: Array, max_steps: int, tiling: Tiling | None
) -> FixedPoint:
    shape, batch = batch.shape, batch.flat()
    decoder = batches.cast(decoder, batch.llr.dtype)
    tolerance = jnp.asarray(tolerance, batch.llr.dtype)

    def one_tile(graph: Graph) -> FixedPoint:
        state, converged, steps = _iterate(
            *lax.stop_gradient((decoder, graph, tolerance)), max_steps
        )
        state = _implicit(max_steps, decoder, graph, state, converged, steps, tolerance)
        fields = tiles.plain_fields(decoder, graph, state)
        return FixedPoint(2 * fields.bit, fields, converged, steps)

    lanes = make_plan(tiling, batch.code.num_edges).lanes
    point = tiles.map_tiles(one_tile, lanes, tiles.to_rows(batch, tiles.needs_of(decoder)))
    fields = tiles.unsort_fields(point.fields, batch.code)
    point = FixedPoint(2 * fields.bit, fields, point.converged & batch.is_valid(), point.steps)
    return batches.unflatten(batches.blank_invalid(point, batch.is_valid()), shape)


def _largest(tree: Any) -> Array:
    """The largest size in each frame; NaN counts as infinite."""
    sizes = (jnp.where(jnp.isnan(leaf), jnp.inf, jnp.abs(leaf)) for leaf in jax.tree.leaves(tree))
    return functools.reduce(
        jnp.maximum, (size.max(range(size.ndim - 1), initial=0) for size in sizes)
    )


def _settle(
    move: Callable[[Any, Array], Any], is_still: Callable[[Any, Any], Array], start: Any, limit: int
) -> tuple[Any, Array, Array]:
    """Repeat `move` on each frame until it is still. Return the end, that verdict and the steps."""

    def advance(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        old, is_done, steps = carry
        new = move(old, steps)
        return (
            arrays.where(is_done, old, new),
            is_done | is_still(old, new),
            jnp.where(is_done, steps, steps + 1),
        )

    steps = jnp.zeros(jax.tree.leaves(start)[0].shape[-1], jnp.int32)
    return lax.while_loop(
        lambda carry: (~carry[1] & (carry[2] < limit)).any(), advance, (start, steps > 0, steps)
    )


def _iterate(
    decoder: Decoder, graph: Graph, tolerance: Array, limit: int
) -> tuple[State, Array, Array]:
    # Numbers that change with the step must have run out before a pause means anything.
    schedule = max([len(leaf) for leaf in jax.tree.leaves(decoder) if jnp.ndim(leaf)], default=0)

    def is_still(old: Any, new: Any) -> Array:
        before, after = (tiles.plain_fields(decoder, graph, state) for state, _ in (old, new))
        moves = jax.tree.map(lambda a, b: (b - a) / (1 + jnp.abs(b)), before, after)
        return (_largest(moves) <= tolerance) & (new[1] >= schedule)

    def move(old: Any, steps: Array) -> Any:
        return decoder.step(graph, old[0], steps), steps + 1

    start = decoder.init(graph), jnp.zeros(graph.theta.shape[-1], jnp.int32)
    (state, _), is_done, steps = _settle(move, is_still, start, limit)
    return state, is_done & decoder._is_stationary(graph, state, tolerance), steps


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(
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


@_implicit.defjvp
def _implicit_jvp(limit: int, primals: Any, tangents: Any) -> tuple[State, State]:
    decoder, graph, _, converged, steps, tolerance = primals
    state = _implicit(limit, *primals)
    leaves = jax.tree.leaves(state)
    real = [at for at, leaf in enumerate(leaves) if leaf.dtype.kind == "f"]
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
        return pack(decoder._settled_step(graph, unpack(columns, state), steps))

    def solve(apply: Callable[[Array], Array], push: Array) -> Array:
        """Sum the series of (1 - J)⁻¹, which converges as fast as the decoder did."""

        def is_still(old: Array, new: Array) -> Array:
            gap = _largest(new - old)
            return ~converged | ~jnp.isfinite(gap) | (gap <= tolerance * _largest(new))

        change, is_done, _ = _settle(lambda x, _: x + (push - apply(x)), is_still, push, 2 * limit)
        is_sound = converged & is_done & jnp.isfinite(_largest(change))
        # A frame that the caller has masked out gets no push, and must not spoil a shared sum.
        failure = jnp.where(_largest(push) == 0, 0, jnp.nan).astype(push.dtype)
        return jnp.where(is_sound[None], change, failure[None])

    _, push = jax.jvp(functools.partial(step, columns=pack(state)), (decoder, graph), tangents[:2])
    _, jacobian = jax.linearize(functools.partial(step, decoder, graph), pack(state))
    change = lax.custom_linear_solve(lambda x: x - jacobian(x), push, solve, solve)
    still = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.dtypes.float0), state)
    return state, unpack(change, still)

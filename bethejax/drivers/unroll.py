"""Run a fixed number of steps, differentiably."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bethejax.bethe import energy
from bethejax.bethe.graph import Fields, Graph
from bethejax.codes.code import Code
from bethejax.decoders.contract import Decoder
from bethejax.drivers import batch as batches
from bethejax.drivers import tiles
from bethejax.drivers.batch import Batch
from bethejax.drivers.tiling import Tiling, make_plan
from bethejax.errors import whole_number
from bethejax.pytree import Frozen, with_leaves

# Up to this many steps, reverse mode keeps the state of each. Beyond, about twice the square root.
_SHORT_LOOP = 64


class Trace(Frozen):
    """What `unroll` returns. The last four need `diagnostics=True` and have shape (..., steps).

    Attributes:
        llr: posterior LLRs after each step, shape (..., steps, num_bits).
        fields: the fields after the last step.
        free_energy: F.
        lagrangian: G.
        residual: the largest gap between a bit's mean and a check's mean for that bit.
        unsatisfied: the number of checks that the hard decisions violate.
    """

    llr: Array
    fields: Fields
    free_energy: Array | None = None
    lagrangian: Array | None = None
    residual: Array | None = None
    unsatisfied: Array | None = None


def unroll(
    decoder: Decoder,
    code: Code,
    llr: ArrayLike,
    steps: int,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    diagnostics: bool = False,
    last_only: bool = False,
    tiling: Tiling | None = None,
) -> Trace:
    """Take `steps` outer steps in a `lax.scan`, with no early stop.

    Differentiable to any order in `llr`, `check_llr` and the decoder's numbers. `diagnostics` also
    records F, G, the residual and the unsatisfied checks. `last_only` records the last step alone,
    so that the axis of steps has length 1. The other arguments are those of `decode`.

    >>> bj.unroll(bj.BL(), bj.hamming(3), jnp.ones((5, 7)), steps=20).llr.shape
    (5, 20, 7)
    """
    batch = batches.make_batch(code, llr, syndrome, check_llr)
    is_soft = check_llr is not None
    batch = batch._with(code=batches.check_decoder(decoder, code, is_soft))
    use_odds = bool(batches.odds_suffice(decoder, code, batch.llr.dtype, is_soft))
    steps = whole_number("steps", steps)
    return _unroll(decoder, batch, use_odds, (steps, diagnostics, last_only, tiling))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _unroll(decoder: Decoder, batch: Batch, use_odds: bool, options: tuple[Any, ...]) -> Trace:
    needs = tiles.needs_of(decoder, use_odds)

    def rows(batch: Batch) -> Graph:
        return tiles.to_rows(batch, needs)

    def smooth_rows(batch: Batch) -> Graph:
        # The derivative of a bit's odds can overflow, so under autodiff bits keep plain fields.
        # A layered schedule works on the bits all the time, and so does without odds.
        return tiles.to_rows(batch, needs._replace(odds=not needs.layers))._with(_odds=None)

    run: Any = functools.partial(_unroll_flat, rows, *options)
    if use_odds:
        run = jax.custom_jvp(run)
        smooth = functools.partial(_unroll_flat, smooth_rows, *options)
        run.defjvp(functools.partial(_jvp_of_moving, smooth), symbolic_zeros=True)
    trace = run(batches.cast(decoder, batch.llr.dtype), batch.flat())
    return batches.unflatten(trace, batch.shape)


def _jvp_of_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` that spends nothing on the arguments that stand still."""
    leaves = jax.tree.leaves(primals)
    moving = {
        at: tangent
        for at, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*with_leaves(primals, values))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))


def _unroll_flat(
    make_rows: Callable[[Batch], Graph],
    steps: int,
    diagnostics: bool,
    last_only: bool,
    tiling: Tiling | None,
    decoder: Decoder,
    batch: Batch,
) -> Trace:
    def one_tile(graph: Graph) -> Trace:
        graph = graph._with(_max_steps=steps)

        def record(state: Any) -> dict[str, Array]:
            fields = tiles.plain_fields(decoder, graph, state)
            unsatisfied = graph._unsatisfied(decoder._bits(graph, state), fields.edge)
            _, bit, _ = decoder._answer(graph, state, ~unsatisfied.any(0))
            if not diagnostics:
                return {"llr": 2 * bit}
            return {
                "llr": 2 * bit,
                "free_energy": energy.free_energy(graph, fields),
                "lagrangian": energy.lagrangian(graph, fields),
                "residual": energy.residual(graph, fields),
                "unsatisfied": unsatisfied.sum(0, dtype=jnp.int32),
            }

        def step(state: Any, index: Array) -> tuple[Any, Any]:
            state = decoder.step(graph, state, index[None])
            return state, None if last_only else record(state)

        state, records = _checkpointed_scan(step, decoder.init(graph), steps)
        if last_only:
            records = {name: value[None] for name, value in record(state).items()}
        return Trace(fields=tiles.plain_fields(decoder, graph, state), **records)

    lanes = make_plan(tiling, batch.code.num_edges).lanes
    trace = tiles.map_tiles(one_tile, lanes, make_rows(batch))
    trace = trace._with(
        llr=tiles.unsort(trace.llr, batch.code._bit_order),
        fields=tiles.unsort_fields(trace.fields, batch.code),
    )
    return batches.blank_invalid(trace, batch.is_valid())


def _checkpointed_scan(step: Callable[..., Any], state: Any, steps: int) -> tuple[Any, Any]:
    """`lax.scan` over the step numbers that, in reverse mode, recomputes instead of storing."""
    step = jax.checkpoint(step, prevent_cse=False)
    indices = jnp.arange(steps, dtype=jnp.int32)
    if steps <= _SHORT_LOOP:
        return lax.scan(step, state, indices)
    root = math.isqrt(steps)
    size = next((size for size in range(root, root // 2, -1) if steps % size == 0), root)
    whole = steps // size * size
    segment = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
    state, records = lax.scan(segment, state, indices[:whole].reshape(-1, size))
    records = jax.tree.map(lambda leaf: leaf.reshape(whole, *leaf.shape[2:]), records)
    if whole < steps:
        state, rest = lax.scan(step, state, indices[whole:])
        records = jax.tree.map(lambda *parts: jnp.concatenate(parts), records, rest)
    return state, records

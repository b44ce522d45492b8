"""Run to a fixed point, and differentiate it implicitly."""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bethejax.aliases import SideInformation
from bethejax.cap.at_fixed_points import enough_cap_at_rest, guarded_rest
from bethejax.cap.guard import warns_of_cap
from bethejax.codes import Code, SpinModel
from bethejax.decoders import Decoder
from bethejax.engines.choice import on_either_engine, or_refusal, with_engine
from bethejax.engines.loops.fixed_point import watch_natively
from bethejax.errors import InputError, whole_number
from bethejax.kernels import Fields, Graph
from bethejax.machinery import compiled, convergence, implicit_gradients, stability, states, tiles
from bethejax.machinery.batch import Batch, blank_invalid, make_batch
from bethejax.machinery.framewise import framewise
from bethejax.machinery.hardware import Tiling, make_plan
from bethejax.machinery.runs import Run, on_each_device
from bethejax.pytree import Frozen, is_traced, replace, static


class FixedPoint(Frozen):
    """What `fixed_point` returns.

    Attributes:
        llr: posterior LLRs, shape (..., num_bits).
        fields: the fields at the end.
        converged: whether the fields are within the tolerance of a stable fixed point, whose means
            neither a cap nor rounding has moved by over 0.001; shape (...). Evidence that is seen
            to contradict itself has no such point.
        steps: outer steps taken, shape (...).
        is_capped: whether `max_llr` moved the means; such a frame has not converged. Shape (...).
        is_unstable: whether the fields rest where the least push would drive them away, as on a
            saddle; such a frame has not converged. Shape (...).
    """

    llr: Array
    fields: Fields
    converged: Array
    steps: Array
    is_capped: Array = None  # type: ignore[assignment]
    is_unstable: Array = None  # type: ignore[assignment]

    @property
    def magnetisation(self) -> Array:
        """The mean of each spin, with bit 0 as +1."""
        return jnp.tanh(self.llr / 2)


class _Settling(Run):
    tolerance: Any
    max_steps: int = static()
    native: Any = None


def fixed_point(
    decoder: Decoder,
    code: Code | SpinModel,
    llr: ArrayLike | None = None,
    max_steps: int = 2000,
    *,
    tolerance: float | None = None,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    start: Fields[Array] | None = None,
    data: SideInformation = None,
    tiling: Tiling | None = None,
) -> FixedPoint:
    """Step until every field h is within `tolerance` (1 + |h|) of rest. Codewords do not stop it.

    Derivatives come from the implicit function theorem, in memory that does not grow with the
    steps. They are NaN for a frame that is not `converged`.
    The tolerance defaults to 1e-12 in float64 and 1e-5 in float32. The other arguments are those
    of `decode`.

    >>> point = bj.fixed_point(bj.BP(), bj.Code.from_matrix([[1, 1]]), jnp.array([1.0, 2.0]))
    >>> point.llr.round(4).tolist(), bool(point.converged)
    ([3.0, 3.0], True)
    """
    batch = make_batch(code, llr, syndrome, check_llr, start, data)
    if tolerance is None:
        tolerance = 1e-12 if batch.llr.dtype == np.float64 else 1e-5
    if not is_traced(tolerance) and not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance!r}")
    limit = whole_number("max_steps", max_steps)
    return _fixed_point(*with_engine(*_Settling.checked(decoder, batch, tiling, tolerance, limit)))


def _loop(run: _Settling, batch: Batch) -> FixedPoint:
    """Iterate each tile on plain fields, out of autodiff's sight, and then attach derivatives."""
    decoder, tolerance = run.decoder, jnp.asarray(run.tolerance, batch.llr.dtype)
    still = lax.stop_gradient(replace(run, tolerance=tolerance))
    watcher = functools.partial(convergence.watch_all, still.decoder)
    if run.native is not None:
        watcher = functools.partial(watch_natively, still, batch.code)
    iterate = functools.partial(
        stability.iterate, still.decoder, watcher, still.tolerance, run.max_steps
    )

    def one_tile(graph: Graph) -> FixedPoint:
        start = convergence.at_start(*lax.stop_gradient((decoder, graph)))
        rest, graph, is_capped = guarded_rest(iterate, decoder, graph, start)
        converged = rest.converged & rest.is_sound & ~rest.is_unstable
        steps = jnp.minimum(rest.steps, run.max_steps)
        given = run.max_steps, decoder, graph, rest.state, converged, steps, tolerance
        fields = states.plain_fields(decoder, graph, implicit_gradients.as_solution(*given))
        return FixedPoint(fields.bit, fields, converged, steps, is_capped, rest.is_unstable)

    lanes = make_plan(run.tiling, batch.num_edges).lanes
    point = tiles.map_tiles(one_tile, lanes, tiles.to_rows(batch, tiles.form_for(decoder)))
    converged = point.converged & batch.is_valid()
    fields = tiles.unsort_fields(point.fields, batch.code)
    fields = implicit_gradients.with_nan_derivatives(converged, fields)
    point = replace(point, llr=2 * fields.bit, fields=fields, converged=converged)
    return blank_invalid(point, batch.is_valid())


_on_either = on_either_engine(compiled(or_refusal(_loop)), compiled(_loop))
_fixed_point = warns_of_cap(on_each_device(framewise(_on_either)), enough=enough_cap_at_rest)

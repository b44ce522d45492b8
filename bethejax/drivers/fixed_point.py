"""Run to a fixed point, and differentiate it implicitly."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bethejax.aliases import SideInformation, State, Tree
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
from bethejax.pytree import Frozen, held_still, is_traced, replace, static
from bethejax.values import FactorModel, presented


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
        marginals: for variables with many values, shape (..., variables, largest size), with 0
            past a size. A `FactorModel`'s `llr` has that shape too: ln of each marginal over the
            largest.
    """

    llr: Array
    fields: Fields
    converged: Array
    steps: Array
    is_capped: Array = None  # type: ignore[assignment]
    is_unstable: Array = None  # type: ignore[assignment]
    marginals: Array = None  # type: ignore[assignment]

    @property
    def magnetisation(self) -> Array:
        """The mean of each spin, with bit 0 as +1."""
        if self.marginals is not None and self.marginals.ndim == self.llr.ndim:
            raise InputError("this model's variables are no spins: use `marginals`")
        return jnp.tanh(self.llr / 2)


class _Settling(Run):
    tolerance: Any
    max_steps: int = static()
    native: Any = None


def fixed_point(
    decoder: Decoder,
    code: Code | SpinModel | FactorModel,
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
    point = _fixed_point(*with_engine(*_Settling.checked(decoder, batch, tiling, tolerance, limit)))
    return presented(point, batch.code, batch.llr)


class _Ending(NamedTuple):
    """Where the frames have got to. The state is in the graph's order."""

    state: State
    least_cap: Array | None
    converged: Array
    steps: Array
    is_capped: Array
    is_unstable: Array


def _iterate(run: _Settling, batch: Batch) -> _Ending:
    """Step each tile on plain fields."""
    decoder, tolerance = run.decoder, jnp.asarray(run.tolerance, batch.llr.dtype)
    watcher = functools.partial(convergence.watch_all, decoder)
    if run.native is not None:
        watcher = functools.partial(watch_natively, replace(run, tolerance=tolerance), batch.code)
    iterate = functools.partial(stability.iterate, decoder, watcher, tolerance, run.max_steps)

    def one_tile(graph: Graph) -> _Ending:
        start = convergence.at_start(decoder, graph)
        rest, graph, is_capped = guarded_rest(iterate, decoder, graph, start)
        converged = rest.converged & rest.is_sound & ~rest.is_unstable
        steps = jnp.minimum(rest.steps, run.max_steps)
        return _Ending(rest.state, graph.least_cap, converged, steps, is_capped, rest.is_unstable)

    return _on_tiles(one_tile, run, batch)


@framewise
@compiled
def _with_derivatives(run: _Settling, batch: Batch, end: _Ending) -> FixedPoint:
    """The result, which moves as a solution of state = step(state) does."""
    decoder, tolerance = run.decoder, jnp.asarray(run.tolerance, batch.llr.dtype)

    def one_tile(graph: Graph) -> Fields:
        data, own = graph.data
        graph = replace(graph, data=data, least_cap=own.least_cap)
        given = run.max_steps, decoder, graph, own.state, own.converged, own.steps, tolerance
        return states.plain_fields(decoder, graph, implicit_gradients.as_solution(*given))

    converged = end.converged & batch.is_valid()
    fields = _on_tiles(one_tile, run, replace(batch, data=(batch.data, end)))
    fields = tiles.unsort_fields(fields, batch.code)
    fields = implicit_gradients.with_nan_derivatives(converged, fields)
    point = FixedPoint(2 * fields.bit, fields, converged, end.steps, end.is_capped, end.is_unstable)
    return blank_invalid(point, batch.is_valid())


def _on_tiles(function: Callable[[Graph], Tree], run: _Settling, batch: Batch) -> Tree:
    lanes = make_plan(run.tiling, batch.num_edges).lanes
    return tiles.map_tiles(function, lanes, tiles.to_rows(batch, tiles.form_for(run.decoder)))


_on_either = framewise(on_either_engine(compiled(or_refusal(_iterate)), compiled(_iterate)))


def _loop(run: _Settling, batch: Batch) -> FixedPoint:
    """The steps are out of autodiff's sight, so no derivative takes them again."""
    end = _on_either(*held_still((run, batch)))
    return _with_derivatives(replace(run, native=None), batch, end)


_fixed_point = warns_of_cap(on_each_device(_loop), enough=enough_cap_at_rest)

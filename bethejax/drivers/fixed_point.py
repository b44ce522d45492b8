"""Run to a fixed point, and differentiate it implicitly."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bethejax.cap import screening
from bethejax.codes.code import Code
from bethejax.codes.constructions.spin_models import SpinModel
from bethejax.decoders.contract import Decoder
from bethejax.errors import InputError, whole_number
from bethejax.kernels.fields import Fields
from bethejax.kernels.graph import Graph
from bethejax.linear_algebra import unbatched
from bethejax.machinery import batch as batches
from bethejax.machinery import implicit_gradients, states, tiles
from bethejax.machinery.batch import Batch
from bethejax.machinery.convergence import settle
from bethejax.machinery.hardware import Tiling, make_plan
from bethejax.pytree import Frozen, is_traced, replace


class FixedPoint(Frozen):
    """What `fixed_point` returns.

    Attributes:
        llr: posterior LLRs, shape (..., num_bits).
        fields: the fields at the end.
        converged: whether the fields are within the tolerance of a fixed point, shape (...).
        steps: outer steps taken, shape (...).
        is_capped: whether `max_llr` moved the means; such a frame has not converged. Shape (...).
    """

    llr: Array
    fields: Fields
    converged: Array
    steps: Array
    is_capped: Array = None  # type: ignore[assignment]

    @property
    def magnetisation(self) -> Array:
        """The mean of each spin, with bit 0 as +1."""
        return jnp.tanh(self.llr / 2)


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
    data: Any = None,
    tiling: Tiling | None = None,
) -> FixedPoint:
    """Step until every field h is within `tolerance` (1 + |h|) of rest. Codewords do not stop it.

    Derivatives come from the implicit function theorem, in memory that does not grow with the
    steps. They are NaN for a frame that did not converge, or whose fixed point is unstable.
    The tolerance defaults to 1e-12 in float64 and 1e-5 in float32. The other arguments are those
    of `decode`.

    >>> point = bj.fixed_point(bj.BP(), bj.Code.from_matrix([[1, 1]]), jnp.array([1.0, 2.0]))
    >>> point.llr.round(4).tolist(), bool(point.converged)
    ([3.0, 3.0], True)
    """
    batch = batches.make_batch(code, llr, syndrome, check_llr, start, data)
    batch = batches.with_decoder(batch, decoder)
    if tolerance is None:
        tolerance = 1e-12 if batch.llr.dtype == np.float64 else 1e-5
    if not is_traced(tolerance) and not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance!r}")
    limit = whole_number("max_steps", max_steps)
    point, enough = batches.spread(_fixed_point, (limit, tiling), (decoder, tolerance), batch)
    screening.warn_of_cap(decoder, point.is_capped, lambda: enough)
    return point


@functools.partial(jax.jit, static_argnums=(0, 1))
@unbatched
def _fixed_point(
    max_steps: int, tiling: Tiling | None, shared: tuple[Decoder, Array], batch: Batch
) -> tuple[FixedPoint, Array]:
    (decoder, tolerance), shape, batch = shared, batch.shape, batch.flat()
    decoder = batches.cast(decoder, batch.llr.dtype)
    tolerance = jnp.asarray(tolerance, batch.llr.dtype)

    def one_tile(graph: Graph) -> tuple[FixedPoint, Array]:
        end = settle(*lax.stop_gradient((decoder, graph, tolerance)), max_steps)
        graph = replace(graph, least_cap=end.least_cap)
        state = implicit_gradients.as_solution(
            max_steps, decoder, graph, end.state, end.converged, end.steps, tolerance
        )
        fields = states.plain_fields(decoder, graph, state)
        return FixedPoint(fields.bit, fields, end.converged, end.steps, end.is_capped), end.enough

    lanes = make_plan(tiling, batch.code.num_edges).lanes
    point, enough = tiles.map_tiles(one_tile, lanes, tiles.to_rows(batch, tiles.form_for(decoder)))
    converged = point.converged & batch.is_valid()
    fields = implicit_gradients.with_nan_derivatives(
        converged, tiles.unsort_fields(point.fields, batch.code)
    )
    point = replace(point, llr=2 * fields.bit, fields=fields, converged=converged)
    return batches.unflatten((batches.blank_invalid(point, batch.is_valid()), enough), shape)

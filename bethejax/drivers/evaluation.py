"""F and G for the user's arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bethejax.bethe.energy import Energy
from bethejax.codes.code import Code
from bethejax.codes.constructions.spin_models import SpinModel
from bethejax.drivers import batch as batches
from bethejax.drivers import graphs
from bethejax.drivers.batch import Batch
from bethejax.errors import InputError
from bethejax.kernels.fields import Fields
from bethejax.pytree import replace


def free_energy(
    code: Code | SpinModel,
    llr: ArrayLike | None = None,
    fields: Fields | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
) -> Array:
    """The Bethe free energy F in nats, one value for each frame.

    On a tree, -ln Z is its minimum under the constraints that each check's means equal its bits'.
    Free of them F goes lower, so do not hand it to an optimiser: `fixed_point` keeps to them.

    >>> code = bj.Code.from_matrix([[1, 1, 1]])
    >>> flat = bj.Fields(bit=jnp.zeros(3), edge=jnp.zeros(3))
    >>> round(float(jnp.exp(-bj.free_energy(code, jnp.zeros(3), flat))))  # the codewords
    4
    """
    return evaluate(Energy.free_energy, Energy(), *problem(code, llr, fields, syndrome, check_llr))


def lagrangian(
    code: Code | SpinModel,
    llr: ArrayLike | None = None,
    fields: Fields | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
) -> Array:
    """G: F with the constraints that checks and bits agree.

    A fixed point is a saddle of G, which is concave in the edge fields and has no lower bound.
    """
    return evaluate(Energy.lagrangian, Energy(), *problem(code, llr, fields, syndrome, check_llr))


def problem(
    code: Code | SpinModel, llr: Any, fields: Any, syndrome: Any, check_llr: Any
) -> tuple[Batch, Fields]:
    """Sort out the arguments, in which a spin model may stand for both `code` and `llr`."""
    if isinstance(code, SpinModel) and fields is None:
        llr, fields = None, llr
    return batches.make_batch(code, llr, syndrome, check_llr), fields


def evaluate(function: Callable[..., Array], model: Any, batch: Batch, fields: Fields) -> Array:
    """Check `fields`, and apply `function(model, graph, fields)` to every frame."""
    fields = batches.check_fields(batch.code, fields, "fields")
    try:
        np.broadcast_shapes(*(shapes := (batch.shape, fields.bit.shape[:-1])))
    except ValueError:
        raise InputError(f"the batch shapes of llr and fields do not broadcast: {shapes}") from None
    return batches.spread(_evaluate, (function,), model, batch, fields)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(function: Callable[..., Array], model: Any, batch: Batch, fields: Fields) -> Array:
    shape = np.broadcast_shapes(batch.shape, fields.bit.shape[:-1], fields.edge.shape[:-1])
    dtype = np.result_type(batch.llr.dtype, fields.bit.dtype, fields.edge.dtype)
    check_llr = None if batch.check_llr is None else batch.check_llr.astype(dtype)
    batch = replace(batch, llr=batch.llr.astype(dtype), check_llr=check_llr).flat(shape)
    fields = batches.flatten(Fields(*(x.astype(dtype) for x in fields)), shape, fields.bit.ndim - 1)
    is_valid = batch.is_valid(fields.bit) & ~jnp.isnan(fields.edge).any(-1)
    rows = graphs.to_rows(batch), graphs.sort_fields(fields, batch.code)
    values = graphs.map_tiles(functools.partial(function, model), max(len(is_valid), 1), *rows)
    return batches.unflatten(batches.blank_invalid(values, is_valid), shape)

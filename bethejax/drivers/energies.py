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

from bethejax.arguments import real_rows
from bethejax.bethe import reduced
from bethejax.bethe.energy import Energy, check_energy
from bethejax.codes.code import Code
from bethejax.codes.constructions.spin_models import SpinModel
from bethejax.errors import InputError
from bethejax.kernels.fields import Fields
from bethejax.kernels.graph import Graph
from bethejax.linear_algebra import unbatched
from bethejax.machinery import batch as batches
from bethejax.machinery import tiles
from bethejax.machinery.batch import Batch
from bethejax.pytree import replace


def free_energy(
    code: Code | SpinModel,
    llr: ArrayLike | None = None,
    fields: Fields | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    energy: Energy | None = None,
    data: Any = None,
) -> Array:
    """The free energy F in nats, by default Bethe's: one value for each frame.

    On a tree, -ln Z is its minimum under the constraints that each check's means equal its bits'.
    Free of them F goes lower, so an optimiser needs `reduced_free_energy`.

    >>> code = bj.Code.from_matrix([[1, 1, 1]])
    >>> flat = bj.Fields(bit=jnp.zeros(3), edge=jnp.zeros(3))
    >>> round(float(jnp.exp(-bj.free_energy(code, jnp.zeros(3), flat))))  # the codewords
    4
    """
    energy, given = check_energy(energy), problem(code, llr, fields, syndrome, check_llr, data)
    return evaluate(type(energy).free_energy, energy, *given)


def lagrangian(
    code: Code | SpinModel,
    llr: ArrayLike | None = None,
    fields: Fields | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    energy: Energy | None = None,
    data: Any = None,
) -> Array:
    """G: F with the constraints that checks and bits agree.

    A fixed point is a saddle of G, which is concave in the edge fields and has no lower bound.
    """
    energy, given = check_energy(energy), problem(code, llr, fields, syndrome, check_llr, data)
    return evaluate(type(energy).lagrangian, energy, *given)


def reduced_free_energy(
    code: Code | SpinModel,
    llr: ArrayLike | None = None,
    bit_fields: ArrayLike | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    energy: Energy | None = None,
    data: Any = None,
) -> Array:
    """F of the bit fields h alone: G at its maximum over the edge fields. A function to minimise.

    `bit_fields` has shape (..., num_bits). On a tree the minimum is -ln Z, at the exact means.
    Derivatives of any order are those of the solved problem.

    Where no belief of a check has the means tanh h, F would be infinite. It rises steeply instead,
    so an optimiser may start anywhere. Bits that hard checks of degree 2 tie together share the
    average of their fields.

    >>> code = bj.Code.from_matrix([[1, 1, 1]])
    >>> round(float(jnp.exp(-bj.reduced_free_energy(code, jnp.zeros(3), jnp.zeros(3)))))
    4
    """
    batch, bit_fields = problem(code, llr, bit_fields, syndrome, check_llr, data)
    if bit_fields is None or isinstance(bit_fields, Fields):
        raise InputError("bit_fields must be an array of shape (..., num_bits), such as fields.bit")
    bit = real_rows("bit_fields", bit_fields, batch.code.num_bits, "bits")
    unused = np.zeros(batch.code.num_edges, bit.dtype)
    return evaluate(_reduced, check_energy(energy), batch, Fields(bit, unused))


def _reduced(energy: Energy, graph: Graph, fields: Fields) -> Array:
    return reduced.free_energy(energy, graph, fields.bit)


def problem(
    code: Code | SpinModel, llr: Any, fields: Any, syndrome: Any, check_llr: Any, data: Any
) -> tuple[Batch, Any]:
    """Sort out the arguments, in which a spin model may stand for both `code` and `llr`."""
    if isinstance(code, SpinModel) and fields is None:
        llr, fields = None, llr
    return batches.make_batch(code, llr, syndrome, check_llr, data=data), fields


def evaluate(function: Callable[..., Array], model: Any, batch: Batch, fields: Fields) -> Array:
    """Check `fields`, and apply `function(model, graph, fields)` to every frame."""
    fields = batches.check_fields(batch.code, fields, "fields")
    try:
        np.broadcast_shapes(*(shapes := (batch.shape, fields.bit.shape[:-1])))
    except ValueError:
        raise InputError(f"the batch shapes of llr and fields do not broadcast: {shapes}") from None
    return batches.spread(_evaluate, (function,), model, batch, fields)


@functools.partial(jax.jit, static_argnums=0)
@unbatched
def _evaluate(function: Callable[..., Array], model: Any, batch: Batch, fields: Fields) -> Array:
    shape = np.broadcast_shapes(batch.shape, fields.bit.shape[:-1], fields.edge.shape[:-1])
    dtype = np.result_type(batch.llr.dtype, fields.bit.dtype, fields.edge.dtype)
    check_llr = None if batch.check_llr is None else batch.check_llr.astype(dtype)
    batch = replace(batch, llr=batch.llr.astype(dtype), check_llr=check_llr).flat(shape)
    fields = batches.flatten(Fields(*(x.astype(dtype) for x in fields)), shape, fields.bit.ndim - 1)
    is_valid = batch.is_valid(fields.bit) & ~jnp.isnan(fields.edge).any(-1)
    rows = tiles.to_rows(batch), tiles.sort_fields(fields, batch.code)
    function = functools.partial(function, batches.cast(model, dtype))
    values = tiles.map_tiles(function, max(len(is_valid), 1), *rows)
    return batches.unflatten(batches.blank_invalid(values, is_valid), shape)

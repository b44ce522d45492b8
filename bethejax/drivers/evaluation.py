"""F and G for the user's arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bethejax.arguments import real_rows
from bethejax.bethe import energy
from bethejax.codes.code import Code
from bethejax.codes.constructions.spin_models import SpinModel
from bethejax.drivers import batch as batches
from bethejax.drivers import graphs
from bethejax.drivers.batch import Batch
from bethejax.errors import InputError
from bethejax.kernels.graph import Fields, Graph
from bethejax.kernels.odds import clip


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
    return evaluate(energy.free_energy, *problem(code, llr, fields, syndrome, check_llr))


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
    return evaluate(energy.lagrangian, *problem(code, llr, fields, syndrome, check_llr))


def problem(
    code: Code | SpinModel, llr: Any, fields: Any, syndrome: Any, check_llr: Any
) -> tuple[Batch, Fields]:
    """Sort out the arguments, in which a spin model may stand for both `code` and `llr`."""
    if isinstance(code, SpinModel) and fields is None:
        llr, fields = None, llr
    return batches.make_batch(code, llr, syndrome, check_llr), fields


def evaluate(function: Callable[[Graph, Fields], Array], batch: Batch, fields: Fields) -> Array:
    """Check `fields`, and apply a function of a tile to every frame."""
    return _evaluate(function, batch, check_fields(batch, fields))


def check_fields(batch: Batch, fields: Any) -> Fields:
    """`fields` as arrays that fit the batch."""
    if not isinstance(fields, Fields):
        raise InputError(f"fields must be Fields(bit, edge), not {type(fields).__name__}")
    bit = real_rows("fields.bit", fields.bit, batch.code.num_bits, "bits")
    edge = real_rows("fields.edge", fields.edge, batch.code.num_edges, "edges")
    shapes = batch.shape, bit.shape[:-1], edge.shape[:-1]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the batch shapes of llr and fields do not broadcast: {shapes}") from None
    return Fields(bit, edge)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(function: Callable[[Graph, Fields], Array], batch: Batch, fields: Fields) -> Array:
    shape = np.broadcast_shapes(batch.shape, fields.bit.shape[:-1], fields.edge.shape[:-1])
    dtype = np.result_type(batch.llr.dtype, fields.bit.dtype, fields.edge.dtype)
    check_llr = None if batch.check_llr is None else batch.check_llr.astype(dtype)
    batch = batch._with(llr=batch.llr.astype(dtype), check_llr=check_llr).flat(shape)
    bit, edge = (clip(batches.flatten(x, shape, x.ndim - 1).astype(dtype), np.inf) for x in fields)
    code = batch.code
    fields = Fields(graphs.sort(bit, code._bit_order), graphs.sort(edge, graphs.edge_order(code)))
    values = graphs.map_tiles(function, max(len(bit), 1), graphs.to_rows(batch), fields)
    return batches.unflatten(batches.blank_invalid(values, batch.is_valid()), shape)

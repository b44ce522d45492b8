"""F and G for the user's arrays."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bethejax.aliases import PyTree, SideInformation
from bethejax.arguments import real_rows
from bethejax.bethe import Energy, check_energy, reduced, refuse_factors
from bethejax.codes import Code, SpinModel
from bethejax.errors import InputError
from bethejax.kernels import Fields, Graph
from bethejax.machinery import Batch, compiled, on_each_device, tiles
from bethejax.machinery import batch as batches
from bethejax.machinery.framewise import framewise
from bethejax.machinery.with_factors import beyond_checks, whole_graph
from bethejax.networks import Constant
from bethejax.pytree import held_still, replace
from bethejax.values import FactorModel, refuse_many_values


def free_energy(
    code: Code | SpinModel | FactorModel,
    llr: ArrayLike | None = None,
    fields: Fields | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    energy: Energy | None = None,
    data: SideInformation = None,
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
    code: Code | SpinModel | FactorModel,
    llr: ArrayLike | None = None,
    fields: Fields | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    energy: Energy | None = None,
    data: SideInformation = None,
) -> Array:
    """G: F with the constraints that checks and bits agree.

    A fixed point is a saddle of G, which is concave in the edge fields and has no lower bound.
    """
    energy, given = check_energy(energy), problem(code, llr, fields, syndrome, check_llr, data)
    return evaluate(type(energy).lagrangian, energy, *given)


def reduced_free_energy(
    code: Code | SpinModel | FactorModel,
    llr: ArrayLike | None = None,
    bit_fields: ArrayLike | None = None,
    *,
    syndrome: ArrayLike | None = None,
    check_llr: ArrayLike | None = None,
    energy: Energy | None = None,
    data: SideInformation = None,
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
    refuse_many_values(code, "reduced_free_energy")
    batch, bit_fields = problem(code, llr, bit_fields, syndrome, check_llr, data)
    if bit_fields is None or isinstance(bit_fields, Fields):
        raise InputError("bit_fields must be an array of shape (..., num_bits), such as fields.bit")
    bit = real_rows("bit_fields", bit_fields, batch.code.num_bits, "bits")
    unused = np.zeros(batch.code.num_edges, bit.dtype)
    refuse_factors(energy := check_energy(energy), "reduced_free_energy")
    edge = evaluate(_edge_fields, *held_still((energy, batch, Fields(bit, unused))))
    return evaluate(reduced.free_energy, energy, batch, Fields(bit, edge))


def _edge_fields(energy: Energy, graph: Graph, fields: Fields) -> Array:
    return graph.unsort_edges(reduced.edge_fields(energy, graph, fields.bit))


def problem(
    code: Code | SpinModel | FactorModel, llr: PyTree, fields: PyTree, *more: PyTree
) -> tuple[Batch, PyTree]:
    """Sort out the arguments, in which a model may stand for both `code` and `llr`."""
    if isinstance(code, SpinModel | FactorModel) and fields is None:
        llr, fields = None, llr
    syndrome, check_llr, data = more
    return batches.make_batch(code, llr, syndrome, check_llr, data=data), fields


def evaluate(function: Callable[..., Array], energy: Energy, batch: Batch, fields: Fields) -> Array:
    """Check `fields`, and apply `function(energy, graph, fields)` to every frame."""
    fields = batches.check_fields(batch.code, fields, "fields")
    shape = batches.joint_shape({"llr": batch.shape, "fields": fields.bit.shape[:-1]})
    batch = batch if shape == batch.shape else batch.filled(shape)
    # The fields travel as the batch's start, and all real numbers take the wider precision.
    dtype = np.result_type(batch.llr.dtype, fields.bit.dtype, fields.edge.dtype)
    reals = {"llr": batch.llr, "check_llr": batch.check_llr, "start": fields}
    batch = replace(batch, **jax.tree.map(lambda x: x.astype(dtype), reals))
    batch, wiring = batch.for_energy(energy, "fields"), beyond_checks(energy, batch.code)
    return _evaluate((Constant(function), energy, wiring), batch)


@on_each_device
@framewise
@compiled
def _evaluate(settings: tuple[Constant, Energy, PyTree], batch: Batch) -> Array:
    (function, energy, wiring), graph = settings, tiles.one_tile(batch)
    graph = whole_graph(graph, wiring)
    values = tiles.frames_first(function.value(energy, graph, graph.start))
    return batches.blank_invalid(values, batch.is_valid())

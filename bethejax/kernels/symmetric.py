"""Cheap reverse mode for functions whose Jacobian is symmetric, as a leave-one-out product's is.

JAX would transpose such a product into a reduction and a padding for every slot. The forward
derivative is one kernel, and by symmetry it is also the reverse one. `jax.custom_vjp` could say
so, but would forbid forward mode; a primitive with a transpose rule allows both, to any order.
"""

import functools
from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from bethejax.aliases import Operands, PyTree
from bethejax.kernels.devices import stage

Function = Callable[[Array], Array]


def with_symmetric_jacobian(function: Function) -> Function:
    """`function`, with the promise that ∂out_j/∂in_k = ∂out_k/∂in_j."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda change, _, point: times_jacobian(function, point, change))
    return wrapped


def times_jacobian(function: Function, point: Array, change: Array) -> Array:
    """The forward derivative of a function whose Jacobian is symmetric."""
    return _product.bind(point, change, function=function)


def _times_jacobian(point: Array, change: Array, *, function: Function) -> Array:
    return stage(lambda *pair: jax.jvp(function, pair[:1], pair[1:])[1], point, change)


def _by_point(nudge: Array, point: Array, change: Array, *, function: Function) -> Array:
    of_point = functools.partial(_times_jacobian, change=change, function=function)
    return jax.jvp(of_point, (point,), (nudge,))[1]


def _transpose(
    cotangent: PyTree, point: Array, _: object, *, function: Function
) -> tuple[None, Array]:
    return None, _product.bind(point, ad.instantiate_zeros(cotangent), function=function)


def _batch(
    values: Operands, axes: Sequence[int | None], *, function: Function
) -> tuple[Array, int]:
    return jax.vmap(functools.partial(_times_jacobian, function=function), tuple(axes))(*values), 0


_product = Primitive("symmetric_jacobian_product")
_product.def_impl(_times_jacobian)
_product.def_abstract_eval(lambda point, change, function: change)
mlir.register_lowering(_product, mlir.lower_fun(_times_jacobian, multiple_results=False))
ad.defjvp(
    _product, _by_point, lambda nudge, point, _, **given: _product.bind(point, nudge, **given)
)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch

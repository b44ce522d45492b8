"""Keep batched linear algebra from hanging a CPU.

For a batch of matrices, XLA hands the work to its pool of threads and waits for it on a thread of
that same pool. With one such call for each core, which two solves in one program can bring about,
all wait for ever. A single matrix is worked on in place, so we take them one at a time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from bethejax.kernels.devices import is_cpu

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# JAX's operations that call LAPACK, with the axes that their first operand has without a batch.
_RANKS = dict.fromkeys(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal""".split(),  # noqa: SIM905
    2,
) | {"tridiagonal_solve": 1}


def solve(matrix: Array, right: Array) -> Array:
    """`jnp.linalg.solve` for two matrices, which never hangs, whoever applies `vmap` to it."""
    if not is_cpu():
        return jnp.linalg.solve(matrix, right)
    in_turn = jax.custom_batching.sequential_vmap(jnp.linalg.solve)
    still = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        functools.partial(jnp.dot, matrix, precision="highest"),
        right,
        solve=lambda _, right: in_turn(still, right),
        transpose_solve=lambda _, right: in_turn(still.T, right),
    )


def invert(matrices: Array) -> Array:
    """`jnp.linalg.inv` by `solve`."""
    one = functools.partial(solve, right=jnp.eye(matrices.shape[-1], dtype=matrices.dtype))
    return jax.vmap(one)(matrices.reshape(-1, *matrices.shape[-2:])).reshape(matrices.shape)


def unbatched(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, with a loop in place of each batched call to LAPACK. Use it under `jit`.

    It wraps the programs in which a user's channel, decoder or potential runs.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if not is_cpu():
            return function(*arguments, **options)
        trace = jax.make_jaxpr(lambda: function(*arguments, **options), return_shape=True)
        program, shapes = trace()
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(_rewritten(program))())

    return wrapped


def _rewritten(value: Any) -> Any:
    """A program or one of its parameters. What needs no change stays the same object."""
    if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:
        inner = _rewritten(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if isinstance(value, Jaxpr):
        equations = [_rewritten_equation(equation) for equation in value.eqns]
        return value if _are_same(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, tuple) and not _are_same(parts := list(map(_rewritten, value)), value):
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name not in _RANKS:
        values = list(map(_rewritten, equation.params.values()))
        if _are_same(values, equation.params.values()):
            return equation
        return equation.replace(params=dict(zip(equation.params, values, strict=True)))

    types: list[Any] = [operand.aval for operand in equation.invars]
    batch = types[0].shape[: -_RANKS[equation.primitive.name]]
    if math.prod(batch) <= 1:
        return equation

    def in_turn(*operands: Array) -> Any:
        rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
        results = lax.map(lambda own: equation.primitive.bind(*own, **equation.params), rows)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    (loop,) = jax.make_jaxpr(lambda *operands: jax.jit(in_turn)(*operands))(*types).eqns
    return equation.replace(primitive=loop.primitive, params=loop.params)


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))

"""Optax in and around BL's outer loop."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from bethejax.bethe.spins import fisher
from bethejax.errors import InputError

Optimizer: TypeAlias = optax.GradientTransformation | None


def scale_by_fisher() -> optax.GradientTransformation:
    """The Fisher preconditioner as an Optax transformation: divide by sech² of the parameters.

    The parameters are bit fields. Chained with `optax.sgd(0.3)` it takes BL's outer step.

    >>> h = jnp.zeros(2)
    >>> natural = bj.scale_by_fisher()
    >>> natural.update(jnp.ones(2), natural.init(h), h)[0].tolist()
    [1.0, 1.0]
    """

    def precondition(gradients: Any, fields: Any) -> Any:
        if fields is None:
            raise InputError("scale_by_fisher needs the fields: pass them to update() as params")
        return jax.tree.map(lambda slope, h: slope / fisher(jnp.asarray(h)), gradients, fields)

    return optax.stateless(precondition)


def sort_out(step_size: Any, optimizer: Any) -> tuple[Any, Optimizer]:
    """Reduce BL's two arguments to a step size or an optimiser, with None for the other."""
    if isinstance(step_size, optax.GradientTransformation) or callable(step_size):
        if optimizer is not None:
            raise InputError("give BL a schedule or an optimizer, not both")
        step_size, optimizer = None, step_size
    if optimizer is None:
        return step_size, None
    if step_size is not None and not (isinstance(step_size, float) and step_size == 0.3):
        raise InputError("an optimizer brings its own step size: leave step_size out")
    if isinstance(optimizer, optax.GradientTransformation):
        return None, optimizer
    if callable(optimizer):
        return None, optax.sgd(optimizer)
    raise InputError(f"optimizer must be an Optax optimiser or schedule, not {optimizer!r}")


def init(optimizer: Optimizer, fields: Array) -> Any:
    """One optimiser state for each frame."""
    if optimizer is None:
        return None
    return jax.vmap(optimizer.init, in_axes=-1, out_axes=-1)(fields)


def update(
    optimizer: optax.GradientTransformation,
    gradient: Array,
    state: Any,
    fields: Array,
    value: Array,
) -> tuple[Array, Any]:
    """Step each frame's optimiser on its own, so that norms and counts do not mix frames."""

    def one_frame(gradient: Array, state: Any, fields: Array, value: Array) -> tuple[Array, Any]:
        change, new = optax.with_extra_args_support(optimizer).update(
            gradient, state, fields, value=value
        )
        new = jax.tree.map(lambda leaf, old: jnp.asarray(leaf).astype(old.dtype), new, state)
        return jnp.asarray(change, fields.dtype), new

    return jax.vmap(one_frame, in_axes=-1, out_axes=-1)(gradient, state, fields, value)

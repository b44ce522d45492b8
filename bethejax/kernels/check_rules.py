"""What a check tells its bits. Arrays are [slot, check, frame].

`parity` is the field on the product of a check's spins: None for plain even checks, and
+-CERTAIN for hard ones. It acts as one more slot.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from bethejax.errors import InputError
from bethejax.kernels.devices import is_native
from bethejax.kernels.field_product import sum_product_of_fields
from bethejax.kernels.leave_one_out import other_products
from bethejax.kernels.linear_maps import with_symmetric_jacobian
from bethejax.kernels.minima import smallest_of_others
from bethejax.kernels.odds import CERTAIN, Field, Mean, as_field, certain

CheckRule = Callable[..., Array]
Shrink = Callable[[Array], Array]


def sign(field: Array) -> Array:
    """+1 or -1, never 0: then sign * field is analytic on each side, and derivatives at 0 hold."""
    return jnp.where(field < 0, -1, 1).astype(field.dtype)


def box_plus(first: Any, second: Any) -> Any:
    """atanh(tanh a * tanh b), exact at any size."""
    if isinstance(first, Mean):
        return Mean(first.value * second.value)
    a, b = sign(first) * first, sign(second) * second
    low, high = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    correction = jnp.log((1 + jnp.exp(-2 * (high + low))) / (1 + jnp.exp(-2 * (high - low))))
    return sign(first) * sign(second) * (low + correction / 2)


def box_sum(fields: Array) -> Array:
    """`box_plus` over all slots. Each round combines one half of them with the other."""
    if len(fields) == 0:
        return jnp.full(fields.shape[1:], CERTAIN, fields.dtype)
    while (half := len(fields) // 2) > 0:
        fields = jnp.concatenate([box_plus(fields[:half], fields[-half:]), fields[half:-half]])
    return fields[0]


def certain_like(field: Field) -> Field:
    """The field of a bit that is known to be 0, which changes nothing in a check."""
    if isinstance(field, Mean):
        return Mean(jnp.ones_like(field.value))
    return jnp.full_like(plain := as_field(field), certain(plain.dtype))


_other_means = with_symmetric_jacobian(other_products)


def sum_product(fields: Array, parity: Array | None = None) -> Array:
    """The check rule u = atanh of the product of tanh h over the other slots, right at any size.

    `fields` has shape (slots, checks, frames). `parity`, if any, is one more slot.

    >>> u = bj.sum_product(jnp.array([0.5, -100.0, 200.0]).reshape(3, 1, 1))
    >>> [round(float(value), 3) for value in u.ravel()]
    [-100.0, 0.5, -0.5]
    """
    return _with_parity(sum_product_of_fields, fields, parity)


def min_sum(fields: Array, parity: Array | None = None, *, shrink: Shrink | None = None) -> Array:
    """The check rule u = the smallest size among the other slots, with the product of their signs.

    The arguments are those of `sum_product`. The fields may also be signed integers. `shrink`
    maps the sizes before they are sent. That is cheap, since a check has only two of them.
    """
    if parity is not None and parity.dtype != fields.dtype:
        parity = (sign(parity) * certain(fields.dtype)).astype(fields.dtype)
    return _with_parity(functools.partial(smallest_of_others, shrink), fields, parity)


def saturating_sum(a: Array, b: Array, most: int = 127) -> Array:
    """a + b for int8 arrays, cut off at ±`most`. `b` must lie within that range.

    >>> bj.saturating_sum(jnp.int8([100, -100, 5]), jnp.int8([100, -100, 5])).tolist()
    [127, -127, 10]
    """
    if is_native() and jnp.result_type(a, b) == jnp.int8:
        # LLVM knows this for one instruction, where XLA would really widen.
        return jnp.clip(jnp.clip(a.astype(jnp.int16) + b, -128, 127).astype(jnp.int8), -most, most)
    return jnp.clip(a, -most - jnp.minimum(b, 0), most - jnp.maximum(b, 0)) + b


def is_min_sum(rule: CheckRule) -> bool:
    """Whether the rule is `min_sum`, perhaps with its `shrink` filled in."""
    return (rule.func if isinstance(rule, functools.partial) else rule) is min_sum


def apply_rule(rule: CheckRule, fields: Field, parity: Array | None) -> Field:
    """Call a rule that takes (fields, parity), or just fields. Only sum-product stays on odds.

    Odds take hard checks only, of degree 2 or more.
    """
    if isinstance(fields, Mean) and rule is sum_product:
        product = _other_means(fields.value)
        return Mean(product if parity is None else product * sign(parity)[None])
    fields = as_field(fields)

    def checked(fields: Array, *parity: Array | None) -> Array:
        result = rule(fields, *parity)
        if getattr(result, "shape", None) != fields.shape:
            raise InputError(
                f"a check rule must return the shape that it gets, (slots, checks, frames) = "
                f"{fields.shape}, not {getattr(result, 'shape', result)}"
            )
        return result.astype(fields.dtype)

    if not fields.size:
        return fields
    return checked(fields, parity) if _takes_parity(rule) else _with_parity(checked, fields, parity)


def _takes_parity(rule: CheckRule) -> bool:
    """Whether the rule needs a second argument, or has one that is named `parity`."""
    try:
        second = list(inspect.signature(rule).parameters.values())[1]
    except (IndexError, ValueError):
        return False
    is_positional = second.kind not in (second.KEYWORD_ONLY, second.VAR_KEYWORD)
    return is_positional and (second.default is second.empty or second.name == "parity")


def _with_parity(rule: Callable[[Array], Array], fields: Array, parity: Array | None) -> Array:
    if parity is not None:
        return rule(jnp.concatenate([fields, parity[None]]))[:-1]
    return rule(fields)

"""Frozen dataclasses that are pytrees."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax import networks
from bethejax.aliases import Operands, PyTree, Tree


def static(
    *, default: Any = dataclasses.MISSING, least: int | None = None, most: int = 2**31 - 1
) -> Any:
    """Mark a dataclass field as structure: it is no leaf, and changing it recompiles.

    In a decoder, `least` makes it a whole number in a range, which is checked.
    """
    limits = {} if least is None else {"whole": (least, most)}
    return dataclasses.field(default=default, metadata={"static": True} | limits)


def is_traced(tree: PyTree) -> bool:
    """Whether `jit`, `vmap` or `grad` hides the value of any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def held_still(tree: Tree) -> Tree:
    """`stop_gradient` on the traced leaves. Under `jit` it would make tracers of the others."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def is_real(leaf: PyTree) -> bool:
    """Whether a leaf is a float, and not an integer, a flag or a PRNG key."""
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def is_key(leaf: PyTree) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def with_leaves(tree: Tree, changes: Mapping[int, PyTree]) -> Tree:
    """`tree` with the leaves at these positions replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [changes.get(*pair) for pair in enumerate(leaves)])


def moving_leaves(tangents: Operands) -> dict[int, Array]:
    """The tangents that are not symbolic zeros, by position."""
    zero = jax.custom_derivatives.SymbolicZero
    return {at: x for at, x in enumerate(jax.tree.leaves(tangents)) if not isinstance(x, zero)}


def field_names(node: Any) -> tuple[str, ...]:
    """The fields of a `Frozen` or of its class."""
    return _sorted_out(node if isinstance(node, type) else type(node))[0]


def replace(node: Tree, **changes: Any) -> Tree:
    """A copy of a `Frozen` with some fields changed, unchecked."""
    copy = object.__new__(type(node))
    vars(copy).update({name: getattr(node, name) for name in field_names(node)}, **changes)
    return copy


def _sorted_out(cls: Any) -> tuple[tuple[str, ...], ...]:
    """The names of all fields, of the leaves, and of the static ones."""
    # Cloudpickle rebuilds a class empty and fills it in later, so its fields may yet change.
    return _sorted_fields(tuple(cls.__dataclass_fields__.values()), cls)


@functools.lru_cache(maxsize=256)
def _sorted_fields(_: Any, cls: Any) -> tuple[tuple[str, ...], ...]:
    fixed = {field.name: "static" in field.metadata for field in dataclasses.fields(cls)}
    return tuple(fixed), *(tuple(x for x in fixed if fixed[x] == kind) for kind in (False, True))


def _summary(value: object) -> str:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if value.ndim == 0 and not is_traced(value) and not is_key(value):
            return f"{value.item():g}" if is_real(value) else str(value.item())
        return f"{value.dtype}{list(value.shape)}"
    if inspect.isfunction(value):
        return f"<{value.__name__}>"
    is_optimiser = isinstance(value, tuple) and value and all(callable(part) for part in value)
    is_large = not isinstance(value, Frozen) and len(repr(value)) > 80
    return f"<{type(value).__name__}>" if is_optimiser or is_large else repr(value)


def _adopt_new_defaults(cls: type) -> None:
    """Let `name = value` in a subclass set an inherited field's default. Dataclasses ignore it."""
    annotations = inspect.get_annotations(cls)
    for name, field in getattr(cls, "__dataclass_fields__", {}).items():
        value = vars(cls).get(name, field)
        if not isinstance(value, dataclasses.Field) and "ClassVar" not in str(field.type):
            cls.__annotations__ = annotations = {name: field.type} | annotations
            kept = {"metadata": field.metadata, "kw_only": field.kw_only}
            setattr(cls, name, dataclasses.field(default=value, **kept))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Frozen:
    """Subclasses become frozen dataclasses and pytrees that print as short summaries.

    `__post_init__` runs when a user builds one, and not when JAX rebuilds one: a decoder's
    gradient has the decoder's type, but its step size may well be negative.
    """

    _holds_code: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _adopt_new_defaults(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)

        def flatten(node: Frozen) -> tuple[list[PyTree], tuple[object, ...]]:
            _, leaves, fixed = _sorted_out(cls)
            children = [getattr(node, name) for name in leaves]
            packed = (
                networks.hide(children, vars(node).get("_hidden"), Model) if cls._holds_code else ()
            )
            return children, (packed, *[getattr(node, name) for name in fixed])

        def flatten_with_keys(node: Frozen) -> tuple[list[PyTree], tuple[object, ...]]:
            children, structure = flatten(node)
            keys = map(jax.tree_util.GetAttrKey, _sorted_out(cls)[1])
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: PyTree) -> Frozen:
            _, leaves, fixed = _sorted_out(cls)
            node, children = object.__new__(cls), list(children)
            if cls._holds_code:
                vars(node)["_hidden"] = networks.reveal(children, structure[0], Model)
            vars(node).update(zip(fixed + leaves, (*structure[1:], *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in field_names(self) if name[0] != "_"}
        shown = (
            f"{name}={_summary(value)}"
            for name, value in values.items()
            if value is not None and value is not False
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class Model(Frozen):
    """A `Frozen` whose fields may hold functions, text and networks. Their arrays are leaves."""

    _holds_code = True

"""Frozen dataclasses that are pytrees."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a dataclass field as structure: it is no leaf, and changing it recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


def is_traced(tree: Any) -> bool:
    """Whether `jit`, `vmap` or `grad` hides the value of any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_real(leaf: Any) -> bool:
    """Whether a leaf is a float, and not an integer, a flag or a PRNG key."""
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def with_leaves(tree: Any, changes: Mapping[int, Any]) -> Any:
    """`tree` with the leaves at these positions replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [changes.get(*pair) for pair in enumerate(leaves)])


def _summary(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        if value.ndim == 0 and not is_traced(value) and not is_key:
            return f"{value.item():g}" if is_real(value) else str(value.item())
        return f"{value.dtype}{list(value.shape)}"
    if isinstance(value, tuple) and value and all(callable(part) for part in value):
        return f"<{type(value).__name__}>"
    return repr(value)


def _adopt_new_defaults(cls: type) -> None:
    """Let `name = value` in a subclass set an inherited field's default. Dataclasses ignore it."""
    annotations = inspect.get_annotations(cls)
    for name, field in getattr(cls, "__dataclass_fields__", {}).items():
        value = vars(cls).get(name, field)
        if not isinstance(value, dataclasses.Field) and "ClassVar" not in str(field.type):
            cls.__annotations__ = annotations = {name: field.type} | annotations
            setattr(cls, name, dataclasses.field(default=value, metadata=field.metadata))


@functools.lru_cache(maxsize=256)
def _field_names(cls: Any, _: int) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Frozen:
    """Subclasses become frozen dataclasses and pytrees that print as short summaries.

    `__post_init__` runs when a user builds one, and not when JAX rebuilds one: a decoder's
    gradient has the decoder's type, but its step size may well be negative.
    """

    def __init_subclass__(cls) -> None:
        _adopt_new_defaults(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        known: list[Any] = [None, (), ()]

        # Cloudpickle rebuilds a class empty and fills it in later, so its fields may yet change.
        def names() -> list[Any]:
            if known[0] is not (table := cls.__dataclass_fields__):  # type: ignore[attr-defined]
                fields = dataclasses.fields(cls)  # type: ignore[arg-type]
                known[:] = [
                    table,
                    [field.name for field in fields if not field.metadata.get("static")],
                    [field.name for field in fields if field.metadata.get("static")],
                ]
            return known

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            _, leaves, fixed = names()
            return [getattr(node, x) for x in leaves], tuple([getattr(node, x) for x in fixed])

        def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            keys = map(jax.tree_util.GetAttrKey, names()[1])
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Any:
            _, leaves, fixed = names()
            node = object.__new__(cls)
            vars(node).update(zip(fixed + leaves, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        node = object.__new__(type(self))
        vars(node).update({name: getattr(self, name) for name in self._names()}, **changes)
        return node

    @classmethod
    def _names(cls) -> list[str]:
        return _field_names(cls, id(cls.__dataclass_fields__))  # type: ignore[attr-defined, arg-type]

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self._names() if name[0] != "_"}
        shown = (
            f"{name}={_summary(value)}"
            for name, value in values.items()
            if value is not None and value is not False
        )
        return f"{type(self).__name__}({', '.join(shown)})"

"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, dataclass_transform

import jax
import numpy as np


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a dataclass field as structure: it is no leaf, and changing it recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


def is_traced(tree: Any) -> bool:
    """Whether `jit`, `vmap` or `grad` hides the value of any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def with_leaves(tree: Any, changes: Mapping[int, Any]) -> Any:
    """`tree` with the leaves at these positions replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [changes.get(*pair) for pair in enumerate(leaves)])


def _summary(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if value.ndim == 0 and not is_traced(value):
            return f"{value.item():g}" if value.dtype.kind == "f" else str(value.item())
        return f"{value.dtype}{list(value.shape)}"
    if isinstance(value, tuple) and value and all(callable(part) for part in value):
        return f"<{type(value).__name__}>"
    return repr(value)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Frozen:
    """Subclasses become frozen dataclasses and pytrees that print as short summaries.

    `__post_init__` runs when a user builds one, and not when JAX rebuilds one: a decoder's
    gradient has the decoder's type, but its step size may well be negative.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        leaves = [field.name for field in fields if not field.metadata.get("static")]
        fixed = [field.name for field in fields if field.metadata.get("static")]

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return (
                [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves],
                tuple(getattr(node, name) for name in fixed),
            )

        def unflatten(structure: Any, children: Any) -> Any:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + leaves, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        node = object.__new__(type(self))
        vars(node).update({name: getattr(self, name) for name in self._names()} | changes)
        return node

    @classmethod
    def _names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self._names() if name[0] != "_"}
        shown = (f"{name}={_summary(value)}" for name, value in values.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

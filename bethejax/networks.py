"""Let a pytree hold a network, whose activation functions and flags JAX could not trace.

Such leaves move into the tree's structure. JAX also rebuilds trees around stand-ins such as axis
numbers, so a rebuilt tree remembers which places it hides, and does not go by their types again.
"""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath

from bethejax.aliases import PyTree

Hidden = dict[int, frozenset[str]]  # for some children, the paths of their hidden leaves
_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)
_WHOLE = frozenset([""])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constant:
    """A value that is part of a tree's structure."""

    value: Any


def hide(children: list[PyTree], known: Hidden | None, owner: type) -> tuple[int, ...]:
    """Wrap what is no array in `Constant`, in place. Return the positions of those children.

    A part of type `owner` hides its own, and is left alone.
    """
    if known is None:
        known = {
            at: paths for at, child in enumerate(children) if (paths := _code_in(child, owner))
        }
    for at, paths in known.items():

        def wrap(path: KeyPath, leaf: PyTree, paths: frozenset[str] = paths) -> PyTree:
            return Constant(leaf) if jax.tree_util.keystr(path) in paths else leaf

        child = children[at]
        if paths == _WHOLE:
            children[at] = Constant(child)
        else:
            children[at] = jax.tree.map_with_path(
                wrap, child, is_leaf=lambda x: isinstance(x, owner)
            )
    return tuple(known)


def reveal(children: list[PyTree], positions: tuple[int, ...], owner: type) -> Hidden:
    """Undo `hide`, in place. Return what it needs to do the same again."""
    known = {}
    for at in positions:
        if isinstance(children[at], Constant):
            children[at], known[at] = children[at].value, _WHOLE
            continue
        named, structure = jax.tree.flatten_with_path(
            children[at], lambda x: isinstance(x, (Constant, owner))
        )
        known[at] = frozenset(jax.tree_util.keystr(path) for path, x in named if _is_constant(x))
        children[at] = jax.tree.unflatten(
            structure, [x.value if _is_constant(x) else x for _, x in named]
        )
    return known


def _is_constant(value: object) -> bool:
    return isinstance(value, Constant)


def _code_in(value: PyTree, owner: type) -> frozenset[str]:
    if value is None or isinstance(value, (float, int, owner, *_ARRAYS)):
        return frozenset()
    if isinstance(value, str):
        return _WHOLE
    # Equinox takes every leaf that is no array for a setting, numbers too.
    module = getattr(sys.modules.get("equinox"), "Module", ())
    paths = []
    for path, part in jax.tree.leaves_with_path(
        value, lambda part: isinstance(part, (module, owner))
    ):
        for rest, leaf in [] if isinstance(part, owner) else jax.tree.leaves_with_path(part):
            is_setting = isinstance(part, module) or isinstance(leaf, str) or callable(leaf)
            if is_setting and not isinstance(leaf, _ARRAYS):
                paths.append(jax.tree_util.keystr(path + rest))
    return frozenset(paths)

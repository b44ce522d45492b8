"""Frames on several devices: inside a user's `shard_map`, or as arrays sharded over a mesh."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from bethejax.aliases import Operands, PyTree, Shape, Tree


def vary_like(tree: Tree, model: PyTree) -> Tree:
    """Inside `shard_map`, mark `tree` as differing between devices wherever `model` does.

    There a loop's initial value must have the same marks as the values that replace it.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    wanted = frozenset().union(*map(_varying, jax.tree.leaves(model)))

    def mark(leaf: PyTree) -> Array:
        missing = tuple(sorted(wanted - _varying(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def _varying(leaf: PyTree) -> frozenset[Hashable]:
    return jax.typeof(leaf).manual_axis_type.varying


def batch_ranks(tree: PyTree, rank: int = 0) -> list[int]:
    """For `over_frames`: every leaf of `tree` has this many batch axes."""
    return [rank] * len(jax.tree.leaves(tree))


def over_frames(
    function: Callable[..., Tree],
    settings: tuple[Hashable, ...],
    arguments: Operands,
    ranks: Callable[[], Sequence[int]],
) -> Tree:
    """`function(*settings, *arguments)`, with each device of a mesh taking its own frames.

    `ranks` gives the number of batch axes that each leaf starts with. They broadcast, and all
    results start with the shape that they broadcast to.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shardings = list(map(_sharding, leaves))
    if not any(shardings):
        return function(*settings, *arguments)

    shapes = [np.shape(leaf)[:rank] for leaf, rank in zip(leaves, ranks(), strict=True)]
    shape = np.broadcast_shapes(*shapes)
    mesh = next(sharding.mesh for sharding in shardings if sharding)
    given = [
        (None,) * (len(shape) - len(own)) + (*sharding.spec, *[None] * len(own))[: len(own)]
        for sharding, own in zip(shardings, shapes, strict=True)
        if sharding
    ]
    spec = next((spec for spec in given if any(spec)), None) or _even_split(mesh, shape, leaves)
    is_whole = not any(spec) and not any(any(sharding.spec) for sharding in shardings if sharding)
    if is_whole and isinstance(mesh, AbstractMesh):
        with jax.sharding.use_abstract_mesh(mesh):  # replicated, or sharded on an axis of `vmap`
            return function(*settings, *arguments)
    specs = tuple(
        PartitionSpec(
            *(
                None if size == 1 else name
                for size, name in zip(own, spec[::-1][: len(own)][::-1], strict=True)
            )
        )
        for own in shapes
    )
    return _mapped(function, settings, structure, mesh, specs, PartitionSpec(*spec), leaves)


def _sharding(leaf: PyTree) -> NamedSharding | None:
    """Where a leaf lies, if on a mesh that `shard_map` has not taken over."""
    if not isinstance(leaf, jax.Array):
        return None
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding
    if not isinstance(sharding, NamedSharding) or not _free_axes(sharding.mesh):
        return None
    return sharding


def _free_axes(mesh: Mesh | AbstractMesh, *kinds: AxisType) -> list[str]:
    pairs = zip(mesh.axis_names, mesh.axis_types, strict=True)
    return [name for name, kind in pairs if kind in (kinds or (AxisType.Auto, AxisType.Explicit))]


def _even_split(
    mesh: Mesh | AbstractMesh, shape: Shape, leaves: list[Array]
) -> tuple[tuple[str, ...] | None, ...]:
    """Split the first axis over a mesh's automatic axes, whose use `jit` does not let us see."""
    names: list[str] = []
    if shape and shape[0] > 1 and any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        for name in _free_axes(mesh, AxisType.Auto):
            if shape[0] % math.prod(mesh.shape[axis] for axis in [*names, name]) == 0:
                names.append(name)
    return (tuple(names) or None, *[None] * len(shape))[: len(shape)]


@functools.partial(jax.jit, static_argnums=range(6))
def _mapped(
    function: Callable[..., Tree],
    settings: tuple[Hashable, ...],
    structure: Any,
    mesh: Mesh | AbstractMesh,
    specs: tuple[PartitionSpec, ...],
    result_spec: PartitionSpec,
    leaves: list[Array],
) -> Tree:
    if not _free_axes(mesh, AxisType.Auto):
        leaves = jax.sharding.reshard(leaves, [NamedSharding(mesh, spec) for spec in specs])
    # Unchecked, so that the loops in a user's decoder need no marks.
    return jax.shard_map(
        lambda *leaves: function(*settings, *structure.unflatten(leaves)),
        mesh=mesh,
        in_specs=specs,
        out_specs=result_spec,
        axis_names=set(_free_axes(mesh)),
        check_vma=False,
    )(*leaves)

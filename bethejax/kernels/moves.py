"""Array moves for tiles, which keep frames on the last axis so that vector lanes run over them."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.codes.code import Groups

Tree = TypeVar("Tree")
# With fewer values than this, a stage costs more to compile and to call than it saves.
_WORTH_STAGING = 400
_BACKEND = contextvars.ContextVar("backend", default="")


def take(rows: Tree, index: Array) -> Tree:
    """Gather rows of every leaf. `index` ends in an axis of 1, or of one entry for each frame."""

    def gather(values: Array) -> Array:
        if index.shape[-1] == 1:
            return values.at[index[..., 0]].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
        width = values.shape[-1]
        flat = index * width + lax.broadcasted_iota(index.dtype, index.shape, index.ndim - 1)
        return values.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(gather, rows)


def where(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on every leaf, with `condition` lined up on the last axes."""

    def select(a: Array, b: Array) -> Array:
        return jnp.where(lax.broadcast_to_rank(condition, b.ndim), a, b)

    return jax.tree.map(select, chosen, otherwise)


def count_each(flags: Sequence[Array]) -> list[Array]:
    """How many flags are set along the last axis of each array.

    On a CPU a reduction with several results is one fast kernel, and `sum` is three slow ones.
    """
    counts = [flag.astype(jnp.int32) for flag in flags]
    zeros = [jnp.int32(0)] * len(counts)
    return lax.reduce(counts, zeros, lambda a, b: list(map(jnp.add, a, b)), [counts[0].ndim - 1])


def split_edges(edges: Array, groups: Groups) -> list[Array]:
    """Cut [edge, frame] into one [slot, node, frame] for each degree."""
    ends = itertools.accumulate(degree * count for degree, count in groups)
    return [
        edges[end - degree * count : end].reshape(degree, count, edges.shape[-1])
        for end, (degree, count) in zip(ends, groups, strict=True)
    ]


def split_nodes(nodes: Tree, groups: Groups) -> list[Tree]:
    """Cut [node, frame] into one part for each degree."""
    ends = [0, *itertools.accumulate(count for _, count in groups)]
    return [part(nodes, slice(start, end)) for start, end in itertools.pairwise(ends)]


def part(tree: Tree, index: Any) -> Tree:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(parts: Sequence[Tree]) -> Tree:
    """Undo `split_edges` or `split_nodes`."""
    return jax.tree.map(
        lambda *leaves: jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]),
        *parts,
    )


@contextlib.contextmanager
def staged_for(backend: str) -> Iterator[None]:
    """Trace stages as for this back end, so that a program's hash is the same on any machine."""
    token = _BACKEND.set(backend)
    try:
        yield
    finally:
        _BACKEND.reset(token)


def stage(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call `function` with its arguments and its result stored in memory, not fused away.

    XLA repeats a fused producer for each element that reads it. Its CPU back end removes
    `optimization_barrier` before it fuses, but it cannot fuse across a conditional.
    """
    if sum(leaf.size for leaf in jax.tree.leaves(arguments)) < _WORTH_STAGING:
        return function(*arguments)
    if (_BACKEND.get() or jax.default_backend()) != "cpu":
        return lax.optimization_barrier(function(*lax.optimization_barrier(arguments)))
    traced = jax.jit(lambda: function(*arguments))
    shapes = traced.eval_shape()
    return lax.cond(
        lax.optimization_barrier(jnp.array(True)),
        traced,
        lambda: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
    )

"""Array moves for tiles, which keep frames on the last axis so that vector lanes run over them."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.aliases import EitherArray, PyTree, Tree
from bethejax.codes import Groups, Layout
from bethejax.pytree import is_real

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
        width = index.shape[-1]
        values = jnp.broadcast_to(values, (len(values), width))
        flat = index * width + lax.broadcasted_iota(index.dtype, index.shape, index.ndim - 1)
        return values.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(gather, rows)


def take_or(rows: Tree, index: Array, neutral: float) -> Tree:
    """`take`, with `neutral` where the index is -1."""
    taken = take(rows, jnp.maximum(index, 0))
    return jax.tree.map(
        lambda leaf: jnp.where(index < 0, jnp.asarray(neutral, leaf.dtype), leaf), taken
    )


def where(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on every leaf, with `condition` lined up on the last axes."""

    def select(a: Array, b: Array) -> Array:
        return jnp.where(lax.broadcast_to_rank(condition, b.ndim), a, b)

    return jax.tree.map(select, chosen, otherwise)


def skip_unless(is_due: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`change(tree)`, which a CPU skips unless it is due. It must then change nothing anyway."""
    if not is_cpu():  # A test would make the host wait for the accelerator.
        return change(tree)
    start = is_due, tree  # A loop of one trip or none works in place, where `lax.cond` would copy.
    return lax.while_loop(lambda x: x[0], lambda x: (x[0] & False, change(x[1])), start)[1]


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


def split_checks(layout: Layout, edges: Array, neutral: float) -> list[Array]:
    """Cut [edge, frame] into one [slot, check, frame] for each degree, `neutral` in empty slots."""
    if layout.slot_edges is not None:
        edges = take_or(edges, layout.slot_edges, neutral)
    return split_edges(edges, layout.check_groups)


def join_checks(layout: Layout, blocks: Sequence[Tree]) -> Tree:
    """Undo `split_checks`."""
    slots = join(blocks)
    return slots if layout.edge_slots is None else take(slots, layout.edge_slots)


def split_nodes(nodes: Tree, groups: Groups) -> list[Tree]:
    """Cut [node, frame] into one part for each degree."""
    ends = [0, *itertools.accumulate(count for _, count in groups)]
    return [part(nodes, slice(start, end)) for start, end in itertools.pairwise(ends)]


def part(tree: Tree, index: int | slice | EitherArray) -> Tree:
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


def is_cpu() -> bool:
    """Whether the program being traced is for a CPU."""
    return (_BACKEND.get() or jax.default_backend()) == "cpu"


def opaque_one(like: Array) -> Array:
    """An array of ones that XLA cannot recognise as such.

    XLA repeats cheap arithmetic for each operation that reads it, but never a division. So a value
    divided by these ones is computed once, and may still be fused with a single reader.
    """
    like = lax.stop_gradient(like)
    return jnp.where(like == like, 1, like)


@jax.custom_jvp
def once(values: Array) -> Array:
    """`values`, which XLA will compute only once: see `opaque_one`."""
    return values / opaque_one(values)


once.defjvps(lambda change, *_: change)


def vectorised(values: Array) -> Array:
    """`values`, worked out by a loop that a CPU runs on whole vectors.

    LLVM unrolls a very short loop over the lanes into scalar code, which is several times as slow.
    With the division of `once`, a loop over 64 floats is too long for that.
    """
    return once(values) if is_real(values) and values.shape[-1] >= 64 and is_cpu() else values


def _zeros_as(shape: jax.ShapeDtypeStruct) -> Array:
    zeros, kind = jnp.zeros(shape.shape, shape.dtype), shape.manual_axis_type
    return lax.pcast(zeros, tuple(kind.varying), to="varying") if kind and kind.varying else zeros


def stage(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Call `function` with its arguments and its result stored in memory, not fused away.

    XLA repeats a fused producer for each element that reads it. Its CPU back end removes
    `optimization_barrier` before it fuses, but it cannot fuse across a conditional.
    """
    if sum(leaf.size for leaf in jax.tree.leaves(arguments)) < _WORTH_STAGING:
        return function(*arguments)
    return stage_always(function, *arguments)


def stage_always(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """The same as `stage`, also for arguments too small to be worth it."""
    if not is_cpu():
        return lax.optimization_barrier(function(*lax.optimization_barrier(arguments)))
    traced = jax.jit(lambda: function(*arguments))
    shapes = traced.eval_shape()
    return lax.cond(
        lax.optimization_barrier(jnp.array(True)),
        traced,
        lambda: jax.tree.map(_zeros_as, shapes),
    )

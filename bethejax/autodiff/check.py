"""Check a hand-derived gradient against autodiff and against finite differences."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import PyTree, Shape
from bethejax.errors import InputError, whole_number
from bethejax.pytree import is_real, with_leaves


@dataclasses.dataclass(frozen=True)
class LeafCheck:
    """The largest absolute errors in one leaf, and the indices where they occur."""

    path: str
    autodiff_error: float
    autodiff_index: tuple[int, ...]
    difference_error: float
    difference_index: tuple[int, ...]
    passed: bool


@dataclasses.dataclass(frozen=True)
class GradientCheck:
    """What `check_gradient` returns. It prints as a table, and is true if every leaf passed."""

    leaves: tuple[LeafCheck, ...]

    @property
    def passed(self) -> bool:
        """Whether, at this one point, each leaf agrees with autodiff and with differences."""
        return all(leaf.passed for leaf in self.leaves)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return "\n".join(
            f"{'ok   ' if leaf.passed else 'WRONG'} {leaf.path or 'x'}: off autodiff by "
            f"{leaf.autodiff_error:.1e} at {list(leaf.autodiff_index)}, off finite differences by "
            f"{leaf.difference_error:.1e} at {list(leaf.difference_index)}"
            for leaf in self.leaves
        )


def check_gradient(
    function: Callable[[PyTree], Array],
    gradient: Callable[[PyTree], PyTree],
    point: PyTree,
    *,
    tolerance: float = 1e-5,
    max_entries: int = 100,
) -> GradientCheck:
    """Compare `gradient(point)` with the gradient of the scalar `function` at `point`, in float64.

    Args:
        function: a JAX function of one pytree.
        gradient: your derivative of it, which returns a pytree like `point`.
        point: where to check. Integer leaves are held fixed.
        tolerance: the error allowed, relative to the leaf's largest derivative. Rounding error in
            `function` is allowed for on top.
        max_entries: finite differences try at most this many entries of a leaf, evenly spread,
            and the one where autodiff disagrees most. Autodiff checks them all.

    >>> bj.check_gradient(lambda x: jnp.sin(x).sum(), jnp.cos, jnp.arange(3.0)).passed
    True
    """
    max_entries = whole_number("max_entries", max_entries)
    with jax.enable_x64(True):
        named = jax.tree.leaves_with_path(point)
        real = [at for at, (_, leaf) in enumerate(named) if is_real(leaf)]
        if not any(np.size(named[at][1]) for at in real):
            raise InputError("point has no floating-point leaf to differentiate by")
        values = [np.array(named[at][1], np.float64) for at in real]

        def rebuild(values: list[np.ndarray]) -> PyTree:
            return with_leaves(point, dict(zip(real, map(jnp.asarray, values), strict=True)))

        def evaluate(values: list[np.ndarray]) -> Array:
            return function(rebuild(values))

        height = jnp.asarray(evaluate(values))
        if height.shape or height.dtype.kind != "f":
            raise InputError(
                f"function must return a real scalar, not {height.dtype}{height.shape}"
            )
        claimed_tree = gradient(rebuild(values))
        try:
            claimed: list[PyTree] = []
            jax.tree.map(lambda _, leaf: claimed.append(leaf), point, claimed_tree)
        except (TypeError, ValueError) as error:
            raise InputError(f"the gradient must have the structure of point: {error}") from None
        automatic = jax.grad(evaluate)(values)
        epsilon = float(jnp.finfo(height.dtype).eps)
        rounding, step = 10 * epsilon * abs(float(height)), epsilon**0.25

        def difference(leaf: int, index: tuple[int, ...]) -> float:
            """A central difference of fourth order."""
            size = step * max(abs(values[leaf][index]), 1)

            def moved(distance: float) -> float:
                copy = values[leaf].copy()
                copy[index] += distance * size
                return float(evaluate([*values[:leaf], copy, *values[leaf + 1 :]]))

            return (8 * (moved(1) - moved(-1)) - (moved(2) - moved(-2))) / (12 * size)

        leaves = []
        for leaf, at in enumerate(real):
            path, shape = jax.tree_util.keystr(named[at][0]), values[leaf].shape
            theirs, ours = np.asarray(claimed[at], float), np.asarray(automatic[leaf])
            if theirs.shape != shape:
                raise InputError(
                    f"the gradient{path} has shape {theirs.shape}, but point's is {shape}"
                )
            if not ours.size:
                continue
            gaps = np.abs(theirs - ours).ravel()
            spread = np.linspace(0, ours.size - 1, min(max_entries, ours.size)).round().astype(int)
            tried = [_index(flat, shape) for flat in np.union1d(spread, gaps.argmax())]
            misses = np.abs([theirs[index] - difference(leaf, index) for index in tried])
            allowed = max(tolerance, 1e3 * epsilon) * np.abs(ours).max() + rounding
            passed = bool(
                gaps.max() <= allowed and misses.max() <= allowed + rounding / step + step**3
            )
            worst = float(gaps.max()), _index(gaps.argmax(), shape)
            leaves.append(
                LeafCheck(path, *worst, float(misses.max()), tried[misses.argmax()], passed)
            )
    return GradientCheck(tuple(leaves))


def _index(flat: np.integer, shape: Shape) -> tuple[int, ...]:
    return tuple(int(axis) for axis in np.unravel_index(flat, shape))

"""Search a batch for the signs of a cap that is too tight, with the cheapest tests first.

Outside JAX's transformations each test is compiled only once a frame calls for it, so ordinary
input waits for none of them. Inside, they are the branches of conditionals.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import EitherArray, PyTree
from bethejax.cap import signs
from bethejax.codes import Layout
from bethejax.decoders import Needs
from bethejax.kernels import CERTAIN, Graph, devices
from bethejax.machinery import FEW_LLRS, Batch, compiled, if_any, on_host, tiles, wanted_first
from bethejax.machinery.runs import can_use_odds
from bethejax.pytree import is_traced
from bethejax.settings import Number

_LANES = 32


class Look(NamedTuple):
    """What the input alone says of each frame."""

    is_beyond: EitherArray  # The decoder must overrule an LLR that is beyond the cap.
    is_faint: EitherArray  # All LLRs are so small that odds would round them away.
    has_strong: EitherArray  # Some finite LLR may be too large for the checks to overrule.

    def rules_out(self, cap: Needs, uses_odds: bool) -> EitherArray:
        """The frames that take their answer from plain fields, whatever the usual run finds."""
        return (self.is_faint & uses_odds) | (self.is_beyond & cap.adaptive_cap)


def first_look(batch: Batch, cap: Number) -> Look:
    """Apply the tests that need no decoding."""
    llr, degree = batch.llr, _least_degree(batch.code.layout)
    slack = signs.shortfall(batch.code.layout)
    if is_traced((llr, cap)) or llr.size > FEW_LLRS:
        flags = on_host(_count_on_device(llr, cap, slack, degree))
    elif llr.ndim == 1 and signs.FAINT_LLR <= abs(np.asarray(llr)).max() < float(cap) - slack:
        return Look(*[np.zeros(batch.shape, bool)] * 3)
    else:
        flags = _count_on_host(np.asarray(llr), float(cap), slack, degree)
    may_be, *others = ((jnp if is_traced(x) else np).broadcast_to(x, batch.shape) for x in flags)
    return Look(_confirm(_must_overrule, may_be, batch, (cap, False)), *others)


def is_ordinary(llr: np.ndarray, cap: float, layout: Layout) -> bool:
    """Whether `first_look` would find this one frame neither faint nor beyond the cap."""
    largest = (sizes := abs(llr)).max()
    is_within = largest < cap or np.count_nonzero(sizes >= cap) < _least_degree(layout)
    return bool(is_within and largest >= signs.FAINT_LLR)


def _least_degree(layout: Layout) -> int:
    return next(filter(None, layout.check_degrees), 1)


def suspects(batch: Batch, cap: Number, look: Look, is_stuck: EitherArray) -> EitherArray:
    """Which of the stuck frames the cap may have stopped."""
    if not is_traced(is_stuck) and not np.count_nonzero(is_stuck):
        return is_stuck
    is_forced = _confirm(_must_overrule, is_stuck, batch, (cap, True))
    return is_forced | _confirm(_holds_out, is_stuck & look.has_strong & ~is_forced, batch, cap)


def _count(
    llr: PyTree, cap: Number, slack: float, degree: int, count: Callable[..., PyTree]
) -> list[EitherArray]:
    """A `Look` from counts alone, where `is_beyond` only says that enough LLRs reach the cap."""
    sizes = abs(llr)
    is_strong = (sizes >= cap - slack) & (sizes < CERTAIN)
    tests = [sizes >= cap, sizes >= signs.FAINT_LLR, sizes > 0, is_strong]
    beyond, clear, nonzero, strong = count(tests)
    return [beyond >= degree, (clear == 0) & (nonzero > 0), strong > 0]


_count_on_host = functools.partial(_count, count=lambda tests: np.add.reduce(tests, -1))
_count_on_device = jax.jit(functools.partial(_count, count=devices.count_each))


def _confirm(
    test: Callable[..., Array], flags: EitherArray, batch: Batch, settings: PyTree
) -> EitherArray:
    """Keep the flags of the frames that also pass `test`, which is about parity checks."""

    def run() -> EitherArray:
        given = settings, batch.bare()
        return on_host(test(*(lax.stop_gradient(given) if is_traced(given) else given), flags))

    return if_any(flags, run, flags) if batch.code.num_checks else flags & False


@compiled
def _must_overrule(settings: tuple[Array, Array], batch: Batch, is_wanted: Array) -> Array:
    cap, has_failed = settings
    size = jnp.where(has_failed, signs.doubtful_size(cap), cap)
    return for_wanted(lambda graph: signs.must_overrule(graph, size), batch, is_wanted, False)


@compiled
def _holds_out(cap: Array, batch: Batch, is_wanted: Array) -> Array:
    use_odds = can_use_odds(batch.code, batch.llr.dtype, batch.is_soft)
    return for_wanted(lambda graph: signs.holds_out(graph, cap), batch, is_wanted, use_odds)


def for_wanted(
    test: Callable[[Graph], Array], batch: Batch, is_wanted: Array, use_odds: bool
) -> Array:
    """Gather the wanted frames into tiles and test them. The others count as failing the test."""
    lanes, (order, count) = min(_LANES, len(is_wanted)), wanted_first(is_wanted)

    def test_tile(index: Array, passed: Array) -> Array:
        frames = lax.dynamic_slice_in_dim(order, index * lanes, lanes)
        return passed.at[frames].set(test(tiles.one_tile(batch.take(frames), tiles.Form(use_odds))))

    return lax.fori_loop(0, -(-count // lanes), test_tile, is_wanted) & is_wanted

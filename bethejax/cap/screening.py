"""Apply the tests of `caps` to a flat batch, cheapest first.

Outside JAX's transformations each test is compiled only once a frame calls for it, so ordinary
input waits for none of them. Inside, they are the branches of conditionals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.cap import signs
from bethejax.decoders.contract import Decoder
from bethejax.errors import CapWarning, warn
from bethejax.kernels import moves
from bethejax.kernels.graph import Graph
from bethejax.kernels.odds import CERTAIN
from bethejax.machinery import tiles
from bethejax.machinery.batch import Batch, can_use_odds, cap_of, spread, without_layers
from bethejax.pytree import is_traced, replace
from bethejax.sharding import vary_like

Tree = TypeVar("Tree")
_LANES = 32
SMALL = 2**14  # with fewer LLRs than this, NumPy has finished before JAX has started


class Look(NamedTuple):
    """What the input alone says of each frame."""

    is_beyond: Any  # it must overrule an LLR beyond the cap
    is_faint: Any  # odds would round it away
    has_strong: Any  # it has a finite LLR that may be out of reach under the cap


def if_any(flags: Any, then: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`then()` if a flag is set."""
    if isinstance(flags, jax.core.Tracer):
        return lax.cond(flags.any(), then, lambda: vary_like(otherwise, flags))
    return then() if np.count_nonzero(flags) else otherwise


def on_host(tree: Tree) -> Tree:
    """Flags as NumPy arrays if they are concrete: JAX would compile each operation on them."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)


def first_look(batch: Batch, cap: Any) -> Look:
    """The tests that need no decoding. The batch may have any shape; the flags are flat."""
    llr, degree = batch.llr, next(filter(None, batch.code.layout.check_degrees), 1)
    slack = signs.shortfall(batch.code.layout)
    if is_traced((llr, cap)) or llr.size > SMALL:
        flags = on_host(_glance_on_device(llr, cap, slack, degree))
    else:
        flags = _glance_on_host(np.asarray(llr), float(cap), slack, degree)
    if (shape := batch.shape) != llr.shape[:-1]:
        flags = [(jnp if is_traced(x) else np).broadcast_to(x, shape) for x in flags]
    may_be, *others = (flag.reshape(-1) for flag in flags)
    return Look(_confirm(_must_overrule, may_be, batch, cap, False), *others)


def suspects(batch: Batch, cap: Any, look: Look, is_stuck: Any) -> Any:
    """Which of the stuck frames the cap may have stopped."""
    if not is_traced(is_stuck) and not np.count_nonzero(is_stuck):
        return is_stuck
    is_forced = _confirm(_must_overrule, is_stuck, batch, cap, True)
    return is_forced | _confirm(_holds_out, is_stuck & look.has_strong & ~is_forced, batch, cap)


def _confirm(test: Callable[..., Array], flags: Any, batch: Batch, cap: Any, *more: Any) -> Any:
    """Keep the flags of the frames that pass `test`."""

    def run() -> Array:
        # The same compiled tests serve all decoders.
        bare = batch if batch.start is None else batch.flat()  # a start may add batch axes
        bare = replace(bare, code=without_layers(bare.code), start=None, data=None, stamp="")
        if is_traced((bare, cap)):
            bare, size = lax.stop_gradient((bare, jnp.asarray(cap, batch.llr.dtype)))
        else:
            size = np.asarray(cap, batch.llr.dtype)  # type: ignore[assignment]
        return on_host(test(bare, flags, size, *more))

    return if_any(flags, run, flags)


def _glance(
    llr: Any, cap: Any, slack: Any, degree: Any, count: Callable[[list[Any]], Any]
) -> list[Any]:
    """A `Look` from counts alone, in which `is_beyond` is only possible. For NumPy and JAX."""
    sizes = abs(llr)
    is_beyond = sizes >= cap
    tests = [is_beyond, sizes >= signs.FAINT_LLR, sizes > 0]
    beyond, audible, nonzero, strong = count([*tests, (sizes >= cap - slack) & (sizes < CERTAIN)])
    return [beyond >= degree, (audible == 0) & (nonzero > 0), strong > 0]


def _glance_on_host(llr: np.ndarray, cap: float, slack: float, degree: int) -> list[Any]:
    if llr.ndim == 1 and signs.FAINT_LLR <= abs(llr).max() < cap - slack:
        return [np.False_] * 3
    return _glance(llr, cap, slack, degree, lambda tests: np.add.reduce(tests, -1))


@jax.jit
def _glance_on_device(llr: Array, cap: Array, slack: float, degree: int) -> list[Array]:
    return _glance(llr, cap, slack, degree, moves.count_each)


@jax.jit
def _must_overrule(batch: Batch, is_wanted: Array, cap: Array, if_doubtful: bool) -> Array:
    size = jnp.where(if_doubtful, signs.doubtful_size(cap), cap)
    return _for_wanted(lambda graph: signs.must_overrule(graph, size), batch, is_wanted, False)


@jax.jit
def _holds_out(batch: Batch, is_wanted: Array, cap: Array) -> Array:
    use_odds = can_use_odds(batch.code, batch.llr.dtype, batch.check_llr is not None)
    return _for_wanted(lambda graph: signs.holds_out(graph, cap), batch, is_wanted, use_odds)


def _for_wanted(
    test: Callable[[Graph], Array], batch: Batch, is_wanted: Array, use_odds: bool
) -> Array:
    """Gather the wanted frames into tiles and test them. The others fail."""
    if not len(is_wanted):
        return is_wanted
    batch, lanes = batch.flat(), min(_LANES, len(is_wanted))
    order, count = wanted_first(is_wanted)

    def one_tile(index: Array, passed: Array) -> Array:
        frames = lax.dynamic_slice_in_dim(order, index * lanes, lanes)
        rows = tiles.to_rows(batch.take(frames), tiles.Form(odds=use_odds))
        return passed.at[frames].set(test(tiles.frames_last(rows)))

    return lax.fori_loop(0, -(-count // lanes), one_tile, is_wanted) & is_wanted


def wanted_first(is_wanted: Any) -> tuple[Any, Any]:
    """An order of the frames in which the wanted ones come first, and their number."""
    order = (~is_wanted).argsort(stable=True)
    return order.astype(np.int32), is_wanted.sum(dtype=np.int32)


def choose(first: Tree, wide: Tree, is_better: Array, is_taken: Array) -> Tree:
    """The result of the wide cap where it is taken, and a flag where it is better but is not."""
    chosen = tiles.frames_first(moves.where(is_taken, *tiles.frames_last((wide, first))))
    return replace(chosen, is_capped=is_better & ~is_taken)


def enough_cap(batch: Batch) -> Array:
    """The wide cap of each frame."""
    return spread(_enough_cap, (), None, batch)


@jax.jit
def _enough_cap(_: None, batch: Batch) -> Array:
    return signs.wide_cap(tiles.frames_last(tiles.to_rows(batch.flat()))).reshape(batch.shape)


def warn_of_cap(decoder: Decoder, is_capped: Array, enough: Callable[[], Array]) -> None:
    """Warn once for a batch, unless JAX hides its values. `enough` gives a cap for each frame."""
    cap = cap_of(decoder)
    if cap is None or is_traced(is_capped):
        return
    if not (flags := np.asarray(is_capped)).any():
        return
    if not is_traced((cap, sizes := enough())):
        way_out = signs.advice(np.asarray(sizes)[flags].max())
        warn(
            f"max_llr={float(cap.max_llr):g} is too small for {flags.sum()} of {flags.size} "
            f"frames, which are marked in `is_capped`. {way_out}",
            CapWarning,
        )

"""The settings of one call to a driver, and the wrappers that prepare for its loop.

Inside the package a driver is a function of a `Run` and a `Batch`. So each wrapper takes such a
function and returns another, and a driver lists its wrappers below its loop.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from bethejax.aliases import PyTree
from bethejax.codes import Code
from bethejax.decoders import Decoder
from bethejax.kernels import ODDS_LIMIT
from bethejax.machinery.batch import Batch, check_data, check_decoder
from bethejax.machinery.hardware import Tiling, for_decoder
from bethejax.machinery.resting import until_rest
from bethejax.machinery.with_factors import wired
from bethejax.pytree import Frozen, is_traced, replace, static
from bethejax.settings import Number
from bethejax.sharding import batch_ranks, over_frames, vary_like

Driver: TypeAlias = Callable[..., PyTree]


def wrapper(body: Driver) -> Callable[..., Driver]:
    """Turn `body(driver, run, batch)` into a decorator for drivers."""
    return lambda driver, **more: functools.wraps(driver)(functools.partial(body, driver, **more))


class Run(Frozen):
    """How a batch is to be decoded. Each driver's subclass adds its own settings."""

    decoder: Decoder
    tiling: Tiling | None = static()
    use_odds: bool | None = static()  # None if that depends on a cap that JAX traces
    # Whether frames leave the loop one by one. Such a loop can skip frames, and has no gradient.
    stops_early: ClassVar[bool] = False

    @classmethod
    def checked(
        cls, decoder: Decoder, batch: Batch, tiling: Tiling | None, *settings: PyTree
    ) -> tuple[Self, Batch]:
        """Check the decoder against the batch. The batch loses what the decoder does not use."""
        batch = replace(batch, code=check_decoder(decoder, batch.code))
        batch, decoder = batch.for_energy(decoder.energy_in_use()), wired(decoder, batch.code)
        decoder = until_rest(decoder, batch.code) if cls.stops_early else decoder
        if batch.data is not None and (is_traced(batch.llr) or np.asarray(batch.llr).any()):
            check_data(decoder, batch)
        use_odds = odds_suffice(decoder, batch.code, batch.llr.dtype, batch.is_soft)
        return cls(decoder, for_decoder(tiling, decoder), use_odds, *settings), batch


class Attempt(NamedTuple):
    """What a driver's loop returns: the user's result, and how each frame ended.

    `answer` holds the final bits and whether they are a codeword, unless the result says so itself.
    """

    result: PyTree
    is_stuck: Array
    answer: tuple[Array, Array] | None = None

    @property
    def word(self) -> tuple[Array, Array]:
        """The answer, wherever it is held."""
        return self.answer or (self.result.bits == 1, self.result.is_codeword)


@wrapper
def on_each_device(driver: Driver, settings: PyTree, batch: Batch) -> PyTree:
    """Where frames are sharded, let each device run the driver on its own."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # The caller has used `shard_map`.
        batch = replace(vary_like(replace(batch, code=None), (settings, batch)), code=batch.code)
    return over_frames(driver, (), (settings, batch), lambda: batch_ranks(settings) + batch.ranks())


@wrapper
def on_either_arithmetic(driver: Driver, run: Run, batch: Batch) -> PyTree:
    """Where JAX traces the cap, compile the driver on odds and on plain fields, and branch.

    A frame with a cap of its own needs plain fields too.
    """
    if run.use_odds is not None:
        return driver(run, batch)
    fits = cap_of(run.decoder) <= ODDS_LIMIT
    fits = fits if batch.least_cap is None else fits & (batch.least_cap == 0).all()
    return lax.cond(
        fits,
        lambda batch: driver(replace(run, use_odds=True), replace(batch, least_cap=None)),
        lambda batch: driver(replace(run, use_odds=False), batch),
        batch,
    )


def cap_of(decoder: Decoder) -> Number:
    """The decoder's `max_llr`, or infinity if it names none."""
    return np.inf if (cap := decoder.needs().max_llr) is None else cap


def can_use_odds(code: Code, dtype: DTypeLike, is_soft: bool) -> bool:
    return not is_soft and dtype == np.float32 and 1 not in code.layout.check_degrees


def odds_suffice(
    decoder: Decoder, code: Code, dtype: DTypeLike, is_soft: bool = False
) -> bool | None:
    """Whether odds are accurate for this decoder and code. None if JAX traces its cap."""
    odds, _, cap, *_ = decoder.needs()
    if not odds or cap is None or not can_use_odds(code, dtype, is_soft):
        return False
    return None if is_traced(cap) else bool(np.float32(min(float(cap), 1e30)) <= ODDS_LIMIT)

"""Ordered-statistics decoding around any decoder."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.decoders.contract import Decoder, Needs, OnBits
from bethejax.errors import InputError
from bethejax.kernels import Decision, Fields, Graph
from bethejax.pytree import static
from bethejax.settings import Number, number


class Record(NamedTuple):
    inner: Any
    beliefs: Array  # the bits' fields and any soft checks' fields, summed over this window
    best: Array
    cost: Array  # the best word's cost, which is infinite while there is none
    was_stuck: Array  # whether the decoder had no codeword after the last step


class OSD(Decoder[Record], OnBits):
    """Run `decoder`, and rescue the frames that it does not finish.

    After every `window` steps, and after the last, a frame that has no codeword yet is re-encoded
    from the fields summed over those steps. The result is the likeliest codeword seen, the
    decoder's own included. Its LLRs have the decoder's sizes and that codeword's signs.
    If the decoder's energy has a potential, that is evaluated on every candidate, which is slow.

    Args:
        decoder: any decoder.
        order: 0, 1 or 2: how many of the reliable bits may be flipped.
        window: steps between attempts.
        dither: before each attempt, add Gaussian noise of this size to the window's mean LLRs.
            A decoder that has come to rest then still yields new candidates. The noise depends
            only on the step, and follows each bit's sign, so it favours no codeword.
            Sharded frames get other draws.
        always: search even where the decoder finds a codeword, which on a short code may be far
            from the likeliest: once from the channel's LLRs, and once around that codeword.
        suspects: flip pairs among so many of the least reliable independent bits only, and
            eliminate few columns beyond them. On a wide matrix that is many times faster.
        clusters: on a large error model, eliminate only so many bits: the doubtful ones around the
            unmet checks. Where those hold no answer, four times as many are tried, and so on. It
            takes effect with over twice as many checks. A syndrome on a matrix that is too large to
            eliminate gets this in any case.

    >>> bj.OSD(bj.BP(), order=2, window=10).window
    10
    """

    decoder: Decoder
    order: int = static(default=2, least=0, most=2)
    window: int = static(default=20, least=1)
    dither: Number | None = number(None, least=0)
    always: bool = static(default=False)
    suspects: int | None = static(default=None, least=1)
    clusters: int | None = static(default=None, least=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.decoder, Decoder):
            raise InputError(f"OSD wraps a decoder such as BP(), not {self.decoder!r}")
        energy = self.energy_in_use()
        if self.clusters and (energy.potential is not None or energy.factors is not None):
            raise InputError(
                "clusters follow the parity checks alone: leave them out for this energy"
            )

    def init(self, graph: Graph) -> Record:
        return _blank(graph, self.decoder.init(graph))

    def step(self, graph: Graph, state: Record, index: Array) -> Record:
        inner = self.decoder.step(graph, state.inner, index)
        if graph.max_steps is None:
            return state._replace(inner=inner)
        now = lax.stop_gradient(jnp.concatenate(readings(self, graph, inner)))
        state = state._replace(inner=inner, beliefs=state.beliefs + now)
        return searched(self, graph, state, ~self.decoder.decide(graph, inner).is_codeword, index)

    def decide(self, graph: Graph, state: Record) -> Decision:
        return with_best(self, graph, state, self.decoder.decide(graph, state.inner))

    def fields(self, graph: Graph, state: Record) -> Fields:
        return self.decoder.fields(graph, state.inner)

    def resume(self, graph: Graph, fields: Fields[Array]) -> Record:
        return _blank(graph, self.decoder.resume(graph, fields))

    def needs(self) -> Needs:
        return self.decoder.needs()

    def at_rest(self, graph: Graph, state: Record, index: Array) -> Record:
        return lax.stop_gradient(state)._replace(
            inner=self.decoder.at_rest(graph, state.inner, index)
        )


def readings(osd: OSD, graph: Graph, inner: Any) -> list[Array]:
    """What a step adds to the beliefs: the fields of the bits, and of any soft checks."""
    h, edge = osd.decoder.fields(graph, inner)
    if not graph.is_soft:
        return [graph.plain(h)]
    return [graph.plain(h), osd.energy_in_use().tempered(graph).check_beliefs(edge)]


def searches_due(
    osd: OSD, max_steps: Any, was_stuck: Array, is_stuck: Array, index: Array
) -> tuple[Array, Array]:
    """After this step, which frames search from their beliefs, and which from the channel."""
    is_due = (_ends_window(osd, max_steps, index) & is_stuck) | (osd.always & was_stuck & ~is_stuck)
    return (index >= 0) & is_due, osd.always & (index == 0) & was_stuck


def _ends_window(osd: OSD, max_steps: Any, index: Array) -> Array:
    return ((index + 1) % osd.window == 0) | (index + 1 == max_steps)


def searched(osd: OSD, graph: Graph, state: Record, is_stuck: Array, index: Array) -> Record:
    """The record after the searches that are due."""
    wanted, from_channel = searches_due(osd, graph.max_steps, state.was_stuck, is_stuck, index)
    found = state.best, lax.stop_gradient(state.cost)
    found = _search(osd, graph, found, wanted, lambda: _shaken(osd, state.beliefs, index))
    if osd.always:
        found = _search(osd, graph, found, from_channel, graph.all_priors)
    beliefs = jnp.where(_ends_window(osd, graph.max_steps, index)[None], 0, state.beliefs)
    return Record(state.inner, beliefs, *found, is_stuck)


def _search(
    osd: OSD, graph: Graph, found: tuple[Array, Array], wanted: Array, start: Callable[[], Array]
) -> tuple[Array, Array]:
    """The better of the word found so far and one near `start()`, with its cost."""

    def search() -> tuple[Array, Array]:
        given = start(), wanted, osd.order, osd.suspects
        if osd.clusters is None:
            word, cost = osd.energy_in_use().reencode(graph, *given)
        else:
            word, cost = graph.reencode_clusters(*given, osd.clusters)
        return jnp.where((cost < found[1])[None], word, found[0]), jnp.minimum(cost, found[1])

    return lax.cond(wanted.any(), search, lambda: found)


def _shaken(osd: OSD, beliefs: Array, index: Array) -> Array:
    if osd.dither is None:
        return beliefs

    # JAX 0.10 cannot compile Philox in a program that spans several devices.
    kind = "threefry2x32" if jax.sharding.get_abstract_mesh().size > 1 else "philox4x32"

    def draw(index: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0, impl=kind), index)
        return jax.random.normal(key, beliefs.shape[:1], beliefs.dtype)

    noise = jax.vmap(draw, out_axes=1)(index)
    return beliefs + jnp.sign(beliefs) * noise * osd.dither * osd.window / 2


def with_best(osd: OSD, graph: Graph, state: Record, inner: Decision) -> Decision:
    """The inner decoder's decision, unless the searches have found a likelier word."""
    bits, field, is_codeword, is_done = inner
    cost = osd.energy_in_use().cost(graph, bits)
    is_better = state.cost < jnp.where(is_codeword, cost, jnp.inf)
    size = jnp.maximum(jnp.abs(field), jnp.finfo(field.dtype).tiny)
    return Decision(
        jnp.where(is_better[None], state.best, bits),
        jnp.where(is_better[None], jnp.where(state.best, -size, size), field),
        is_codeword | (state.cost < jnp.inf),
        is_done,
    )


def _blank(graph: Graph, inner: Any) -> Record:
    zeros = jnp.zeros_like(graph.theta)
    return Record(
        inner, jnp.zeros_like(graph.all_priors()), zeros > 0, zeros[0] + jnp.inf, zeros[0] == 0
    )

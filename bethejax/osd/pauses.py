"""A kernel steps OSD's inner decoder, and each frame leaves it whenever a search is due.

The frames that are not done after it enter the kernel again, with their state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import State
from bethejax.engines.decoding import Decoded, Decoding
from bethejax.engines.loops.contract import Kernels, Look, Loop
from bethejax.engines.loops.decode import WITH_PAUSES, begun, decided
from bethejax.kernels import Decision, Graph, moves
from bethejax.machinery import Batch, states, tiles, wanted_first
from bethejax.machinery.batch import flatten
from bethejax.osd import decoder as osd
from bethejax.osd.natively import InNativeLoop
from bethejax.pytree import replace
from bethejax.sharding import vary_like

# The states of so many frames are held at once, or of more if they have few edges in all.
_LEAST_FRAMES, _EDGES_AT_ONCE = 128, 2**21
_LANES = 8  # of a tile of searches


class _Paused(NamedTuple):
    inner: State
    beliefs: list[Array]  # of the bits, and of any soft checks
    was_stuck: Array  # when the frame entered. With `always`, any change makes it leave.
    result: Decoded  # the inner decoder's
    is_done: Array


class _Best(NamedTuple):
    bits: Array  # in the graph's order
    cost: Array


_Outcome = tuple[Decoded, Array, _Best]  # The second says which frames are done.


def decode_flat(kernels: Kernels, run: Decoding, batch: Batch) -> tuple[Decoded, Array]:
    """The results, and whether any frame may be invalid."""
    count = len(batch.llr)
    parts = -(-count // max(_LEAST_FRAMES, _EDGES_AT_ONCE // batch.num_edges))
    rows = np.arange(parts * -(-count // parts), dtype=np.int32).reshape(parts, -1)
    is_wanted = jnp.ones(count, bool) if batch.is_wanted is None else batch.is_wanted

    def one_part(rows: Array) -> Decoded:
        own = batch.take(jnp.minimum(rows, count - 1))
        return _decode_part(
            kernels, run, own, is_wanted.at[rows].get(mode="fill", fill_value=False)
        )

    result = moves.part(flatten(lax.map(one_part, rows), rows.shape), slice(count))
    return result, batch.may_be_invalid(result.llr)


def _decode_part(kernels: Kernels, run: Any, batch: Batch, is_wanted: Array) -> Decoded:
    def turn(carry: tuple[_Paused, _Best]) -> tuple[_Paused, _Best]:
        paused, best = carry
        is_open = ~paused.is_done
        paused = kernels.run(_following(run), replace(batch, is_wanted=is_open), 1, paused)[0]
        is_stuck, index = ~paused.result.is_codeword, paused.result.steps - 1
        is_due = osd.searches_due(run.decoder, run.max_steps, paused.was_stuck, is_stuck, index)
        is_due = is_due[0] | is_due[1] | (paused.is_done & (best.cost < np.inf))
        result, is_done, best = _searched(run, batch, paused, best, is_open & is_due)
        return paused._replace(result=result, is_done=is_done, was_stuck=is_stuck), best

    shapes = jax.eval_shape(_blank, run, batch)
    blank, best = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    start = (
        blank._replace(was_stuck=~blank.was_stuck, is_done=~is_wanted),
        best._replace(cost=best.cost + np.inf),
    )
    return lax.while_loop(lambda x: ~x[0].is_done.all(), turn, vary_like(start, batch))[0].result


def _blank(run: Any, batch: Batch) -> tuple[_Paused, _Best]:
    """Arrays of the right shapes."""
    graph = tiles.one_tile(batch, tiles.form_for(run.decoder, run.use_odds))
    graph, inner = replace(graph, max_steps=run.max_steps), run.decoder.decoder
    state = begun(inner, graph)
    is_done, result, _ = decided(inner, graph, state, jnp.zeros(len(batch.llr), np.int32))
    paused = _Paused(state, osd.readings(run.decoder, graph, state), is_done, result, is_done)
    return tiles.frames_first((paused, _Best(graph.theta > 0, graph.theta[0])))


def _following(run: Any) -> Loop:
    own, inner = run.decoder, run.decoder.decoder

    def begin(graph: Graph, given: _Paused) -> _Paused:
        is_new = given.result.steps == 0
        return given._replace(inner=moves.where(is_new, begun(inner, graph), given.inner))

    def step(graph: Graph, old: _Paused, _: Array) -> _Paused:
        index = old.result.steps
        state = states.step(inner, graph, old.inner, index)
        pairs = zip(old.beliefs, osd.readings(own, graph, state), strict=True)
        beliefs = [jnp.where((index % own.window == 0)[None], 0, x) + y for x, y in pairs]
        return old._replace(
            inner=state, beliefs=beliefs, result=replace(old.result, steps=index + 1)
        )

    def look(graph: Graph, state: _Paused, _: Array) -> Look:
        is_done, result, _ = decided(inner, graph, state.inner, state.result.steps)
        if own.tolerance is not None:
            is_done = result.steps >= graph.max_steps
        is_stuck = ~result.is_codeword
        is_due = osd.searches_due(own, graph.max_steps, state.was_stuck, is_stuck, result.steps - 1)
        leaves = is_done | is_due[0] | is_due[1] | (own.always & (is_stuck != state.was_stuck))
        return Look(leaves, state._replace(result=result, is_done=is_done))

    return Loop(begin, step, look, run.use_odds, jnp.asarray(run.max_steps))


def _searched(run: Any, batch: Batch, paused: _Paused, best: _Best, is_wanted: Array) -> _Outcome:
    """Gather the wanted frames into tiles, search, and let the best word into each result."""
    lanes, (order, count) = min(_LANES, len(is_wanted)), wanted_first(is_wanted)
    order = jnp.pad(order, (0, -len(order) % lanes))

    def one_tile(number: Array, carry: _Outcome) -> _Outcome:
        rows = lax.dynamic_slice_in_dim(order, number * lanes, lanes)
        is_real = number * lanes + np.arange(lanes, dtype=np.int32) < count
        own, (result, is_done, best) = batch.take(rows), moves.part(carry, rows)
        layout, index = own.code.layout, jnp.where(is_real, result.steps - 1, -1)
        graph = InNativeLoop.of(replace(tiles.one_tile(own), max_steps=run.max_steps))
        orders = layout.bit_order, layout.check_order
        beliefs = [tiles.sort(x[rows], y).T for x, y in zip(paused.beliefs, orders, strict=False)]
        record = osd.Record(
            None, jnp.concatenate(beliefs), best.bits.T, best.cost, paused.was_stuck[rows]
        )
        bits, field = (
            tiles.sort(x, layout.bit_order).T for x in (result.bits == 1, result.llr / 2)
        )
        decision = Decision(bits, field, result.is_codeword, is_done)
        record = osd.searched(run.decoder, graph, record, decision, index)

        bits, field, is_codeword, may_stop = osd.with_best(run.decoder, graph, record, decision)
        bits, llr = (tiles.unsort(x.T, layout.bit_order) for x in (bits.astype(np.int8), 2 * field))
        result = Decoded(bits, llr, is_codeword, result.steps)
        new = result, is_done | may_stop, _Best(record.best.T, record.cost)
        rows = jnp.where(is_real, rows, len(is_wanted))
        return jax.tree.map(lambda x, y: x.at[rows].set(y, mode="drop"), carry, new)

    return lax.fori_loop(0, -(-count // lanes), one_tile, (paused.result, paused.is_done, best))


WITH_PAUSES[osd.OSD] = decode_flat

"""Ordered-statistics decoding around any decoder."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.codes import gf2
from bethejax.codes.code import Code, edge_checks
from bethejax.decoders.contract import Decoder, Number, State, check_numbers
from bethejax.errors import InputError, whole_number
from bethejax.kernels.graph import Fields, Graph
from bethejax.kernels.odds import as_field
from bethejax.kernels.reencoding import discrepancy, search
from bethejax.pytree import static


class Record(NamedTuple):
    """With soft checks, words and beliefs have a further entry for each check's parity."""

    inner: State
    beliefs: Array  # summed over this window
    best: Array
    cost: Array  # of the best word; infinite while there is none
    was_stuck: Array | None  # after the last step; kept only for `always`


class OSD(Decoder):
    """Run `decoder`, and rescue the frames that it does not finish.

    After every `window` steps, and after the last, a frame that has no codeword yet is re-encoded
    from the fields summed over those steps. The result is the likeliest codeword seen, the
    decoder's own included. Its LLRs have the decoder's sizes and that codeword's signs.

    Args:
        decoder: any decoder.
        order: 0, 1 or 2: how many of the reliable bits may be flipped.
        window: steps between attempts.
        dither: before each attempt, add Gaussian noise of this size to the window's mean LLRs.
            A decoder that has come to rest then still yields new candidates. The noise depends
            only on the step, and follows each bit's sign, so it favours no codeword.
        always: search even where the decoder finds a codeword, which on a short code may be far
            from the likeliest: once from the channel's LLRs, and once around that codeword.

    >>> bj.OSD(bj.BP(), order=2, window=10).window
    10
    """

    decoder: Decoder
    order: int = static(default=2)
    window: int = static(default=20)
    dither: Number | None = None
    always: bool = static(default=False)

    def __post_init__(self) -> None:
        if not isinstance(self.decoder, Decoder):
            raise InputError(f"OSD wraps a decoder such as BP(), not {self.decoder!r}")
        object.__setattr__(self, "order", whole_number("order", self.order, least=0, most=2))
        object.__setattr__(self, "window", whole_number("window", self.window))
        check_numbers(self, dither=0)

    def init(self, graph: Graph) -> Record:
        nothing = jnp.zeros_like(_priors(graph))
        was_stuck = nothing[0] == 0 if self.always else None
        return Record(
            self.decoder.init(graph), nothing, nothing > 0, nothing[0] + jnp.inf, was_stuck
        )

    def step(self, graph: Graph, state: Record, index: Array) -> Record:
        inner = self.decoder.step(graph, state.inner, index)
        fields = self.decoder.fields(graph, inner)
        beliefs = state.beliefs + lax.stop_gradient(_beliefs(graph, fields))
        is_due = (index >= 0) & (((index + 1) % self.window == 0) | (index + 1 == graph._max_steps))
        is_stuck = graph._unsatisfied(self.decoder._bits(graph, inner), fields.edge).any(0)
        graph = lax.stop_gradient(graph)

        # The searches to make: a row of lanes on the beliefs, and perhaps one on the channel.
        waiting = is_due & is_stuck
        if state.was_stuck is not None:
            waiting |= (index >= 0) & state.was_stuck & ~is_stuck
            waiting = jnp.concatenate([waiting, jnp.broadcast_to(index == 0, waiting.shape)])

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            waiting, best, costs = carry
            row, lane = jnp.divmod(turn := jnp.argmax(waiting), len(costs))
            own = self._shaken(beliefs, index, lane)
            if self.always:
                own = jnp.where(row == 0, own, _priors(graph)[:, lane])
            word, cost = self._search(graph, own, lane)
            best = best.at[:, lane].set(jnp.where(cost < costs[lane], word, best[:, lane]))
            return waiting.at[turn].set(False), best, costs.at[lane].min(cost)

        start = (waiting, state.best, lax.stop_gradient(state.cost))
        _, best, cost = lax.while_loop(lambda carry: carry[0].any(), attempt, start)
        return Record(
            inner,
            jnp.where(is_due[None], 0, beliefs),
            best,
            cost,
            is_stuck if self.always else None,
        )

    def fields(self, graph: Graph, state: Record) -> Fields:
        return self.decoder.fields(graph, state.inner)

    def _shaken(self, beliefs: Array, index: Array, lane: Array) -> Array:
        """One lane's beliefs, with the dither."""
        own = beliefs[:, lane]
        if self.dither is None:
            return own
        key = jax.random.fold_in(jax.random.key(0, impl="philox4x32"), index[lane % len(index)])
        noise = jax.random.normal(key, own.shape, own.dtype)
        return own + jnp.sign(own) * noise * lax.stop_gradient(self.dither) * self.window / 2

    def _search(self, graph: Graph, beliefs: Array, lane: Array) -> tuple[Array, Array]:
        """One lane's candidate and its cost."""
        wiring = graph._wiring
        checks = jnp.asarray(edge_checks(wiring.check_groups))
        bits = wiring.edge_bits[:, jnp.minimum(lane, wiring.edge_bits.shape[1] - 1)]
        each = jnp.arange(sum(count for _, count in wiring.check_groups), dtype=jnp.int32)
        syndrome = jnp.zeros(len(each), bool)
        if graph._is_soft:
            checks, bits = jnp.append(checks, each), jnp.append(bits, len(graph.theta) + each)
        elif graph._parity is not None:
            syndrome = graph._parity[:, lane] < 0
        priors = _priors(graph)[:, lane]
        word, is_solved = search(self.order, checks, bits, syndrome, beliefs, priors)
        return word, jnp.where(is_solved, discrepancy(priors, word), jnp.inf)

    def _answer(
        self, graph: Graph, state: Record, is_codeword: Array
    ) -> tuple[Array, Array, Array]:
        bits, field, is_codeword = self.decoder._answer(graph, state.inner, is_codeword)
        word = bits
        if graph._is_soft:
            word = jnp.concatenate([bits, graph._odd_checks(bits)])
        is_better = state.cost < jnp.where(is_codeword, discrepancy(_priors(graph), word), jnp.inf)
        best = state.best[: len(bits)]
        size = jnp.maximum(jnp.abs(field), jnp.finfo(field.dtype).tiny)
        return (
            jnp.where(is_better[None], best, bits),
            jnp.where(is_better[None], jnp.where(best, -size, size), field),
            is_codeword | is_better,
        )

    def _bits(self, graph: Graph, state: Record) -> Array:
        return self.decoder._bits(graph, state.inner)

    def _core(self) -> Decoder:
        return self.decoder._core()

    def _check(self, code: Code, is_soft: bool) -> None:
        gf2.check_dense_size("OSD", code.num_checks, code.num_bits)
        self.decoder._check(code, is_soft)


def _priors(graph: Graph) -> Array:
    """A soft check is a hard one with one more bit, whose channel field is the check's."""
    if not graph._is_soft:
        return graph.theta
    return jnp.concatenate(jax.tree.leaves((graph.theta, graph._parity)))


def _beliefs(graph: Graph, fields: Fields) -> Array:
    if not graph._is_soft:
        return as_field(fields.bit)
    return jnp.concatenate([fields.bit, graph._parity_beliefs(fields.edge)])

"""The Bowman-Levin decoder of Inoue, Komiya and Kabashima."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from bethejax.bethe.energy import lagrangian
from bethejax.bethe.spins import fisher
from bethejax.codes.code import Code
from bethejax.decoders import optimizers
from bethejax.decoders.contract import Cap, Decoder, Number, at_step, cap_of, check_numbers
from bethejax.errors import warn, whole_number
from bethejax.kernels.graph import Fields, Graph, distance
from bethejax.kernels.odds import Field, clip
from bethejax.pytree import static


class Descent(NamedTuple):
    fields: Fields
    optimizer: Any


class BL(Decoder):
    """Natural-gradient descent on G over the bit fields, with the edge fields as slaves.

    inner, all edges at once:  h_μl ← h_l - u_μl
    outer:                     h ← h - k Fisher⁻¹ ∂G/∂h,  Fisher = diag(sech² h)

    Args:
        step_size: k, as a scalar, an array of shape (steps,) or an Optax schedule.
        inner_steps: inner rounds in each outer step.
        max_llr: cap on twice the size of h_l and h_μl. The error rate depends on it.
        optimizer: an Optax optimiser that turns the natural gradient into the outer step, in
            place of `step_size`. Each frame has its own optimiser state.
        adaptive_cap: whether a frame that shows the cap to be too tight gets a wider one. By
            default it does if `max_llr` has its default value.

    >>> bj.BL()
    BL(step_size=0.3, inner_steps=6, max_llr=12.0)
    """

    step_size: Number = 0.3
    inner_steps: int = static(default=6)
    max_llr: Number = 12.0
    optimizer: optax.GradientTransformation | None = static(default=None)
    adaptive_cap: bool | None = static(default=None)

    def __post_init__(self) -> None:
        step_size, optimizer = optimizers.sort_out(self.step_size, self.optimizer)
        inner_steps = whole_number("inner_steps", self.inner_steps)
        vars(self).update(step_size=step_size, optimizer=optimizer, inner_steps=inner_steps)
        check_numbers(self, max_llr=0, **({"step_size": 1} if optimizer is None else {}))

    def init(self, graph: Graph) -> Descent:
        cap = graph._cap(self.max_llr)
        h = clip(graph.theta, cap)
        edge = graph.to_edges(clip(graph._bit_form(graph._prior), cap))
        return Descent(Fields(h, edge), optimizers.init(self.optimizer, h))

    def step(self, graph: Graph, state: Descent, index: Array) -> Descent:
        (h, edge), memory = state
        cap = graph._cap(self.max_llr)
        h_at_edges = graph.to_edges(graph._bit_form(h))

        def inner(edge: Field, _: None) -> tuple[Field, None]:
            return clip(h_at_edges - graph.check_fields(edge), cap), None

        # The edge fields carry over from the last outer step: restarted, few frames decode.
        edge, _ = lax.scan(inner, edge, length=self.inner_steps, unroll=2)

        gradient = jax.grad(lambda h: lagrangian(graph, Fields(h, edge)).sum())(h)
        natural = gradient / fisher(h)

        if self.optimizer is None:
            change = -at_step(self.step_size, graph, index) * natural
        else:
            value = lagrangian(graph, Fields(h, edge))
            change, memory = optimizers.update(self.optimizer, natural, memory, h, value)
        return Descent(Fields(clip(h + change, cap), edge), memory)

    def fields(self, graph: Graph, state: Descent) -> Fields:
        return state.fields

    def _settled_step(self, graph: Graph, state: Descent, index: Array) -> Descent:
        # An optimiser's memory and its decaying rate have no bearing on where G is stationary.
        plain = self if self.optimizer is None else self._with(optimizer=None, step_size=0.1)
        new = plain.step(graph, state, index)
        return new._replace(optimizer=lax.stop_gradient(new.optimizer))

    def _is_stationary(self, graph: Graph, state: Descent, tolerance: Array) -> Array:
        # A tiny step size stalls anywhere, and an even number of rounds hides an inner 2-cycle.
        probe = self._with(optimizer=None, step_size=0.1, inner_steps=1)
        new = probe.step(graph, state, jnp.zeros(1, jnp.int32))
        return distance(state.fields, new.fields) <= 100 * tolerance

    def _cap(self) -> Cap:
        return cap_of(self, 12.0)

    def _odds_cap(self) -> Number:
        return self.max_llr

    def _check(self, code: Code, is_soft: bool) -> None:
        if not is_soft and (count := dict(code._check_groups).get(2)):
            warn(
                f"BL does not converge on hard checks of degree 2, and this code has {count}: its "
                "inner problem has no solution unless both bits have the same mean. "
                "Use BP or CCCP, or merge the tied bits."
            )

"""What every decoder provides. docs/own_decoder.md is the guide."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
from jax import Array

from bethejax.bethe import Energy, check_energy
from bethejax.errors import InputError
from bethejax.kernels import Decision, Fields, Graph
from bethejax.pytree import Model, field_names
from bethejax.settings import Number, check_settings

State = TypeVar("State")
_BETHE = Energy()


class Needs(NamedTuple):
    """What a decoder asks of the `Graph` and of the driver.

    Attributes:
        odds: the rule can run on odds, which drivers then use where they are accurate. That takes
            a `max_llr`.
        layers: it calls `Graph.sweep_layers`.
        max_llr: the cap that it passes to `Graph.clip`. Drivers then watch for frames that it
            would decide.
        adaptive_cap: such frames get a wider cap, and not a warning.
        lanes: frames that step together on a CPU, if its values are narrower than floats.
    """

    odds: bool = False
    layers: bool = False
    max_llr: Number | None = None
    adaptive_cap: bool | Array = False
    lanes: int | None = None


class Decoder(Model, Generic[State]):
    """Subclass this, write `step`, and the decoder runs in every driver.

    Annotated attributes become dataclass fields. Their numbers and arrays are pytree leaves, also
    inside a network; mark the others with `static`. The state is any pytree whose arrays have the
    frames on their last axis. All other methods have defaults that suit a state of `Fields`.
    """

    def __post_init__(self) -> None:
        check_settings(self)
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if field.type == "Energy | None":
                check_energy(getattr(self, field.name))

    def init(self, graph: Graph) -> State:
        """The state before the first step. By default h_l = h_μl = θ_l."""
        max_llr, edge = self.needs().max_llr, graph.fast(graph.prior)
        edge = edge if max_llr is None else graph.clip(edge, max_llr)
        return cast(State, Fields(graph.prior, graph.to_edges(edge)))

    def step(self, graph: Graph, state: State, index: Array) -> State:
        """One outer step. `index` counts from 0, and has one entry or one for each frame."""
        raise NotImplementedError(f"{type(self).__name__} must define step(graph, state, index)")

    def fields(self, graph: Graph, state: State) -> Fields:
        """The fields that a state stands for. By default the state is its own `Fields`."""
        return cast(Fields, state)

    def resume(self, graph: Graph, fields: Fields[Array]) -> State:
        """The state that stands for these plain fields, for `start=`."""
        if not isinstance(self.init(graph), Fields):
            raise InputError(
                f"{type(self).__name__} has a state of its own, so start= needs it to define "
                "resume(graph, fields)"
            )
        return cast(State, fields)

    def needs(self) -> Needs:
        """By default plain fields, and layers if a decoder within this one needs them."""
        return Needs(layers=any(x.needs().layers for x in parts_of(self, Decoder)))

    def energy_in_use(self) -> Energy:
        """What traces, ln Z, OSD and the count of ML errors go by.

        By default the first `Energy` among the fields, that of a decoder within, or Bethe's.
        """
        within = (x.energy_in_use() for x in parts_of(self, Decoder))
        return next(itertools.chain(parts_of(self, Energy), within), _BETHE)

    def decide(self, graph: Graph, state: State) -> Decision:
        """The answer so far, and whether to stop. By default the signs, at the first codeword."""
        return self.energy_in_use().tempered(graph).decide(self.fields(graph, state))

    def at_rest(self, graph: Graph, state: State, index: Array) -> State:
        """A step with the same fixed points, but one that cannot stall, cycle or remember.

        `fixed_point` confirms its result with it, and differentiates it. By default `step`.
        """
        return self.step(graph, state, index)


def parts_of(decoder: Decoder, kind: type) -> list[Any]:
    """The decoders or energies among its fields."""
    # Each call to a driver comes here several times, so we pass over the plain settings at once.
    fields = [getattr(decoder, name) for name in field_names(decoder)]
    fields = [x for x in fields if x is not None and not isinstance(x, (str, int, float))]
    parts = fields and jax.tree.leaves(fields, lambda part: isinstance(part, (Decoder, Energy)))
    return [part for part in parts if isinstance(part, kind)]

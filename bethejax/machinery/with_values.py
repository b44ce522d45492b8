"""Wrap a decoder on variables with many values, so that the drivers need not know of them.

The drivers make a `Graph` of a code without checks. The wrappers turn it into rows on the way in.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from bethejax.aliases import State
from bethejax.bethe import Energy
from bethejax.decoders import Decoder, IntegerMinSum, Needs, Relay
from bethejax.decoders.contract import parts_of
from bethejax.errors import InputError
from bethejax.kernels import Decision, Fields, Graph, as_field
from bethejax.values import Structure, ValueGraph, rows

# On a CPU a tile should have about so many rows, to stay in the cache, and may have so many.
_USUAL_ROWS, _MOST_ROWS = 75_000, 2**22

# The decoders whose rules mean nothing here. Those of other folders add themselves.
ONLY_ON_BITS: list[type] = [IntegerMinSum, Relay]


class ValueEnergy(Energy):
    """What the drivers ask of an energy."""

    energy: Energy
    structure: Structure

    def __post_init__(self) -> None:
        """The parts have been checked."""

    def tempered(self, graph: Graph) -> ValueGraph:
        return self.structure.extended(graph)

    def lagrangian(self, graph: Graph, fields: Fields) -> Array:
        return self.energy.lagrangian(self.tempered(graph), fields)

    def free_energy(self, graph: Graph, fields: Fields) -> Array:
        return self.energy.free_energy(self.tempered(graph), fields)

    def cost(self, graph: Graph, bits: Array) -> Array:
        """A model's states all cost the same here, so that it keeps the answer of a warm start."""
        return graph.cost(bits) * self.structure.is_code

    def theta(self, graph: Graph, h: Array) -> Array:
        """Only the guard on the cap asks. For each variable, how far its fields may lie apart."""
        graph = self.tempered(graph)
        own = graph.by_value(self.energy.theta(graph, jnp.zeros_like(graph.theta)))
        own = -rows.smallest(jnp.where(rows.is_never(own), 0, own - rows.largest(own)))[0]
        blocks = graph.by_family(graph.zero_edges())
        spreads = graph.joined([jnp.broadcast_to(x.spreads(), y.shape) for x, y in blocks])
        return own + graph.by_value(graph.sum_at_bits(spreads))[0].astype(own.dtype) / 2


class OnValues(Decoder[State]):
    decoder: Decoder
    structure: Structure

    def whole(self, graph: Graph) -> ValueGraph:
        return self.structure.extended(graph, self.decoder.needs().max_llr)

    def init(self, graph: Graph) -> State:
        return self.decoder.init(self.whole(graph))

    def step(self, graph: Graph, state: State, index: Array) -> State:
        return self.decoder.step(self.whole(graph), state, index)

    def at_rest(self, graph: Graph, state: State, index: Array) -> State:
        return self.decoder.at_rest(self.whole(graph), state, index)

    def fields(self, graph: Graph, state: State) -> Fields:
        own = self.decoder.fields(self.whole(graph), state)
        return Fields(*(self.structure.shown(as_field(x)) for x in own))

    def resume(self, graph: Graph, fields: Fields[Array]) -> State:
        graph = self.whole(graph)
        return self.decoder.resume(graph, graph.masked(fields))

    def decide(self, graph: Graph, state: State) -> Decision:
        graph = self.whole(graph)
        return self.structure.decision(graph, self.decoder.decide(graph, state))

    def needs(self) -> Needs:
        count = max(self.structure.num_edges, 1)
        # With a power of two, the rows of a transform would compete for the same places there.
        lanes = min(6 * min(max(_USUAL_ROWS // (6 * count), 1), 5), max(_MOST_ROWS // count, 1))
        return self.decoder.needs()._replace(odds=False, lanes=lanes)

    def energy_in_use(self) -> Energy:
        return ValueEnergy(self.decoder.energy_in_use(), self.structure)


def on_values(decoder: Decoder, structure: Structure) -> OnValues:
    def check(own: Decoder) -> None:
        if isinstance(own, tuple(ONLY_ON_BITS)):
            way_out = ", or decode the binary image Code.from_matrix(code.to_matrix())"
            raise InputError(
                f"{type(own).__name__} works on bits and parities, but the variables here have "
                f"many values. Use BP, CCCP or BL{way_out * structure.is_code}"
            )
        for part in parts_of(own, Decoder):
            check(part)

    check(decoder)
    return OnValues(decoder, structure)


def check_energy_for(structure: Structure, energy: Energy) -> None:
    causes = {
        "counting numbers are defined for binary models alone": energy.check_counting is not None
        or energy.bit_counting is not None,
        "the factors of an Energy lie on bits. Give a model's to factor_graph": energy.factors,
        "a potential takes bits for independent, which those of one symbol are not": (
            structure.is_code and energy.potential is not None
        ),
    }
    for cause in filter(causes.get, causes):
        raise InputError(f"the variables here have many values, and {cause}")

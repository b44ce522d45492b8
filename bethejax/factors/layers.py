"""Sequential schedules on factors: layers of those that share no bit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import PyTree, SideInformation
from bethejax.errors import InputError
from bethejax.factors.family import Factors
from bethejax.kernels import Field, Layer, as_field, moves, sum_product
from bethejax.kernels.check_rules import CheckRule, is_min_sum
from bethejax.kernels.devices import unfolded
from bethejax.kernels.layers import LayerRun, sweep_layers

MOST_SLOTS_IN_TURN = 64


class FactorLayer(Layer):
    """Some factors of one family, by their numbers in it."""

    family: Factors
    which: Array
    data: SideInformation

    def check_fields(self, edge: Field, rule: CheckRule = sum_product) -> Array:
        """As `FactorGraph.check_fields`."""
        given = self.which, as_field(edge).swapaxes(0, 1), self.data
        of = self.family.messages_of
        return (of(*given, is_max=True) if is_min_sum(rule) else of(*given)).swapaxes(0, 1)

    def slot_by_slot(
        self, update: Callable[[PyTree, Field, Field], Field], bit: PyTree, edge: Field
    ) -> Field:
        if (slots := len(edge := as_field(edge))) > MOST_SLOTS_IN_TURN:
            raise InputError(
                f"this decoder updates one edge after another, as CCCP does, so it would work out "
                f"a factor of {slots} bits {slots} times in each sweep. It takes factors of up to "
                f"{MOST_SLOTS_IN_TURN} bits: use BP or BL"
            )

        def visit(edge: Array, slot: Array) -> tuple[Array, None]:
            new = update(moves.part(bit, slot), edge[slot], self.check_fields(edge)[slot])
            return edge.at[slot].set(as_field(new)), None

        return lax.scan(visit, edge, jnp.arange(slots))[0]


def sweep_family(
    update: Callable[[Layer, Field, Field], tuple[Field, Field]],
    family: Factors,
    data: SideInformation,
    bits: Array,
    first: int,
    fields: tuple[Field, Field],
    extras: PyTree,
) -> tuple[Field, Field]:
    """Apply `update` to each layer of a family whose edges start at `first`.

    `bits` are its bits in the graph's order, shape (factors, d, frames or 1).
    """
    (count, slots), table = family.bits.shape, family.bits.layers
    # Spare places repeat the layer's first factor, and are not written back.
    is_real = table < count
    table = np.where(is_real, table, table[:, :1]).astype(np.int32)
    edges = first + table[:, None] * slots + np.arange(slots, dtype=np.int32)[None, :, None]
    is_real = np.broadcast_to(is_real[:, None], edges.shape)
    own = bits[table].swapaxes(1, 2)
    tables = jax.tree.map(jnp.asarray, (table[..., None], edges[..., None], is_real[..., None]))
    tables = unfolded(tables)
    run = LayerRun(tables[0], tables[1], own, None, tables[2])

    def on_factors(layer: Layer, bit: Field, edge: Field) -> tuple[Field, Field]:
        assert layer.parity is not None
        return update(
            FactorLayer(None, None, layer.extras, family, layer.parity[:, 0], data), bit, edge
        )

    # Each factor's number takes the place of a check's parity, and so reaches its layer.
    return sweep_layers(on_factors, (run,), jnp.arange(count)[:, None], *fields, 1, extras)

"""Sequential schedules: layers of factors that share no variable."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.aliases import PyTree
from bethejax.errors import InputError
from bethejax.kernels import Field, Layer, as_field, min_sum, sum_product
from bethejax.kernels.check_rules import CheckRule
from bethejax.kernels.devices import unfolded
from bethejax.kernels.layers import LayerRun, sweep_layers
from bethejax.pytree import static
from bethejax.values.families import Family
from bethejax.values.rows import as_rows, by_value


def is_max_product(rule: CheckRule) -> bool:
    if rule is not sum_product and rule is not min_sum:
        raise InputError(
            "a check rule of your own is written for bits. On variables with many values the "
            "rules are sum-product, and min-sum for max-product"
        )
    return rule is min_sum


class ValueLayer(Layer):
    """Its arrays are (slots, rows, frames)."""

    family: Family
    size: int = static()

    def check_fields(self, edge: Field, rule: CheckRule = sum_product) -> Array:
        w = 2 * by_value(as_field(edge), self.size)
        return as_rows(self.family.messages(w, is_max_product(rule))) / 2

    def slot_by_slot(
        self, update: Callable[[PyTree, Field, Field], Field], bit: PyTree, edge: Field
    ) -> Field:
        def visit(own: PyTree, w: Array, u: Array) -> Array:
            return 2 * by_value(as_field(update(own, as_rows(w / 2), as_rows(u / 2))), self.size)

        return as_rows(self.family.in_turn(visit, bit, 2 * by_value(as_field(edge), self.size))) / 2


def sweep_family(
    update: Callable[[Layer, Field, Field], tuple[Field, Field]],
    family: Family,
    first: int,
    size: int,
    targets: Array,
    fields: tuple[Field, Field],
    extras: PyTree,
) -> tuple[Field, Field]:
    """Apply `update` to each layer of a family whose edges start at `first`.

    `targets` has the variables' row for each row on the edges.
    """
    (count, slots), table = family.variables.shape, family.variables.layers
    # Spare places repeat the layer's first factor, and are not written back.
    filled = np.where(table < count, table, table[:, :1]).astype(np.int32)
    which, is_real = unfolded((jnp.asarray(filled), jnp.asarray(table < count)))
    edges = first + which[:, None] + count * np.arange(slots, dtype=np.int32)[None, :, None]
    values = len(targets) // size * np.arange(size, dtype=np.int32).reshape(size, 1, 1, 1, 1)
    is_real = as_rows(jnp.broadcast_to(is_real[:, None, :, None], (size, *edges.shape, 1)))
    edges = as_rows(jnp.asarray(values) + edges[None, ..., None])

    def on_factors(layer: Layer, bit: Field, edge: Field) -> tuple[Field, Field]:
        assert layer.parity is not None
        own = ValueLayer(None, None, layer.extras, family.part(layer.parity[:, 0]), size)
        return update(own, bit, edge)

    # Each factor's number takes the place of a check's parity, and so reaches its layer.
    run, numbers = (
        LayerRun(which[..., None], edges, targets[edges], None, is_real),
        jnp.arange(count),
    )
    return sweep_layers(on_factors, (run,), numbers[:, None], *fields, 1, extras)

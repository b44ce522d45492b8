"""Check a driver's arguments, and flatten their batch axes into one axis of frames."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.arguments import binary_rows, real_rows, warn_unless_llrs
from bethejax.bethe.potentials import warn_if_counted_twice
from bethejax.codes.code import Code
from bethejax.codes.constructions.spin_models import SpinModel
from bethejax.decoders.contract import Decoder, Needs
from bethejax.errors import InputError, warn
from bethejax.kernels.fields import Fields
from bethejax.kernels.moves import count_each
from bethejax.kernels.odds import CERTAIN, ODDS_LIMIT
from bethejax.pytree import Frozen, field_names, is_real, is_traced, replace, static
from bethejax.sharding import batch_ranks, over_frames, vary_like

Tree = TypeVar("Tree")


class Batch(Frozen):
    """Decoding problems in the user's order. Leading axes broadcast against each other."""

    code: Code
    llr: Array
    syndrome: Array | None = None
    check_llr: Array | None = None
    start: Fields | None = None
    data: Any = None  # its leaves start with the whole batch shape
    # Stands for the user's code that will run, so that JAX compiles again when that changes.
    stamp: str = static(default="")

    def batch_shapes(self) -> dict[str, tuple[int, ...]]:
        start = None if self.start is None else self.start.bit
        rows = {
            "llr": self.llr,
            "syndrome": self.syndrome,
            "check_llr": self.check_llr,
            "start": start,
        }
        shapes = {name: row.shape[:-1] for name, row in rows.items() if row is not None}
        return {"code": self.code.batch_shape} | shapes

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = set(self.batch_shapes().values()) - {()}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)

    @property
    def is_soft(self) -> bool:
        return self.check_llr is not None

    @property
    def has_one_code(self) -> bool:
        return not self.code.batch_shape

    def ranks(self) -> list[int]:
        """How many batch axes each leaf has."""
        shapes = self.batch_shapes() | {"data": self.shape}
        return [x for name in shapes for x in batch_ranks(getattr(self, name), len(shapes[name]))]

    def flat(self, shape: tuple[int, ...] | None = None) -> "Batch":
        """One leading axis on everything, except on a code that all frames share."""
        shapes = self.batch_shapes() | {"data": self.shape}
        shape = self.shape if shape is None else shape
        if self.has_one_code:
            del shapes["code"]
        return replace(
            self, **{x: flatten(getattr(self, x), shape, len(shapes[x])) for x in shapes}
        )

    def take(self, frames: Any) -> "Batch":
        """Some frames of a flat batch."""
        return self.map(lambda leaf: leaf[frames])

    def map(self, function: Callable[[Array], Array]) -> "Batch":
        """Apply `function` to each array of a flat batch that has an axis of frames."""
        own = jax.tree.map(function, replace(self, code=None) if self.has_one_code else self)
        return replace(own, code=self.code) if self.has_one_code else own

    def is_valid(self, *results: Array) -> Array:
        """For each frame of a flat batch: no NaN here or in `results`, and a binary syndrome."""
        is_valid = (
            sum(count_each([jnp.isnan(row) for row in (self.llr, *results)]), jnp.int32(0)) == 0
        )
        for row in jax.tree.leaves((self.check_llr, self.start)):
            is_valid &= ~jnp.isnan(row).any(-1)
        if self.syndrome is not None:
            is_valid &= (self.syndrome == (self.syndrome != 0).astype(self.syndrome.dtype)).all(-1)
        return is_valid


def make_batch(
    code: Code | SpinModel,
    llr: Any,
    syndrome: Any = None,
    check_llr: Any = None,
    start: Fields | None = None,
    data: Any = None,
    quiet: bool = False,
) -> Batch:
    """Check shapes, and values too where JAX lets us see them."""
    if isinstance(code, SpinModel):
        if llr is not None or check_llr is not None:
            raise InputError(
                "a spin model brings its own llr and check_llr: leave them out, and pass any "
                "further arguments by name"
            )
        return make_batch(code.code, code.llr, syndrome, code.check_llr, start, data)
    if not isinstance(code, Code):
        raise InputError(f"code must be a Code, not {type(code).__name__}: see Code.from_matrix")
    if llr is None:
        raise InputError("llr is missing: only a spin model brings its own")
    given, llr = llr, real_rows("llr", llr, code.num_bits, "bits")
    if syndrome is None and check_llr is None and data is None and not quiet:
        if code.has_couplings:
            warn(
                "this code belongs to a spin model, whose couplings are lost without check_llr: "
                "pass the whole model in place of code and llr"
            )
        else:
            warn_unless_llrs(given)
    if check_llr is not None:
        check_llr = real_rows("check_llr", check_llr, code.num_checks, "checks").astype(llr.dtype)
    if syndrome is not None:
        syndrome = binary_rows("syndrome", syndrome, code.num_checks, "checks")
    if start is not None:
        start = Fields(*(x.astype(llr.dtype) for x in check_fields(code, start, "start")))
    batch = Batch(code, llr, syndrome, check_llr, start)
    try:
        shape = batch.shape
    except ValueError:
        raise InputError(f"the batch shapes do not broadcast: {batch.batch_shapes()}") from None
    if data is not None:
        batch = replace(batch, data=jax.tree.map_with_path(functools.partial(_side, shape), data))
    return batch


def check_fields(code: Code, fields: Any, name: str) -> Fields[Array]:
    """`fields` as arrays of one batch shape that fit the code."""
    if not isinstance(fields, Fields):
        raise InputError(f"{name} must be Fields(bit, edge), not {type(fields).__name__}")
    bit = real_rows(f"{name}.bit", fields.bit, code.num_bits, "bits")
    edge = real_rows(f"{name}.edge", fields.edge, code.num_edges, "edges")
    if (shapes := (bit.shape[:-1], edge.shape[:-1]))[0] == shapes[1]:
        return Fields(bit, edge)
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the batch shapes of {name} do not broadcast: {shapes}") from None
    return Fields(*(jnp.broadcast_to(x, shape + x.shape[-1:]) for x in (bit, edge)))


def _side(shape: tuple[int, ...], path: Any, leaf: Any) -> Array:
    """One leaf of the side information, with the whole batch shape in front."""
    name = f"data{jax.tree_util.keystr(path)}"
    try:
        array = jnp.asarray(leaf)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {leaf!r}") from None
    own = array.shape[: len(shape)]
    if len(own) < len(shape) or any(a not in (1, b) for a, b in zip(own, shape, strict=True)):
        raise InputError(
            f"{name} has shape {array.shape}, but must start with the batch shape {shape}. What "
            "all frames share belongs in a field of the decoder"
        )
    return array if own == shape else jnp.broadcast_to(array, shape + array.shape[len(shape) :])


def spread(
    function: Callable[..., Tree],
    settings: tuple[Hashable, ...],
    shared: Any,
    batch: Batch,
    *rows: Any,
) -> Tree:
    """`function(*settings, shared, batch, *rows)`, on the devices where the frames lie.

    Each leaf of `rows` has batch axes and one more.
    """

    def ranks() -> list[int]:
        return batch_ranks(shared) + batch.ranks() + [x.ndim - 1 for x in jax.tree.leaves(rows)]

    if jax.sharding.get_abstract_mesh().manual_axes:
        own, rows = vary_like((replace(batch, code=None), rows), (shared, batch, rows))
        batch = replace(own, code=batch.code)
    return over_frames(function, settings, (shared, batch, *rows), ranks)


def flatten(tree: Tree, shape: tuple[int, ...], axes: int) -> Tree:
    """Broadcast the first `axes` axes of every leaf to `shape`, and merge them."""

    def merge(leaf: Array) -> Array:
        rest = leaf.shape[axes:]
        return jnp.broadcast_to(leaf, shape + rest).reshape(math.prod(shape), *rest)

    return jax.tree.map(merge, tree)


def unflatten(tree: Tree, shape: tuple[int, ...]) -> Tree:
    """Split the first axis of every leaf into `shape`."""
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)


def blank_invalid(tree: Tree, is_valid: Array) -> Tree:
    """Put NaN in the float results of invalid frames."""

    def blank(leaf: Array) -> Array:
        if leaf.dtype.kind != "f":
            return leaf
        return jnp.where(is_valid.reshape(-1, *(1,) * (leaf.ndim - 1)), leaf, jnp.nan)

    return jax.tree.map(blank, tree)


def finite_field(llr: Array) -> Array:
    """Half of `llr`, with infinities made finite and NaN made 0."""
    field = jnp.where(jnp.isnan(llr), 0, llr) / 2
    return jnp.where(jnp.abs(field) < CERTAIN, field, jnp.sign(field) * CERTAIN)


def check_decoder(decoder: Decoder, code: Code) -> Code:
    """Check the decoder, and return the code without what it does not use."""
    if not isinstance(decoder, Decoder):
        raise InputError(f"decoder must be a decoder such as BP(), not {decoder!r}")
    for name in vars(decoder).keys() - field_names(decoder):
        if not hasattr(getattr(type(decoder), name, property), "__get__"):
            raise InputError(
                f"{type(decoder).__name__}.{name} is set on the instance but is no field, so JAX "
                f"would use the class's value: annotate it, as in `{name}: float = ...`"
            )
    needs = decoder.needs()
    if not isinstance(needs, Needs) or (needs.odds and needs.max_llr is None):
        raise InputError(
            f"needs() must return Needs, with a max_llr if it asks for odds: {needs!r}"
        )
    return code if needs.layers else without_layers(code)


def with_decoder(batch: Batch, decoder: Decoder) -> Batch:
    """Check the decoder against the batch, and drop what it does not use."""
    batch = replace(batch, code=check_decoder(decoder, batch.code))
    if batch.data is not None and (is_traced(batch.llr) or np.asarray(batch.llr).any()):
        check_data(decoder, batch)
    return batch


def check_data(decoder: Decoder, batch: Batch) -> None:
    """Warn if the decoder would hear the channel twice. The batch may be shapes alone."""
    axes = len(batch.shape)
    frame = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[axes:], x.dtype), batch.data)
    warn_if_counted_twice(decoder.energy_in_use(), batch.code.num_bits, frame)


def without_layers(code: Code) -> Code:
    """Their table differs in shape between matrices, and would have each compiled anew."""
    return replace(code, layout=replace(code.layout, layers=None))


def cap_of(decoder: Decoder) -> Any:
    """The decoder's `Needs` if they name a cap, and otherwise None."""
    return needs if (needs := decoder.needs()).max_llr is not None else None


def cast(model: Tree, dtype: Any) -> Tree:
    """A decoder or an energy with its real numbers in the frames' precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_real(leaf) else leaf, model)


def can_use_odds(code: Code, dtype: Any, is_soft: bool) -> bool:
    return not is_soft and dtype == np.float32 and 1 not in code.layout.check_degrees


def odds_suffice(decoder: Decoder, code: Code, dtype: Any, is_soft: bool = False) -> bool | None:
    """Whether the fast arithmetic is accurate here. None if that hangs on a traced cap."""
    odds, _, cap, *_ = decoder.needs()
    if not odds or cap is None or not can_use_odds(code, dtype, is_soft):
        return False
    return None if is_traced(cap) else bool(np.float32(min(float(cap), 1e30)) <= ODDS_LIMIT)

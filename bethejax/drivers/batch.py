"""Check a driver's arguments, and flatten their batch axes into one axis of frames."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.arguments import binary_rows, real_rows, warn_unless_llrs
from bethejax.codes.code import Code
from bethejax.codes.constructions.spin_models import SpinModel
from bethejax.decoders.contract import Decoder
from bethejax.errors import InputError, warn
from bethejax.kernels.moves import count_each
from bethejax.kernels.odds import CERTAIN, ODDS_LIMIT
from bethejax.pytree import Frozen, is_real, is_traced, static

Tree = TypeVar("Tree")


class Batch(Frozen):
    """Decoding problems in the user's order. Leading axes broadcast against each other."""

    code: Code
    llr: Array
    syndrome: Array | None = None
    check_llr: Array | None = None
    # Stands for the user's code that will run, so that JAX compiles again when that changes.
    stamp: str = static(default="")

    @property
    def shape(self) -> tuple[int, ...]:
        rows = (self.code._edge_bits, self.llr, self.syndrome, self.check_llr)
        shapes = {row.shape[:-1] for row in rows if row is not None} - {()}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)

    @property
    def has_one_code(self) -> bool:
        return self.code._edge_bits.ndim == 1

    def flat(self, shape: tuple[int, ...] | None = None) -> "Batch":
        """One leading axis on everything, except on a code that all frames share."""
        shape = self.shape if shape is None else shape
        code = self.code
        if not self.has_one_code:
            code = flatten(code, shape, code._edge_bits.ndim - 1)
        rows = (self.llr, self.syndrome, self.check_llr)
        rows = jax.tree.map(lambda row: flatten(row, shape, row.ndim - 1), rows)
        return Batch(code, *rows)._with(stamp=self.stamp)

    def take(self, frames: Any) -> "Batch":
        """Some frames of a flat batch."""
        own = self._with(code=None) if self.has_one_code else self
        own = jax.tree.map(lambda leaf: leaf[frames], own)
        return own._with(code=self.code) if self.has_one_code else own

    def is_valid(self, *results: Array) -> Array:
        """For each frame of a flat batch: no NaN here or in `results`, and a binary syndrome."""
        is_valid = (
            sum(count_each([jnp.isnan(row) for row in (self.llr, *results)]), jnp.int32(0)) == 0
        )
        if self.check_llr is not None:
            is_valid &= ~jnp.isnan(self.check_llr).any(-1)
        if self.syndrome is not None:
            is_valid &= (self.syndrome == (self.syndrome != 0).astype(self.syndrome.dtype)).all(-1)
        return is_valid


def make_batch(
    code: Code | SpinModel,
    llr: Any,
    syndrome: Any = None,
    check_llr: Any = None,
    quiet: bool = False,
) -> Batch:
    """Check shapes, and values too where JAX lets us see them."""
    if isinstance(code, SpinModel):
        if llr is not None or check_llr is not None:
            raise InputError(
                "a spin model brings its own llr and check_llr: leave them out, and pass any "
                "further arguments by name"
            )
        return make_batch(code.code, code.llr, syndrome, code.check_llr)
    if not isinstance(code, Code):
        raise InputError(f"code must be a Code, not {type(code).__name__}: see Code.from_matrix")
    if llr is None:
        raise InputError("llr is missing: only a spin model brings its own")
    given, llr = llr, real_rows("llr", llr, code.num_bits, "bits")
    if syndrome is None and check_llr is None and not quiet:
        if code._has_couplings:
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
    batch = Batch(code, llr, syndrome, check_llr)
    try:
        _ = batch.shape
    except ValueError:
        rows = {"code": code._edge_bits, "llr": llr, "syndrome": syndrome, "check_llr": check_llr}
        shapes = {name: row.shape[:-1] for name, row in rows.items() if row is not None}
        raise InputError(f"the batch shapes do not broadcast: {shapes}") from None
    return batch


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


def check_decoder(decoder: Decoder, code: Code, is_soft: bool = False) -> Code:
    """Check that the two suit each other, and return the code without what goes unused."""
    if not isinstance(decoder, Decoder):
        raise InputError(f"decoder must be a decoder such as BP(), not {decoder!r}")
    for name in vars(decoder).keys() - decoder._names():
        if not hasattr(getattr(type(decoder), name, property), "__get__"):
            raise InputError(
                f"{type(decoder).__name__}.{name} is set on the instance but is no field, so JAX "
                f"would use the class's value: annotate it, as in `{name}: float = ...`"
            )
    decoder._check(code, is_soft)
    return code._with(_layers=code._layers if decoder._core()._is_layered else None)


def cast(decoder: Decoder, dtype: Any) -> Decoder:
    """The decoder with its real numbers in the frames' precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_real(leaf) else leaf, decoder)


def can_use_odds(code: Code, dtype: Any, is_soft: bool) -> bool:
    return not is_soft and dtype == np.float32 and 1 not in dict(code._check_groups)


def odds_suffice(decoder: Decoder, code: Code, dtype: Any, is_soft: bool = False) -> bool | None:
    """Whether the fast arithmetic is accurate here. None if that hangs on a traced cap."""
    cap = decoder._core()._odds_cap()
    if cap is None or not can_use_odds(code, dtype, is_soft):
        return False
    return None if is_traced(cap) else bool(np.float32(min(cap, 1e30)) <= ODDS_LIMIT)

"""Check a driver's arguments, and flatten their batch axes into one axis of frames."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.bethe.odds import CERTAIN, ODDS_LIMIT
from bethejax.codes.code import Code
from bethejax.decoders.contract import Decoder
from bethejax.errors import InputError
from bethejax.pytree import Frozen, is_traced
from bethejax.rows import binary_rows, real_rows

Tree = TypeVar("Tree")


class Batch(Frozen):
    """Decoding problems in the user's order. Leading axes broadcast against each other."""

    code: Code
    llr: Array
    syndrome: Array | None = None
    check_llr: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        rows = (self.code._edge_bits, self.llr, self.syndrome, self.check_llr)
        return np.broadcast_shapes(*(row.shape[:-1] for row in rows if row is not None))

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
        return Batch(code, *jax.tree.map(lambda row: flatten(row, shape, row.ndim - 1), rows))

    def is_valid(self) -> Array:
        """For each frame of a flat batch: no NaN, and a syndrome of zeros and ones."""
        is_valid = ~jnp.isnan(self.llr).any(-1)
        if self.check_llr is not None:
            is_valid &= ~jnp.isnan(self.check_llr).any(-1)
        if self.syndrome is not None:
            is_valid &= (self.syndrome == (self.syndrome != 0).astype(self.syndrome.dtype)).all(-1)
        return is_valid


def make_batch(code: Code, llr: Any, syndrome: Any = None, check_llr: Any = None) -> Batch:
    """Check shapes, and values too where JAX lets us see them."""
    if not isinstance(code, Code):
        raise InputError(f"code must be a Code, not {type(code).__name__}: see Code.from_matrix")
    llr = real_rows("llr", llr, code.num_bits, "bits")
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
    decoder._check(code, is_soft)
    return code._with(_layers=code._layers if decoder._core()._is_layered else None)


def cast(decoder: Decoder, dtype: Any) -> Decoder:
    """The decoder with its real numbers in the frames' precision."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if jnp.result_type(leaf).kind == "f" else leaf,
        decoder,
    )


def odds_suffice(decoder: Decoder, code: Code, dtype: Any, is_soft: bool = False) -> bool | None:
    """Whether the fast arithmetic is accurate here. None if that hangs on a traced cap."""
    cap = decoder._core()._odds_cap()
    if cap is None or is_soft or dtype != np.float32 or 1 in dict(code._check_groups):
        return False
    return None if is_traced(cap) else bool(np.asarray(cap) <= ODDS_LIMIT)

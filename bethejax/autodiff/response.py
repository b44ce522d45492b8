"""What follows from a fixed point: ln Z, and covariances by linear response."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bethejax.codes.code import Code
from bethejax.decoders.contract import Decoder
from bethejax.drivers.batch import make_batch
from bethejax.drivers.energies import lagrangian
from bethejax.drivers.fixed_point import fixed_point


def log_partition(decoder: Decoder, code: Code, llr: ArrayLike, **options: Any) -> Array:
    """The Bethe estimate of ln Z: -G at the decoder's fixed point, or NaN if it reaches none.

    `options` go to `fixed_point`. The gradient in `llr` is half the means of the spins, and that
    in `check_llr` is half the means of their products over each check.

    >>> code = bj.Code.from_matrix([[1, 1, 1]])
    >>> round(float(jnp.exp(bj.log_partition(bj.BP(), code, jnp.zeros(3)))))
    4
    """
    point = fixed_point(decoder, code, llr, **options)
    checks = {name: options.get(name) for name in ("syndrome", "check_llr")}
    value = -lagrangian(code, llr, point.fields, **checks)
    return _unless(point.converged, value)


@jax.custom_jvp
def _unless(is_sound: Array, value: Array) -> Array:
    """NaN where not sound. Derivatives pass through, to meet the NaN of `fixed_point`."""
    return jnp.where(is_sound, value, np.nan)


_unless.defjvp(lambda primals, tangents: (_unless(*primals), tangents[1]))


def covariance(
    decoder: Decoder, code: Code, llr: ArrayLike, bits: ArrayLike | None = None, **options: Any
) -> Array:
    """<x_i x_j> - <x_i><x_j>, as the response of the fixed point's means to the channel's fields.

    Exact on trees. The shape is (..., len(bits), num_bits), for the rows `bits`, by default all.
    NaN where no fixed point is reached. `options` go to `fixed_point`.

    >>> bj.covariance(bj.BP(), bj.Code.from_matrix([[1, 1]]), jnp.zeros(2)).round(3).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    values = jnp.asarray(make_batch(code, llr).llr)
    rows = np.arange(code.num_bits) if bits is None else code._positions(bits)
    _, respond = jax.linearize(
        lambda llr: fixed_point(decoder, code, llr, **options).magnetisation, values
    )

    def row(bit: Array) -> Array:
        return respond(jnp.zeros_like(values).at[..., bit].set(2))

    return jnp.moveaxis(jax.lax.map(row, jnp.asarray(rows, jnp.int32), batch_size=32), 0, -2)

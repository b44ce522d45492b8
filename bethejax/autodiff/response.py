"""What follows from a fixed point: ln Z, and covariances by linear response."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bethejax.bethe.soundness import keeps_its_digits
from bethejax.codes import Code, SpinModel, bit_positions, uncoded
from bethejax.decoders import Decoder
from bethejax.drivers.energies import evaluate
from bethejax.drivers.fixed_point import fixed_point
from bethejax.errors import warn
from bethejax.kernels import CERTAIN
from bethejax.machinery import make_batch, with_nan_derivatives
from bethejax.pytree import is_traced, replace
from bethejax.values import FactorModel


def log_partition(
    decoder: Decoder,
    code: Code | SpinModel | FactorModel,
    llr: ArrayLike | None = None,
    **options: Any,
) -> Array:
    """The estimate of ln Z: -G of the decoder's energy at its fixed point.

    It is NaN for a frame that has not `converged`, as on a saddle or where Z is seen to be 0, and
    where log weights cancel that are too large for the precision.
    `options` go to `fixed_point`. The gradient in `llr` is half the means of the spins, and that
    in `check_llr` is half the means of their products over each check.

    >>> code = bj.Code.from_matrix([[1, 1, 1]])
    >>> round(float(jnp.exp(bj.log_partition(bj.BP(), code, jnp.zeros(3)))))
    4
    """
    point = fixed_point(decoder, code, llr, **options)
    batch = make_batch(code, llr, **_given(options), quiet=True)
    energy, still = decoder.energy_in_use(), lax.stop_gradient
    fields = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), 0, x), point.fields)
    value = -evaluate(type(energy).lagrangian, energy, batch, fields)
    is_precise = evaluate(keeps_its_digits, *still((energy, batch, fields)))
    _warn_of_nan(
        point.is_unstable,
        "rest on an unstable fixed point, as a ferromagnet without fields does. Break the symmetry "
        "with a small field, such as 1e-4, or with start=. If BP then oscillates, damp it or use "
        "CCCP",
    )
    _warn_of_nan(point.converged & ~is_precise, "have huge log weights that cancel. Use float64")
    value = with_nan_derivatives(is_sound := point.converged & is_precise, value)
    beyond = jnp.where(value > CERTAIN / 2, np.inf, 0)  # from an infinite LLR
    return value + jnp.where(is_sound, beyond, np.nan).astype(value.dtype)


def _warn_of_nan(flags: Array, cause: str) -> None:
    if not is_traced(flags) and (count := np.count_nonzero(flags)):
        warn(f"ln Z is NaN for {count} of {flags.size} frames, which {cause}")


def covariance(
    decoder: Decoder,
    code: Code | SpinModel | FactorModel,
    llr: ArrayLike | None = None,
    bits: ArrayLike | None = None,
    **options: Any,
) -> Array:
    """<x_i x_j> - <x_i><x_j>, as the response of the fixed point's means to the channel's fields.

    It is exact on a tree if the decoder's marginals are, as with plain sum-product. With min-sum,
    weights or other counting numbers, it is only that decoder's own response.
    The shape is (..., len(bits), num_bits), for the rows `bits`, by default all.
    NaN where no fixed point is reached. `options` go to `fixed_point`.
    For a `FactorModel` it is P(x_i = a, x_j = b) - P(x_i = a) P(x_j = b), with the shape
    (..., i, a, j, b), and `bits` picks the variables i.

    >>> bj.covariance(bj.BP(), bj.Code.from_matrix([[1, 1]]), jnp.zeros(2)).round(3).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    batch = make_batch(code, llr, **_given(options))
    if isinstance(code, FactorModel):
        return _of_values(decoder, code, bits, options)
    options |= {"check_llr": batch.check_llr}
    rows = np.arange(batch.code.num_bits) if bits is None else bit_positions(batch.code, bits)

    def means(llr: Array) -> tuple[Array, Array]:
        point = fixed_point(decoder, replace(batch.code, has_couplings=False), llr, **options)
        return 2 * point.magnetisation, point.converged

    return _responses(means, jnp.asarray(batch.llr), rows)


def _of_values(decoder: Decoder, model: FactorModel, chosen: Any, options: dict[str, Any]) -> Array:
    *shape, count, size = model.fields.shape
    rows = np.arange(count) if chosen is None else bit_positions(uncoded(count), chosen)

    def marginals(flat: Array) -> tuple[Array, Array]:
        point = fixed_point(
            decoder, replace(model, fields=flat.reshape(model.fields.shape)), **options
        )
        return point.marginals.reshape(*point.converged.shape, count * size), point.converged

    flat = jnp.reshape(model.fields, (*shape, count * size))
    found = _responses(marginals, flat, (size * rows[:, None] + np.arange(size)).ravel())
    return found.reshape(*found.shape[:-2], len(rows), size, count, size)


def _responses(means: Callable[..., tuple[Array, Array]], values: Array, rows: np.ndarray) -> Array:
    """The derivatives of the means by these entries of `values`. NaN unless they have converged."""
    _, respond, converged = jax.linearize(means, values, has_aux=True)

    def row(at: Array) -> Array:
        push = lax.broadcast_to_rank(np.arange(values.shape[-1]) == at, values.ndim)
        return respond(jnp.zeros_like(values) + push)

    matrix = jnp.moveaxis(jax.lax.map(row, jnp.asarray(rows, jnp.int32), batch_size=32), 0, -2)
    return jnp.where(converged[..., None, None], matrix, np.nan)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: options.get(name) for name in ("syndrome", "check_llr", "start", "data")}

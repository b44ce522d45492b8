"""Gray-labelled square QAM over Gaussian noise."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bethejax.buffers import snapshot
from bethejax.channels import normals
from bethejax.channels.binary import Channel, as_noise, checked_bits, checked_sigma
from bethejax.channels.demapper import Demapper, Symbols
from bethejax.channels.marginals import llrs_of_labels
from bethejax.errors import InputError, check_choice
from bethejax.factors import Factors
from bethejax.kernels.devices import stage_always
from bethejax.sharding import over_frames


@dataclasses.dataclass(frozen=True)
class QAM:
    """A channel that sends Gray-labelled symbols of unit mean energy. `QAM(4)` is QPSK.

    The first half of a symbol's bits choose its real part and the rest its imaginary part; the
    first bit of each half is the sign, with 0 for positive. With `labels="5g"` the bits take
    turns between the parts, as in 3GPP TS 38.211. Random bits fill up a last symbol.

    With `keep_symbols` it returns (llr, data), and `factors` can demap them again in each step.

    >>> qam = bj.QAM(16)
    >>> bits = jnp.array([0, 1, 1, 0])
    >>> (qam.demap(qam.modulate(bits), sigma=0.1) < 0).astype(int).tolist()
    [0, 1, 1, 0]
    """

    order: int
    labels: str | None = None
    keep_symbols: bool = dataclasses.field(default=False, kw_only=True)

    def __repr__(self) -> str:
        return f"QAM({', '.join(f'{name}={x!r}' for name, x in vars(self).items() if x)})"

    def __post_init__(self) -> None:
        check_choice("labels", self.labels, None, "5g")
        check_choice("the QAM order", self.order, 4, 16, 64, 256, 1024, 4096)

    @property
    def bits_per_symbol(self) -> int:
        return int(self.order).bit_length() - 1

    @property
    def factors(self) -> Factors:
        """The demapper, for `Energy(factors=...)`. It needs the data of `keep_symbols`."""
        return Demapper(width=self.bits_per_symbol)

    def __call__(self, key: Array, bits: ArrayLike, sigma: ArrayLike) -> Any:
        """Modulate, add noise and demap."""
        return self._send(key, checked_bits(bits), as_noise(checked_sigma(sigma)), normals.draw)

    def _send(self, key: Array, bits: Array, sigma: Array, draw: normals.Draw) -> Any:
        filler_key, noise_key = jax.random.split(key)
        size = bits.shape[-1]
        filler = jax.random.bits(
            filler_key, (*bits.shape[:-1], -size % self.bits_per_symbol), jnp.uint32
        )
        shape = *bits.shape[:-1], 2 * -(-size // self.bits_per_symbol)
        noise = normals.normal(noise_key, shape, sigma.dtype, draw)
        return self._apart(
            QAM._receive, bits, filler, noise, lax.broadcast_to_rank(sigma, bits.ndim)
        )

    def _receive(self, bits: Array, filler: Array, noise: Array, sigma: Array) -> Any:
        filled = jnp.concatenate([bits, (filler & 1).astype(bits.dtype)], -1)
        parts = self._amplitudes(filled, sigma.dtype) + sigma * noise
        llr = self._demap_parts(parts, sigma)[..., : bits.shape[-1]]
        if not self.keep_symbols:
            return llr
        y, sigma = (x.reshape(*x.shape[:-1], -1, 2) for x in jnp.broadcast_arrays(parts, sigma))
        return llr, Symbols(y, sigma, llr, tuple(self._axis().tolist()), self.labels == "5g")

    def _apart(self, method: Callable[..., Array], *rows: Array) -> Array:
        return over_frames(method, (self,), rows, lambda: [row.ndim - 1 for row in rows])

    def modulate(self, bits: ArrayLike) -> Array:
        """Map (..., symbols * bits_per_symbol) to complex (..., symbols)."""
        bits = checked_bits(bits)
        if bits.ndim == 0 or bits.shape[-1] % self.bits_per_symbol:
            raise InputError(
                f"the last axis of {bits.shape} must be a multiple of {self.bits_per_symbol}"
            )
        return self._apart(QAM._modulate, bits)

    def _modulate(self, bits: Array) -> Array:
        parts = self._amplitudes(bits, jnp.result_type(float))
        return lax.complex(parts[..., ::2], parts[..., 1::2])

    def demap(self, symbols: ArrayLike, sigma: ArrayLike) -> Array:
        """The exact LLRs of received complex symbols. Differentiable in both arguments."""
        symbols = jnp.asarray(snapshot(symbols))
        sigma = jnp.asarray(snapshot(checked_sigma(sigma)), jnp.result_type(symbols.real, 1.0))
        return self._apart(QAM._demap, symbols, lax.broadcast_to_rank(sigma, symbols.ndim))

    def _demap(self, symbols: Array, sigma: Array) -> Array:
        parts = jnp.stack([jnp.real(symbols), jnp.imag(symbols)], -1)
        return self._demap_parts(parts.reshape(*parts.shape[:-2], -1), sigma)

    def _axis(self) -> np.ndarray:
        """The amplitude of each label on one axis."""
        width = self.bits_per_symbol // 2
        places = np.arange(2**width)
        amplitudes = np.empty(2**width)
        # 5G inverts all bits but the sign.
        inward = (2 ** (width - 1) - 1) * (self.labels == "5g")
        amplitudes[places ^ places >> 1 ^ inward] = (2**width - 1 - 2 * places) / np.sqrt(
            2 * (self.order - 1) / 3
        )
        return amplitudes

    # The stages keep the arithmetic out of the loops that reorder bits, which run on scalars.
    # They are compiled for a plain `QAM`, since the fields of a subclass may have no hash.
    def _amplitudes(self, bits: Array, dtype: np.dtype) -> Array:
        return QAM(self.order, self.labels)._compiled_amplitudes(bits, dtype)

    def _demap_parts(self, parts: Array, sigma: Array) -> Array:
        return QAM(self.order, self.labels)._compiled_llrs(parts, sigma)

    @jax.jit(static_argnums=(0, 2))
    def _compiled_amplitudes(self, bits: Array, dtype: np.dtype) -> Array:
        planes = stage_always(self._planes, bits.astype(np.int8))
        return _looked_up(self._axis().astype(dtype), planes)

    @jax.jit(static_argnums=0)
    def _compiled_llrs(self, parts: Array, sigma: Array) -> Array:
        precision = 1 / lax.broadcast_to_rank(sigma, parts.ndim) ** 2
        return stage_always(self._in_order, stage_always(self._llrs, parts, precision))

    def _llrs(self, parts: Array, precision: Array) -> list[Array]:
        return llrs_of_labels([(parts - a / 2) * (a * precision) for a in self._axis().tolist()])

    def _planes(self, bits: Array) -> Array:
        """As [bit of the label, ..., part]. In 5G, two parts take turns."""
        (*batch, size), width = bits.shape, self.bits_per_symbol // 2
        turns = 2 if self.labels == "5g" else 1
        table = bits.reshape(*batch, size // (width * turns), width, turns)
        return jnp.moveaxis(table, -2, 0).reshape(width, *batch, size // width)

    def _in_order(self, planes: list[Array]) -> Array:
        """The inverse of `_planes`."""
        (*batch, size), turns = planes[0].shape, 2 if self.labels == "5g" else 1
        table = jnp.stack(planes).reshape(len(planes), *batch, size // turns, turns)
        return jnp.moveaxis(table, 0, -2).reshape(*batch, size * len(planes))


def drawing_by(draw: normals.Draw, qam: QAM) -> Channel:
    """The same channel, for arguments that have been checked."""
    return functools.partial(qam._send, draw=draw)


def _looked_up(table: np.ndarray, bits: Array) -> Any:
    """The entries whose numbers have these bits, with the highest first. No gather is as fast."""
    if len(table) == 1:
        return table[0]
    return jnp.where(bits[0] == 0, *(_looked_up(half, bits[1:]) for half in np.split(table, 2)))

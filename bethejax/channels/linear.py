"""Channels y = A x + noise, which mix the bits, and the potential that decodes them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from bethejax.channels.binary import as_noise, checked_bits, checked_sigma
from bethejax.channels.trellis import MAX_TAPS, Trellis
from bethejax.errors import InputError, check_choice, whole_number
from bethejax.factors import Factors
from bethejax.kernels.linear_algebra import solve
from bethejax.pytree import Frozen, is_traced, replace, static
from bethejax.sharding import over_frames

_MOST_ENTRIES = 2**24


class Reception(Frozen):
    """What a `LinearGaussian` channel hands to the decoder. The methods take one frame.

    Attributes:
        y: the outputs, shape (..., uses, outputs).
        response: A, shape (..., outputs, inputs).
        sigma: the noise, shape (...).
        llr: what the channel returned beside this, shape (..., bits).
        positions: the bit of the code that each input is, if they are not all, in order.
        detector: the one that made `llr` from `y`, if any.
    """

    y: Array
    response: Array
    sigma: Array
    llr: Array
    positions: Array | None = None
    detector: str | None = static(default=None)

    def apply(self, x: Array) -> Array:
        """A x, for one use after another. Inputs past the frame's end are silent."""
        inputs = self.response.shape[1]
        uses = jnp.pad(x, (0, -len(x) % inputs)).reshape(-1, inputs)
        return jnp.dot(uses, self.response.T, precision="highest")

    def powers(self) -> Array:
        """|a_l|² for each bit."""
        return jnp.resize((self.response**2).sum(0), self.llr.shape)

    def mmse(self) -> tuple[Array, Array]:
        """The linear estimate of each spin, and how much of that spin it holds."""
        size, inputs = len(self.llr), self.response.shape[1]

        # The last use may have silent inputs, and so a filter of its own.
        counts = np.unique([size % inputs or inputs, inputs])
        matrices = self.response[None] * (np.arange(inputs) < counts[:, None])[:, None]
        loaded = jnp.matmul(matrices.mT, matrices, precision="highest")
        loaded += self.sigma**2 * jnp.eye(inputs, dtype=loaded.dtype)[None]
        weights = jax.vmap(solve)(loaded, matrices.mT)
        gains = (weights * matrices.mT).sum(-1)
        is_last = (np.arange(len(self.y)) == len(self.y) - 1)[:, None]
        values = jnp.einsum("kio,uo->kui", weights, self.y, precision="highest")
        values, gains = (jnp.where(is_last, x[0], x[-1]) for x in (values, gains[:, None]))
        return values.ravel()[:size], gains.ravel()[:size]


class Filtered(Reception):
    """The same for `ISI`: `response` holds the taps, and `y` has shape (..., bits + taps - 1)."""

    def apply(self, x: Array) -> Array:
        last = len(self.response) - 1
        return sum(  # type: ignore[return-value]
            self.response[at] * jnp.pad(x, (at, last - at)) for at in range(last + 1)
        )

    def powers(self) -> Array:
        return jnp.full_like(self.llr, (self.response**2).sum())

    def mmse(self) -> tuple[Array, Array]:
        # Followed by its silence, the frame is convolved circularly.
        size = len(self.y)
        spectrum = jnp.fft.fft(self.response, size)
        weights = spectrum.conj() / (jnp.abs(spectrum) ** 2 + self.sigma**2)
        values = jnp.fft.ifft(weights * jnp.fft.fft(self.y)).real[: len(self.llr)]
        return values, jnp.full_like(values, (weights * spectrum).real.mean())


@dataclasses.dataclass(frozen=True, eq=False)
class LinearGaussian:
    """The channel y = A x + noise, for spins x and real A. It returns (llr, data).

    A decoder with `Energy(potential=channel.potential)` detects and decodes at once. A frame that
    is longer than A has columns uses the same A again. `data` has the attributes `y`, shape
    (..., uses, outputs), `response`, which is A, and `sigma`.

    Args:
        matrix: A, shape (outputs, inputs); or a function key -> A, for a new one in each frame.
            Levels in dB refer to the energy sent, so columns should have a mean square sum of 1.
        detector: None for LLRs of 0, or "mmse" for those of a linear detector, which any decoder
            can use. The channel's potential allows for either; one of your own should get None.

    >>> channel = bj.LinearGaussian([[1.0, 0.5, 0.0], [0.0, 1.0, 0.5], [0.5, 0.0, 1.0]])
    >>> llr, data = channel(jax.random.key(0), jnp.array([1, 1, 0]), 0.3)
    >>> joint = bj.BL(energy=bj.Energy(potential=channel.potential))
    >>> bj.decode(joint, bj.Code.from_matrix([[1, 1, 1]]), llr, data=data).bits.tolist()
    [1, 1, 0]
    """

    matrix: ArrayLike | Callable[[Array], Array]
    detector: str | None = dataclasses.field(default=None, kw_only=True)
    bits_per_symbol: ClassVar[int] = 1

    def __post_init__(self) -> None:
        check_choice("detector", self.detector, None, "mmse")
        if self.matrix is not None and not callable(self.matrix):
            _checked("matrix", self.matrix, 2)

    def __call__(self, key: Array, bits: ArrayLike, sigma: ArrayLike) -> tuple[Array, Reception]:
        """Send frames of shape (..., bits). `sigma` is a scalar, or has their batch shape."""
        bits, sigma = checked_bits(bits), as_noise(checked_sigma(sigma))
        if bits.ndim == 0 or sigma.ndim >= bits.ndim:
            raise InputError(
                f"bits needs an axis of bits and sigma none, but they have shapes {bits.shape} "
                f"and {sigma.shape}"
            )
        shape = bits.shape[:-1]
        keys = jax.random.split(key, shape) if shape else key
        rows = keys, bits, jnp.broadcast_to(sigma, shape)
        return over_frames(LinearGaussian._send_all, (self,), rows, lambda: [len(shape)] * 3)

    @staticmethod
    def potential(m: Array, data: Reception) -> Array:
        """U = [|y - A m|² + Σ_l |a_l|² (1 - m_l²)] / 2σ²: the mean of |y - A x|² / 2σ².

        A detector's LLRs come from the same y, so a further term takes them out of the energy.
        """
        if not isinstance(data, Reception):
            raise InputError(
                "this potential needs the data that its channel returns: pass data=, or sweep "
                "with that channel"
            )
        m = m if data.positions is None else m[data.positions]
        if m.shape != data.llr.shape:
            raise InputError(
                f"the potential has {len(m)} bits, but one frame's data has shape {data.llr.shape}"
            )
        error = ((data.y - data.apply(m)) ** 2).sum() + (data.powers() * (1 - m**2)).sum()
        return error / (2 * data.sigma**2) + (data.llr * m).sum() / 2

    def _send_all(self, keys: Array, bits: Array, sigma: Array) -> tuple[Array, Reception]:
        send = functools.reduce(lambda send, _: jax.vmap(send), keys.shape, self._send)
        return send(keys, bits, sigma)

    def _send(self, key: Array, bits: Array, sigma: Array) -> tuple[Array, Reception]:
        response_key, noise_key = jax.random.split(key)
        spins = 1 - 2 * bits.astype(sigma.dtype)
        kind, response = self._draw(response_key, len(bits), sigma.dtype)
        data = kind(spins, response.astype(sigma.dtype), sigma, jnp.zeros_like(spins))
        y = data.apply(spins)
        data = replace(data, y=y + sigma * jax.random.normal(noise_key, y.shape, y.dtype))
        if self.detector is not None:
            values, gains = data.mmse()
            rest = jnp.maximum(1 - gains, jnp.finfo(y.dtype).eps)
            data = replace(data, llr=2 * values / rest, detector=self.detector)
        return data.llr, data

    def _draw(self, key: Array, size: int, dtype: DTypeLike) -> tuple[type[Reception], Array]:
        matrix = self.matrix(key) if callable(self.matrix) else self.matrix
        # A copy, since JAX would remember the values of an array that is later edited in place.
        return Reception, jnp.asarray(_checked("matrix", matrix, 2).copy())


@dataclasses.dataclass(frozen=True)
class MIMO(LinearGaussian):
    """A `LinearGaussian` channel with a new A in each frame, of entries N(0, 1 / outputs).

    Args:
        inputs: bits sent at once, by default the whole frame.
        outputs: by default as many.
        detector: see `LinearGaussian`.

    >>> llr, data = bj.MIMO(4, 6)(jax.random.key(0), jnp.zeros((10, 24)), 0.5)
    >>> llr.shape, data.y.shape, data.response.shape
    ((10, 24), (10, 6, 6), (10, 6, 4))
    """

    matrix: Any = dataclasses.field(default=None, init=False, repr=False)
    inputs: int | None = None
    outputs: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "inputs", "outputs":
            if (size := getattr(self, name)) is not None:
                vars(self)[name] = whole_number(name, size)

    def _draw(self, key: Array, size: int, dtype: DTypeLike) -> tuple[type[Reception], Array]:
        inputs = self.inputs or size
        outputs = self.outputs or inputs
        if inputs * max(inputs, outputs) > _MOST_ENTRIES:
            raise InputError(
                f"a matrix of {outputs:,} by {inputs:,} for every frame is too large: give fewer "
                "inputs, as in MIMO(8)"
            )
        return Reception, jax.random.normal(key, (outputs, inputs), dtype) * outputs**-0.5


@dataclasses.dataclass(frozen=True)
class ISI(LinearGaussian):
    """A `LinearGaussian` channel with intersymbol interference: y is x convolved with `taps`.

    The taps are scaled to unit energy, and silence surrounds the frame. In `data`, `response`
    holds them, and `y` has shape (..., bits + taps - 1).

    >>> bj.ISI([3, 4])
    ISI(detector=None, taps=(0.6, 0.8))
    """

    matrix: Any = dataclasses.field(default=None, init=False, repr=False)
    taps: Any = (1.0,)

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_traced(self.taps):
            raise InputError("taps must be concrete: to differentiate, use LinearGaussian(matrix)")
        taps = _checked("taps", self.taps, 1).astype(float)
        if not taps.any():
            raise InputError("taps must not all be 0")
        # Rounded, so that the key of a sweep does not hang on a last digit. Taps that have been
        # through this stay as they are, so that a channel rebuilt from its own is the same.
        size = np.linalg.norm(taps)
        is_done = abs(size - 1) <= 1e-12 * len(taps) ** 0.5 and (taps == taps.round(12)).all()
        vars(self)["taps"] = tuple((taps if is_done else (taps / size).round(12)).tolist())

    @property
    def factors(self) -> Factors:
        """The exact trellis. With `Energy(factors=channel.factors)`, BP is a turbo equaliser."""
        if len(self.taps) > MAX_TAPS:
            raise InputError(
                f"the trellis of {len(self.taps)} taps has 2**{len(self.taps) - 1} states, and we "
                f"take up to {MAX_TAPS} taps: use channel.potential"
            )
        return Trellis()

    def _draw(self, key: Array, size: int, dtype: DTypeLike) -> tuple[type[Reception], Array]:
        return Filtered, jnp.asarray(self.taps, dtype)


def _checked(name: str, values: Any, axes: int) -> Any:
    try:
        array: Any = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real: write a complex A as [[Re, -Im], [Im, Re]]")
    if array.dtype.kind not in "biuf" or array.ndim != axes or not array.size:
        raise InputError(
            f"{name} must be a {axes}-D array of numbers, not {array.dtype}{array.shape}"
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return array

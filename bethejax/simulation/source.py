"""Where frames come from. Each depends only on the seed, the noise level and its own number."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.codes import gf2
from bethejax.codes.code import Code
from bethejax.codes.encoder import Encoder, random_codeword
from bethejax.codes.gallager import GallagerEnsemble, draw_code
from bethejax.drivers.batch import Batch
from bethejax.errors import InputError
from bethejax.pytree import Frozen, static
from bethejax.simulation import channels
from bethejax.simulation.channels import Channel
from bethejax.simulation.modulation import QAM

# Beyond this sigma, float32 odds start to round LLRs to a tie.
_LARGEST_TIE_FREE_SIGMA = 100.0


class Source(Frozen):
    """A code or an ensemble, and a channel."""

    code: Code  # for an ensemble, any one member
    ensemble: GallagerEnsemble | None = static()
    channel: Channel = static()
    sends_zeros: bool = static()
    encoder: Encoder | None
    counted: Array | None  # which bits count towards errors; None for all

    @property
    def bits_per_frame(self) -> int:
        return self.code.num_bits if self.counted is None else int(np.sum(self.counted))

    def draw(
        self, seed: Array, noise: Array, high: Array, low: Array
    ) -> tuple[Batch, Array | None]:
        """The frames numbered 2**32 high + low, and the words sent unless those are all zero."""
        # Philox is twice as fast as JAX's default generator on a CPU.
        key = jax.random.wrap_key_data(jnp.stack([seed, high]), impl="philox4x32")
        key = jax.random.fold_in(key, lax.bitcast_convert_type(noise, jnp.uint32))
        keys = jax.vmap(lambda number: jax.random.split(jax.random.fold_in(key, number), 3))(low)
        noise_keys, code_keys, word_keys = keys.T

        code, sent = self.code, None
        if (ensemble := self.ensemble) is not None:
            code = jax.vmap(lambda key: draw_code(ensemble, key))(code_keys)
        if not self.sends_zeros and self.encoder is None:
            sent = jax.vmap(random_codeword)(code, word_keys)
        elif not self.sends_zeros and (encoder := self.encoder) is not None:
            draws = jax.vmap(lambda key: jax.random.bits(key, (encoder.dimension,), jnp.uint32))
            sent = encoder.encode(draws(word_keys) & 1)

        words = jnp.zeros((len(low), code.num_bits), jnp.int8) if sent is None else sent
        on_air: Any = slice(None)
        if (punctured := self.code._punctured) is not None:
            is_on_air = jnp.ones(code.num_bits, bool).at[punctured].set(False)
            (on_air,) = jnp.nonzero(is_on_air, size=code.num_bits - len(punctured))
        bits = words[:, on_air].astype(jnp.int32)
        received = jax.vmap(self.channel, (0, 0, None))(noise_keys, bits, noise)
        if getattr(received, "shape", None) != bits.shape:
            raise InputError(f"a channel must return one LLR for each of the {bits.shape[1]} bits")
        llr = jnp.zeros(words.shape, jnp.float32).at[:, on_air].set(received.astype(jnp.float32))
        return Batch(code, llr), sent


def make_source(
    code: Code | GallagerEnsemble,
    channel: Channel,
    levels: list[float],
    random_codewords: bool = False,
    information_bits: bool = False,
) -> Source:
    """Check the parts, and decide whether the all-zero word may stand for all codewords."""
    if not callable(channel):
        raise InputError(f"channel must be a function such as bethejax.awgn, not {channel!r}")
    for level in levels:
        if channel in (channels.bsc, channels.bec):
            channels.checked_probability(level)
        elif channel in (channels.awgn, channels.rayleigh) or isinstance(channel, QAM):
            channels.checked_sigma(level)
    ensemble = code if isinstance(code, GallagerEnsemble) else None
    member = code if isinstance(code, Code) else draw_code(code, jax.random.key(0))
    # That takes a symmetric channel and no ties, which decide 0 and would all come out right.
    sends_zeros = (
        not random_codewords
        and channel in (channels.awgn, channels.rayleigh)
        and max(levels) <= _LARGEST_TIE_FREE_SIGMA
        and member._punctured is None
    )
    if ensemble is not None:
        if information_bits:
            raise InputError("an ensemble has no fixed information bits: count errors on all bits")
        if not sends_zeros:
            gf2.check_dense_size("encoding for an ensemble", member.num_checks, member.num_bits)
        return Source(member, ensemble, channel, sends_zeros, None, None)
    encoder = Encoder.from_code(member) if information_bits or not sends_zeros else None
    counted = None
    if information_bits and encoder is not None:
        counted = jnp.asarray(np.isin(np.arange(member.num_bits), encoder.positions))
    return Source(member, None, channel, sends_zeros, None if sends_zeros else encoder, counted)


def noise_levels(code: Any, channel: Channel, **axes: Any) -> tuple[str, list[float], list[float]]:
    """The one axis that was given: its name, its values, and what the channel gets for each."""
    if not isinstance(code, Code | GallagerEnsemble):
        raise InputError(f"code must be a Code or a GallagerEnsemble, not {type(code).__name__}")
    given = [name for name, values in axes.items() if values is not None]
    if len(given) != 1:
        raise InputError(f"give exactly one of {', '.join(axes)}")
    name = given[0]
    try:
        values = np.atleast_1d(np.asarray(axes[name], float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers, not {axes[name]!r}") from None
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must be a list of one or more finite numbers, without NaN")
    unique = list(dict.fromkeys(values.tolist()))
    rounded = np.array([float(f"{value:.10g}") for value in unique])
    if name == "noise":
        return name, unique, rounded.tolist()
    if channel in (channels.bsc, channels.bec):
        raise InputError(f"this channel takes a probability: give noise, not {name}")
    if np.abs(values).max() > 300:
        raise InputError(f"{name} must be within 300 dB of 0")
    rate = (code.rate, getattr(channel, "bits_per_symbol", 1)) if name == "ebn0_db" else (1.0, 1)
    return name, unique, channels.noise_sigma(rounded, *rate).tolist()

"""Sweeps in which a frame is a whole transport block, of which each code block takes a lane."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import erf, logit

from bethejax.channels import Channel, LinearGaussian, bec, bsc, is_our_channel
from bethejax.codes import Code, GallagerEnsemble
from bethejax.decoders import Decoder, IntegerMinSum
from bethejax.drivers.decode import Decoded, decode_here
from bethejax.errors import InputError
from bethejax.machinery import Batch, check_decoder, widened
from bethejax.osd import OSD
from bethejax.pytree import field_names, replace, static
from bethejax.results import CAPPED, NO_CODEWORD, WRONG_CODEWORD
from bethejax.sweeps import engine
from bethejax.sweeps.engine import Done, Engine, Supply
from bethejax.sweeps.source import Source, frame_keys, make_source, random_bits
from bethejax.sweeps.stream import Stream
from bethejax.transport import TransportBlock, chain_of
from bethejax.transport.chain import Chain
from bethejax.transport.guesses import FAINT_LLR


class LinkSource(Source):
    """Its batches are (frames, code blocks). A channel's side information is left out."""

    link: TransportBlock = static(default=None)
    chain: Chain = None  # type: ignore[assignment]

    @property
    def subject(self) -> object:
        return self.link

    @property
    def num_sent(self) -> int:
        return self.link.num_sent

    @property
    def bits_per_frame(self) -> int:
        return self.link.payload

    @property
    def words_per_frame(self) -> int:
        return self.chain.num_blocks

    def for_decoder(self, decoder: Decoder) -> Source:
        check_decoder(decoder, self.code)
        energy = decoder.energy_in_use()
        is_joint = energy.potential is LinearGaussian.potential
        if is_joint or any(family.is_on_air for family in energy.factors or ()):
            raise InputError(
                "a sweep of transport blocks drops the channel's side information, which this "
                "decoder's energy needs. Sweep one code block from nr_code, or decode without it"
            )
        return super().for_decoder(decoder)

    def may_be_guessed(self, decoder: Decoder, noise: float) -> bool:
        """Whether the decoder could be left with a payload of zeros for want of anything heard.

        That takes a frame in which no message bit on the air speaks for a 1.
        """
        while isinstance(decoder, OSD):
            decoder = decoder.decoder
        least = float(decoder.llr_step) / 2 if isinstance(decoder, IntegerMinSum) else FAINT_LLR
        channel, silent = self.channel.function, 1.0  # the share of the bits that say nothing
        if channel is bec:
            silent = noise
        elif channel is bsc:
            silent = float(abs(logit(noise)) <= least)
        elif is_our_channel(channel) and getattr(channel, "detector", "") is not None:
            spread = 2 / noise / getattr(channel, "order", 1) ** 0.5  # of its weakest LLRs
            silent = erf(least / spread / 2**0.5)
        places = np.unique(np.concatenate(self.chain.positions))
        on_air = np.count_nonzero(places % self.code.num_bits < self.code.dimension)
        return bool(((1 + silent) / 2) ** on_air > 1e-7)

    def shapes(self, frames: int) -> Batch:
        """A decoder sees code blocks."""
        llr = jax.ShapeDtypeStruct((frames, self.code.num_bits), np.float32)
        return jax.eval_shape(lambda batch: batch, Batch(self.code, llr))  # type: ignore[arg-type]

    def draw(self, seed: Array, noise: Array, high: Array, low: Array) -> tuple[Batch, Array]:
        noise_keys, _, word_keys = frame_keys(seed, noise, high, low)
        words = self.chain.codewords(random_bits(word_keys, self.link.payload))
        every = tuple(range(len(self.link.n)))
        llr, _ = self.heard(noise_keys, self.chain.transmit(words, every), noise)
        return Batch(self.code, self.chain.receive(llr, every), stamp=self.stamp), words


def source_for(
    code: Code | GallagerEnsemble | TransportBlock,
    channel: Channel,
    levels: list[float],
    random_codewords: bool = False,
    information_bits: bool = False,
) -> Source:
    """`make_source`, also for a transport block. That always has and counts random payloads."""
    if not isinstance(code, TransportBlock):
        return make_source(code, channel, levels, random_codewords, information_bits)
    width = getattr(channel, "bits_per_symbol", None) or 1
    if code.bits_per_symbol is None and float(width).is_integer():
        code = dataclasses.replace(code, bits_per_symbol=int(width))
    plain = make_source(code.code, channel, levels, random_codewords=True, num_sent=code.num_sent)
    parts = {name: getattr(plain, name) for name in field_names(plain)}
    return LinkSource(**parts, link=code, chain=chain_of(code))


def open_stream(
    own: Engine, next_piece: Supply, device: jax.Device | None = None
) -> Iterator[Done | None]:
    """Finished runs of frames, and None whenever it is safe to stop."""
    next_piece = engine.with_allowed_words(own, next_piece)
    if not isinstance(own.source, LinkSource):
        yield from Stream(own, next_piece, device)
        return
    source = (own := own.on(device)).source
    assert isinstance(source, LinkSource)
    run = own.as_decoding(replace(source.shapes(1), code=source.code))
    rows = np.arange(own.plan.chunk, dtype=np.uint32)
    for serial, piece in enumerate(iter(lambda: next_piece(1), None)):
        began, numbers = time.perf_counter(), engine.numbers_of(own.seed, piece, 0)
        batch, words = widened(engine.draw, ())(source, np.float32(piece.noise), numbers, rows)
        if np.isnan(np.asarray(batch.llr).min()):
            raise engine.nan_error(piece)
        scores = np.asarray(_score(source.chain, words, batch.llr, decode_here(run, batch)))
        # The first piece may have spent its time compiling.
        yield Done(piece, scores[: piece.frames], (time.perf_counter() - began) * (serial > 0))
        yield None


@jax.jit
def _score(chain: Chain, words: Array, received: Array, found: Decoded) -> Array:
    """The wrong bits of each payload, the verdict of its CRC, and its slowest block's steps."""
    bits, is_accepted, _ = chain.extract(found.bits, found.llr, received)
    errors = (bits != chain.extract(words)[0]).sum(1)
    verdict = jnp.where(is_accepted, WRONG_CODEWORD, NO_CODEWORD) + CAPPED * found.is_capped.any(1)
    return jnp.stack([errors, verdict, found.steps.max(1)], 1).astype(jnp.int32)

"""A transport block of 5G's shared channels, PDSCH and PUSCH: 3GPP TS 38.212, 7.2 and 6.2."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bethejax.arguments import binary_rows, real_rows, sized_rows
from bethejax.codes import Code
from bethejax.codes.sending import transmission_of
from bethejax.codes.standards.nr import base_graph, nr_code, transmissions
from bethejax.decoders import Decoder
from bethejax.drivers.decode import decode
from bethejax.errors import InputError, warn, whole_number
from bethejax.machinery import Tiling
from bethejax.pytree import Frozen, is_traced
from bethejax.transport.chain import Chain
from bethejax.transport.segmentation import segment, shares

_MOST_PAYLOAD, _MOST_SENT = 2**24, 2**26
# The standard rounds a payload to a table of sizes, so payload / n may miss the rate by this much.
_RATE_SLACK = 0.06


class TransportResult(Frozen):
    """What `TransportBlock.decode` returns.

    Attributes:
        bits: the payload, int8, shape (..., payload).
        crc_ok: whether the payload's CRC holds, and no code block is a mere guess of zeros by a
            decoder that heard too little; shape (...).
        block_crc_ok: the same for each code block, shape (..., num_blocks). A lone code block has
            no CRC of its own, and repeats `crc_ok`.
        steps: the decoder's steps on each code block, shape (..., num_blocks).
    """

    bits: Array
    crc_ok: Array
    block_crc_ok: Array
    steps: Array | None = None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TransportBlock:
    """What `nr_transport_block` returns. Its methods take any batch shape, and work under `jit`.

    Where a method takes `rv`, that picks one transmission. By default they follow each other.
    """

    payload: int
    n: tuple[int, ...]
    target_rate: float
    rv: tuple[int, ...]
    bits_per_symbol: int | None
    layers: int
    buffer_size: int | None

    @property
    def code(self) -> Code:
        """The code of every code block."""
        return chain_of(self).code

    @property
    def num_blocks(self) -> int:
        return chain_of(self).num_blocks

    @property
    def num_sent(self) -> int:
        """The bits on the air, in all transmissions."""
        return sum(self.n)

    @property
    def rate(self) -> float:
        """The payload over the bits on the air. Eb/N0 goes by it, so CRCs count as overhead."""
        return self.payload / self.num_sent

    def encode(self, message: ArrayLike, rv: int | None = None) -> Array:
        """The bits on the air, int8, from a payload of shape (..., payload)."""
        chain = chain_of(link := self._that_sends(rv))
        rows = binary_rows("message", message, self.payload, "payload bits")
        return chain.transmit(chain.codewords(rows), link._picked(rv))

    def receive(self, llr: ArrayLike, rv: int | None = None) -> Array:
        """The decoder's input, shape (..., num_blocks, code.num_bits). Differentiable.

        Without `rv`, `llr` may also end after any transmission. Repeated bits add up, and so do
        the results for separate transmissions.
        """
        return chain_of(self).receive(*self._heard(llr, rv))

    def _heard(self, llr: ArrayLike, rv: int | None) -> tuple[Array, tuple[int, ...]]:
        """The LLRs, checked, and the transmissions that they hold."""
        which, ends = self._picked(rv), list(itertools.accumulate(self.n))
        rows = real_rows("llr", llr, None, "bits on the air")
        if rv is None and rows.shape[-1] in ends:
            which = which[: ends.index(rows.shape[-1]) + 1]
        return sized_rows("llr", rows, sum(self.n[at] for at in which), "bits on the air"), which

    def extract(self, words: ArrayLike, llr: ArrayLike | None = None) -> TransportResult:
        """The payload and its verdicts, from decoded code blocks (..., num_blocks, bits).

        Give the decoder's posterior `llr` too. Undecided bits become 0 and zeros pass any CRC, so
        without it a block that was never heard cannot be told from a block of zeros.
        """
        rows = binary_rows("words", words, self.code.num_bits, "bits")
        if rows.shape[-2:-1] != (self.num_blocks,):
            raise InputError(
                f"words has shape {rows.shape}, but there are {self.num_blocks} blocks"
            )
        chain = chain_of(self)
        if llr is not None:
            llr = real_rows("llr", llr, self.code.num_bits, "bits")
            if llr.shape != rows.shape:
                raise InputError(f"llr has shape {llr.shape}, but words has {rows.shape}")
        elif (
            not is_traced(rows) and not np.asarray(rows)[..., : chain.code.dimension].any(-1).all()
        ):
            warn(
                "a code block is all zeros, which passes its CRC even if nothing was heard: give "
                "extract the decoder's LLRs too, as in link.extract(result.bits, result.llr)"
            )
        return TransportResult(*chain.extract(rows, llr))

    def decode(
        self,
        decoder: Decoder,
        llr: ArrayLike,
        max_steps: int = 100,
        *,
        rv: int | None = None,
        tiling: Tiling | None = None,
    ) -> TransportResult:
        """`receive`, then `bethejax.decode` on all code blocks at once, and then `extract`."""
        link = self._that_sends(rv)
        chain, heard = chain_of(link), link._heard(llr, rv)
        received = chain.receive(*heard)
        found = decode(decoder, link.code, received, max_steps, tiling=tiling)
        bits, crc_ok, each = chain.extract(found.bits, found.llr, received, *heard)
        return TransportResult(bits, crc_ok, each, found.steps)

    def _that_sends(self, rv: int | None) -> TransportBlock:
        """A block with one transmission can send it in any redundancy version."""
        if rv is None or len(self.n) > 1:
            return self
        return dataclasses.replace(self, rv=transmissions(self.n, rv, _MOST_SENT)[1])

    def _picked(self, rv: int | None) -> tuple[int, ...]:
        return tuple(range(len(self.n))) if rv is None else (transmission_of(rv, self.rv, self.n),)

    def __repr__(self) -> str:
        n, rv = ("/".join(map(str, values)) for values in (self.n, self.rv))
        options = {"rate": f"{self.target_rate:.6g}", "rv": rv * (self.rv != (0,))}
        options |= {
            x: str(y) for x in ("bits_per_symbol", "buffer_size") if (y := getattr(self, x))
        }
        options["layers"] = str(self.layers) * (self.layers > 1)
        words = "".join(f",{name}={value}" for name, value in options.items() if value)
        return f"TransportBlock(nr-tb:{self.payload},{n}{words})"


def nr_transport_block(
    payload: int,
    n: int | Sequence[int],
    rate: float | None = None,
    bits_per_symbol: int | None = None,
    *,
    rv: int | Sequence[int] = 0,
    layers: int = 1,
    buffer_size: int | None = None,
    tbs_lbrm: int | None = None,
) -> TransportBlock:
    """The channel coding of one 5G transport block, from its CRC to the bits before scrambling.

    Args:
        payload: A, the bits to send. The standard must be able to cut them into equal blocks.
        n: G, the bits on the air; or one number for each transmission.
        rate: the target code rate, which chooses the base graph. By default payload / n, with a
            warning if that is too near a limit to tell.
        bits_per_symbol: Q_m, for the interleaver and the shares of the code blocks. By default
            `sweep` takes its channel's, and `encode` takes 1.
        rv: the redundancy version; or one for each transmission.
        layers: the spatial layers that the block is mapped to.
        buffer_size: N_cb, for limited-buffer rate matching. By default the whole codeword.
        tbs_lbrm: or the reference payload from which the standard derives that limit.

    >>> link = bj.nr_transport_block(payload=24, n=96)
    >>> sent = link.encode(jnp.arange(24) % 2)
    >>> result = link.decode(bj.BP(), 4.0 * (1 - 2 * sent))
    >>> result.bits[:4].tolist(), bool(result.crc_ok)
    ([0, 1, 0, 1], True)
    """
    payload = whole_number("payload", payload, most=_MOST_PAYLOAD)
    lengths, versions = transmissions(n, rv, _MOST_SENT)
    if rate is not None and not (isinstance(rate, numbers.Real) and 0 < rate <= 1):
        raise InputError(f"rate must be above 0 and at most 1, not {rate!r}")
    target = payload / lengths[0] if rate is None else float(rate)
    segments = segment(payload, target)
    if sum(lengths) < (least := segments.count * segments.size):
        raise InputError(
            f"{sum(lengths):,} bits on the air cannot carry the {least:,} of this payload and its "
            "CRCs: the payload comes first"
        )
    if tbs_lbrm is not None:
        if buffer_size is not None:
            raise InputError("give buffer_size or tbs_lbrm, not both")
        buffer_size = 3 * whole_number("tbs_lbrm", tbs_lbrm) // (2 * segments.count)
    given = {"bits_per_symbol": bits_per_symbol, "buffer_size": buffer_size}
    width, limit = (None if x is None else whole_number(name, x) for name, x in given.items())
    link = TransportBlock(
        payload, lengths, target, versions, width, whole_number("layers", layers), limit
    )
    chain_of(link)  # It checks the rest.
    graphs = {base_graph(payload, target * (1 + x)) for x in (-_RATE_SLACK, _RATE_SLACK)}
    if rate is None and len(graphs) > 1:
        warn(
            f"payload / n = {target:.4f} takes base graph {segments.graph}, but lies near a limit. "
            "The standard chooses by the target rate of the MCS, which differs a little and may "
            f"take graph {3 - segments.graph}. Give that as rate="
        )
    return link


@functools.lru_cache(maxsize=32)
def chain_of(link: TransportBlock) -> Chain:
    """The arrays that these settings stand for."""
    segments, width = segment(link.payload, link.target_rate), link.bits_per_symbol or 1
    each = [shares(length, segments.count, width * link.layers) for length in link.n]
    options = {"rv": link.rv, "graph": segments.graph, "buffer_size": link.buffer_size}
    with jax.ensure_compile_time_eval():
        code = nr_code(segments.size, [max(own) for own in each], **options)  # type: ignore[arg-type]
        return Chain.of(link.payload, segments, code, each, width)

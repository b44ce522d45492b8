"""The sizes of a transport block's parts: 3GPP TS 38.212, 5.2.2, 5.4.2.1, 7.2.1 and 7.2.2."""

import itertools
from typing import NamedTuple

from bethejax.codes.standards.nr import base_graph, largest_block
from bethejax.errors import InputError
from bethejax.transport.crc import CRC16, CRC24A

BLOCK_CRC_BITS = 24
_LONGEST_WITH_CRC16 = 3824


class Segments(NamedTuple):
    graph: int
    polynomial: int  # of the CRC on the whole payload
    count: int  # type: ignore[assignment]
    size: int  # of each code block's message, with its CRC if there are several


def segment(payload: int, rate: float) -> Segments:
    if (found := _segments(payload, rate)) is None:
        below, above = (
            next(x for x in itertools.count(payload, step) if _segments(x, rate))
            for step in (-1, 1)
        )
        raise InputError(
            f"the standard cannot cut a payload of {payload:,} bits into equal code blocks at this "
            f"rate. The nearest that it can are {below:,} and {above:,}"
        )
    return found


def _segments(payload: int, rate: float) -> Segments | None:
    graph = base_graph(payload, rate)
    polynomial = CRC16 if payload <= _LONGEST_WITH_CRC16 else CRC24A
    total, most = payload + polynomial.bit_length() - 1, largest_block(graph)
    if total <= most:
        return Segments(graph, polynomial, 1, total)
    count = -(-total // (most - BLOCK_CRC_BITS))
    size, rest = divmod(total, count)
    return None if rest else Segments(graph, polynomial, count, size + BLOCK_CRC_BITS)


def shares(length: int, count: int, unit: int) -> list[int]:
    """Each code block's channel bits, in whole symbols on all layers. The last get the rest."""
    units, rest = divmod(length, unit)
    if rest:
        raise InputError(
            f"5G sends whole symbols on every layer, and n={length} is no multiple of {unit} bits: "
            f"take n={length - rest + unit}"
        )
    each, more = divmod(units, count)
    return [unit * each] * (count - more) + [unit * (each + 1)] * more

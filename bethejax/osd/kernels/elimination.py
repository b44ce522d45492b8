"""`elimination.reduced` in LLVM. A vector holds one word of several rows."""

import numpy as np

from bethejax.engines.native.builder import Builder, Register, Variable, type_of, word
from bethejax.engines.native.by_rows import Room

_WORD = type_of(np.uint32)


def write_row(
    b: Builder, room: Room, width: int, sizes: tuple[int, int], *arrays: Register
) -> None:
    (checks, places, ones, syndrome, reduced, pivots), (num_rows, num_edges) = arrays, sizes
    last, lanes = -(-width // 32), room.lanes
    num_words, stride = last + 1, -(-num_rows // lanes) * lanes
    matrix, row = room.words(stride * num_words), room.words(num_words)

    def flip(check: Register, at: int | Register, bits: Register) -> None:
        cell = b.plus(check, at, stride)
        b.write(matrix, cell, np.uint32, b.xor(b.read(matrix, cell, np.uint32), bits))

    def clear_column(number: Register, start: Register) -> Register:
        """Add the row to all others that hold its first one, and return that one's column."""
        with b.for_range(start, num_words) as at:
            b.write(row, at, np.uint32, b.read(matrix, b.plus(number, at, stride), np.uint32))
        place = b.cttz(b.read(row, start, np.uint32), type_of(bool)(1))
        bit = b.splat(b.shl(_WORD(1), place), lanes)
        with b.for_range(0, stride, lanes) as first:
            heads = b.read(matrix, b.plus(first, start, stride), np.uint32, lanes)
            holds = b.icmp_unsigned("==", b.and_(heads, bit), bit)
            with b.if_then(b.is_any(holds)), b.for_range(start, num_words) as at:
                old = b.read(matrix, b.plus(first, at, stride), np.uint32, lanes)
                new = b.xor(old, b.splat(b.read(row, at, np.uint32), lanes))
                b.write(matrix, b.plus(first, at, stride), np.uint32, b.select(holds, new, old))
        with b.for_range(start, num_words) as at:
            b.write(matrix, b.plus(number, at, stride), np.uint32, b.read(row, at, np.uint32))
        return b.add(b.trunc(b.plus(0, start, 32), _WORD), place)

    b.clear(matrix, 4 * stride * num_words)
    with b.for_range(0, num_rows) as check:
        flip(check, last, b.zext(b.read(syndrome, check, bool), _WORD))
    with b.for_range(0, num_edges) as edge:
        check, place = b.read_index(checks, edge), b.read_index(places, edge)
        with b.if_then(b.less(check, num_rows), likely=True):
            flip(check, last, b.zext(b.read(ones, edge, bool), _WORD))
            with b.if_then(b.less(place, 32 * last)):
                bit = b.shl(_WORD(1), b.trunc(b.and_(place, word(31)), _WORD))
                flip(check, b.lshr(place, word(5)), bit)
    with b.for_range(0, num_rows) as number:
        start = Variable(b, word(0))

        def is_empty() -> Register:
            own = b.read(matrix, b.plus(number, start.get(), stride), np.uint32)
            return b.and_(b.less(start.get(), last), b.icmp_unsigned("==", own, _WORD(0)))

        with b.as_long_as(is_empty):
            start.set(b.plus(start.get(), 1))
        b.write(pivots, number, np.int32, _WORD(32 * last))
        with b.if_then(b.less(start.get(), last)):
            b.write(pivots, number, np.int32, clear_column(number, start.get()))
    with b.for_range(0, num_words) as at:
        pairs = (reduced, num_rows), (matrix, stride)
        ends = (b.at(array, b.plus(0, at, step), np.uint32) for array, step in pairs)
        b.external("memcpy", reduced.type, *ends, word(4 * num_rows))

"""`elimination.weakest` in LLVM. A bit's rank is the number of bits that come before it."""

import numpy as np

from bethejax.engines.native.builder import WORD, Builder, Register, Variable, filled, type_of
from bethejax.engines.native.by_rows import Room

_INDEX, _LARGEST = type_of(np.int32), 2**31 - 1


def write_row(
    b: Builder, room: Room, width: int, size: int, beliefs: Register, ranking: Register
) -> None:
    """Without their signs, floats sort as integers do. Among equal ones the first comes first."""
    keys, lanes = room.words(size + room.lanes), 2 * room.lanes
    seen = room.words(size)  # For each rank, how many equal bits have taken it.
    b.clear(seen, 4 * size)
    b.write(keys, size, np.int32, filled(_LARGEST, np.int32, lanes))
    with b.for_range(0, size) as bit:
        b.write(keys, bit, np.int32, b.and_(b.read(beliefs, bit, np.int32), _INDEX(_LARGEST)))
    with b.for_range(0, size) as bit:
        key, counts = b.read(keys, bit, np.int32), Variable(b, filled(0, np.int32, lanes))
        with b.for_range(0, size, lanes) as first:
            others = b.read(keys, first, np.int32, lanes)
            is_before = b.icmp_signed("<", others, b.splat(key, lanes))
            counts.set(b.add(counts.get(), b.zext(is_before, others.type)))
        rank = b.external(f"llvm.vector.reduce.add.v{lanes}i32", _INDEX, counts.get())
        equals = b.read(seen, b.zext(rank, WORD), np.int32)
        b.write(seen, b.zext(rank, WORD), np.int32, b.add(equals, _INDEX(1)))
        with b.if_then(b.less(place := b.zext(b.add(rank, equals), WORD), width)):
            b.write(ranking, place, np.int32, b.trunc(bit, _INDEX))

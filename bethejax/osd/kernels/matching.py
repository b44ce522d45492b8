"""`matching.match` in LLVM.

The pairs that end in an item are boxed after those that start with it have looked for their match.
So each set of four is met once. A sum is given up as soon as it cannot win.
"""

import functools

import numpy as np

from bethejax.engines.native.builder import Builder, Register, Variable, type_of, word
from bethejax.engines.native.by_rows import Room
from bethejax.osd.matching import Sizes

_INDEX = type_of(np.int32)


def write_row(b: Builder, room: Room, sizes: Sizes, real: np.dtype, *arrays: Register) -> None:
    numbers, matrix, free, band, own, dear, tables, bound, found = arrays
    count, width, depth, target = (b.read_index(numbers, at) for at in range(4))
    keys, words = _items(b, room, sizes, count, width, matrix, free, band)
    empty, end = word(sizes.band), b.plus(sizes.spare, count)
    fills, boxes = room.words(2**sizes.band), room.words(sizes.places)
    best = Variable(b, b.read(bound, 0, real))
    cheapest_boxed = Variable(b, type_of(real)(np.inf))

    def key_and_cost(*pair: Register) -> tuple[Register, Register]:
        costs = (b.read(own, x, real) for x in pair)
        return b.xor(*(b.read_index(keys, x) for x in pair)), b.fadd(*costs)

    def may_win(cost: Register) -> Register:
        return b.fcmp_ordered("<", cost, best.get())

    def price(items: list[Register], at: Register) -> Register:
        parts = (b.read_index(words, b.plus(at, x, sizes.words)) for x in items)
        rows = functools.reduce(b.xor, parts, b.read_index(dear, at))
        table = b.at(tables, b.plus(0, at, 1024), real)
        bytes_ = (b.plus(256 * x, b.and_(b.lshr(rows, word(8 * x)), word(255))) for x in range(4))
        return functools.reduce(b.fadd, (b.read(table, x, real) for x in bytes_))

    def judge(items: list[Register], cost: Register) -> None:
        total, at = Variable(b, cost), Variable(b, word(0))
        with b.as_long_as(lambda: b.and_(b.less(at.get(), sizes.words), may_win(total.get()))):
            total.set(b.fadd(total.get(), price(items, at.get())))
            at.set(b.plus(at.get(), 1))
        with b.if_then(may_win(total.get()), likely=False):
            best.set(total.get())
            for place, item in enumerate(items):
                b.write(found, place, np.int32, b.trunc(item, _INDEX))

    def look_for_match(k: Register, m: Register) -> None:
        key, cost = key_and_cost(k, m)
        box = b.xor(key, target)
        judge([empty, empty, k, m], cost)
        with (
            b.if_then(may_win(b.fadd(cheapest_boxed.get(), cost))),
            b.for_range(0, b.read_index(fills, box)) as place,
        ):
            entry = b.read_index(boxes, b.plus(place, b.mul(box, depth)))
            i, j = b.and_(entry, word(0xFFFF)), b.lshr(entry, word(16))
            judge([i, j, k, m], b.fadd(key_and_cost(i, j)[1], cost))

    def put_in_box(i: Register, j: Register) -> None:
        box, cost = key_and_cost(i, j)
        is_cheaper = b.fcmp_ordered("<", cost, cheapest_boxed.get())
        cheapest_boxed.set(b.select(is_cheaper, cost, cheapest_boxed.get()))
        with b.if_then(b.less(fill := b.read_index(fills, box), depth), likely=True):
            entry = b.trunc(b.plus(i, j, 2**16), _INDEX)
            b.write(boxes, b.plus(fill, b.mul(box, depth)), np.int32, entry)
            b.write(fills, box, np.int32, b.trunc(b.plus(fill, 1), _INDEX))

    b.clear(fills, b.shl(word(4), width))
    b.clear(found, 16)
    with b.for_range(sizes.spare, end) as middle:
        with b.for_range(b.plus(middle, 1), end) as later:
            look_for_match(middle, later)
        with b.for_range(
            b.sub(empty, width), middle if sizes.order == 4 else sizes.spare
        ) as earlier:
            put_in_box(earlier, middle)


def _items(
    b: Builder, room: Room, sizes: Sizes, count: Register, width: Register, *arrays: Register
) -> tuple[Register, Register]:
    """Each item's key, and its rows packed in words."""
    matrix, free, band = arrays
    keys, words = room.words(sizes.items), room.words(sizes.items * sizes.words)
    b.clear(words, 4 * sizes.spare * sizes.words)
    for item in range(sizes.spare):
        b.write(keys, item, np.int32, _INDEX(2**sizes.band >> (item + 1)))
    with b.for_range(0, count) as number:
        item, column = b.plus(sizes.spare, number), b.read_index(free, number)
        rows = b.at(matrix, b.plus(0, b.lshr(column, word(5)), 32 * sizes.words), np.uint32)
        shift, key = b.and_(column, word(31)), Variable(b, word(0))
        bit = b.splat(b.trunc(b.shl(word(1), shift), _INDEX), 32)
        with b.for_range(0, sizes.words) as at:
            held = b.and_(b.read(rows, b.plus(0, at, 32), np.uint32, 32), bit)
            packed = b.lanes_set(b.icmp_unsigned("==", held, bit))
            b.write(words, b.plus(at, item, sizes.words), np.uint32, packed)
        with b.for_range(0, width) as at:
            one = b.and_(b.lshr(b.read_index(rows, b.read_index(band, at)), shift), word(1))
            key.set(b.or_(key.get(), b.shl(one, at)))
        b.write(keys, item, np.int32, b.trunc(key.get(), _INDEX))
    return keys, words

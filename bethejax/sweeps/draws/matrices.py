"""`gallager.edges_of` in LLVM. XLA's shuffles and scatters take ten times as long."""

import dataclasses

import numpy as np
from llvmlite import ir

from bethejax.codes import GallagerEnsemble
from bethejax.engines.native.builder import Builder, Register, Variable, filled, type_of
from bethejax.engines.native.by_rows import Room
from bethejax.sweeps.draws.vectors import counting, within

_INDEX = ir.IntType(32)


def write_row(
    b: Builder,
    room: Room,
    ensemble: GallagerEnsemble,
    draws: Register,
    *results: Register,
) -> None:
    """Scattered writes are faster in memory that stays in the cache, even with a copy."""
    size = ensemble.num_bits * ensemble.bit_degree
    tables = room.words(size), room.words(size)
    _write_edges(b, room, ensemble, draws, *tables)
    for table, result in zip(tables, results, strict=True):
        with within(b, size, room.lanes) as (first, lanes):
            b.write(result, first, np.int32, b.read(table, first, np.int32, lanes))


def _write_edges(
    b: Builder,
    room: Room,
    ensemble: GallagerEnsemble,
    draws: Register,
    edge_bits: Register,
    bit_edges: Register,
) -> None:
    num_bits, bands, degree = dataclasses.astuple(ensemble)
    width = num_bits // degree
    num_checks = bands * width
    order, edges = room.words(num_bits), room.words(num_bits)

    def join(band: int | Register, bit: Register, edge: Register) -> None:
        b.write(edge_bits, edge, np.int32, b.trunc(bit, _INDEX))
        b.write(bit_edges, b.plus(bit, band, num_bits), np.int32, b.trunc(edge, _INDEX))

    with b.for_range(0, width) as check, b.for_range(0, degree) as slot:
        join(0, b.plus(slot, check, degree), b.plus(check, slot, num_checks))
    with b.for_range(1, bands) as band:
        _shuffle(
            b, room, b.at(draws, b.plus(-num_bits, band, num_bits), np.uint32), order, num_bits
        )
        with b.for_range(0, degree) as member, b.for_range(0, width, room.lanes) as check:
            # A vector may spill into the next member's edges, which are written after it.
            place = b.plus(check, member, width)
            slots = _count_smaller(b, room.lanes, order, place, check, width, degree)
            checks = counting(b, b.plus(check, band, width), room.lanes)
            own = b.add(b.mul(slots, filled(num_checks, np.int32, room.lanes)), checks)
            b.write(edges, place, np.int32, own)
        with b.for_range(0, num_bits) as place:
            join(band, b.read_index(order, place), b.read_index(edges, place))


def _shuffle(b: Builder, room: Room, draws: Register, order: Register, size: int) -> None:
    """Fisher-Yates. Vectors cannot divide integers, but float64 holds these remainders exactly."""
    partners = room.words(size)
    with within(b, size, room.lanes) as (first, lanes):
        reals, whole = type_of(np.float64, lanes), type_of(np.int32, lanes)
        draw = b.uitofp(b.read(draws, first, np.uint32, lanes), reals)
        choices = b.sitofp(counting(b, b.plus(first, 1), lanes), reals)
        quotient = b.external(f"llvm.floor.v{lanes}f64", reals, b.fdiv(draw, choices))
        b.write(partners, first, np.int32, b.fptosi(b.fsub(draw, b.fmul(quotient, choices)), whole))
    with b.for_range(0, size) as item:
        partner = b.read_index(partners, item)
        b.write(order, item, np.int32, b.read(order, partner, np.int32))
        b.write(order, partner, np.int32, b.trunc(item, _INDEX))


def _count_smaller(
    b: Builder,
    lanes: int,
    order: Register,
    place: Register,
    check: Register,
    width: int,
    degree: int,
) -> Register:
    """For the bits from `place` on, how many bits of their checks come before them."""
    own, count = b.read(order, place, np.int32, lanes), Variable(b, filled(0, np.int32, lanes))
    with b.for_range(0, degree) as member:
        other = b.read(order, b.plus(check, member, width), np.int32, lanes)
        count.set(b.add(count.get(), b.zext(b.icmp_signed("<", other, own), own.type)))
    return count.get()

"""Write the instructions that work out an expression for one vector of nodes."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir

from bethejax.engines.native.builder import Builder, Register, filled, type_of, word
from bethejax.engines.native.expressions import (
    EDGE,
    FRAME,
    Expression,
    UntranslatableError,
    depends_only_on,
)
from bethejax.engines.native.instructions import Types, instruction_for
from bethejax.engines.native.schedule import Store
from bethejax.engines.native.wiring import Case, Wiring

Key: TypeAlias = tuple[Expression, int | None]  # with the slot, if it belongs to an edge
_LINE = 64  # of the cache, in bytes
_MOST_INSTRUCTIONS = 50_000  # LLVM would take longer than XLA does.


class Table(NamedTuple):
    """An operand that all frames share, in the order of a tile or else in the user's."""

    rows: Callable[[], Any]
    dtype: np.dtype
    place: str | None
    is_tiled: bool


class Kernel:
    """The module being written. Each of its functions gets a job and a tile.

    The job lists the addresses of the call's arrays. The tile is one thread's own memory.
    """

    def __init__(self, wiring: Wiring, counts: dict[str, int], common: Store | None) -> None:
        self.module, self.wiring, self.common = ir.Module(), wiring, common
        self.counts: dict[Any, int] = counts | {FRAME: 1}  # the length of a frame's row, by place
        self.operands: dict[Hashable, int] = {}
        self.offsets: dict[Hashable, int] = {}
        self.tile_bytes = self.instructions = 0
        self.most_instructions = _MOST_INSTRUCTIONS

    def operand(self, b: Builder, name: Hashable) -> Register:
        number = self.operands.setdefault(name, len(self.operands))
        return b.prologue.read_pointer(b.function.args[0], 8 * number)

    def memory(self, b: Builder, name: Hashable, size: int) -> Register:
        if name not in self.offsets:
            self.offsets[name] = self.tile_bytes
            # An odd number of lines keeps arrays from competing for the same places in the cache.
            self.tile_bytes += (-(-size // _LINE) | 1) * _LINE
        return b.prologue.at(b.function.args[1], self.offsets[name])

    def array(self, b: Builder, store: Store) -> Register:
        count = self.wiring.size(store.place) * (store.detail or 1)
        return self.memory(b, store, count * store.dtype.itemsize)

    def links(self, b: Builder) -> Register:
        """Those of a frame's own matrix are copied into the tile."""
        if (links := self.wiring.links).ndim == 1:
            return self.operand(b, "links")
        return self.memory(b, "links", 4 * links.shape[1])


class Visit:
    """Subclasses say where the values in `known`, the inputs and the tables lie.

    What is the same for all nodes goes to the function's prologue, and into `hoisted`.
    """

    case = Case(0, 0)

    def __init__(
        self,
        kernel: Kernel,
        b: Builder,
        width: int,
        known: dict[Expression, Store],
        hoisted: dict[Key, Register],
    ) -> None:
        self.kernel, self.b, self.width, self.known = kernel, b, width, known
        self.hoisted, self.own = hoisted, dict[Key, Register]()

    def load(self, b: Builder, x: Expression, slot: int | None) -> Register:
        raise NotImplementedError

    def table_entry(self, x: Expression, slot: int | None) -> tuple[bool, int, Register]:
        """Whether it reads tables in a tile's order, the length of a row, and the place in it."""
        raise NotImplementedError

    def has_one_frame(self) -> bool:
        return True

    def plan(self, wanted: list[Key]) -> dict[Key, list[Key]]:
        """The values still needed, with their arguments.

        They come in the order of the trace, which interleaves the slots and keeps a processor busy.
        """
        needed, waiting = dict[Key, list[Key]](), list(wanted)
        while waiting:
            if (key := waiting.pop()) not in needed and key not in self._done(key):
                needed[key] = self.arguments(*key)
                waiting += needed[key]
        return dict(sorted(needed.items(), key=lambda x: (x[0][0].serial, x[0][1] or 0)))

    def work_out(self, key: Key, arguments: list[Key]) -> None:
        self.kernel.instructions += 1
        if self.kernel.instructions > self.kernel.most_instructions:
            raise UntranslatableError("a step is too long to be written out for each degree")
        if key not in self._done(key):
            given = [self._done(y)[y] for y in arguments]
            b = self.b if key[0].is_on_nodes else self.b.prologue
            self._done(key)[key] = self._emit(b, *key, given)

    def value(self, x: Expression, slot: int | None = None) -> Register:
        for step in self.plan([key := (x, slot)]).items():
            self.work_out(*step)
        return self._done(key)[key]

    def _done(self, key: Key) -> dict[Key, Register]:
        return self.own if key[0].is_on_nodes else self.hoisted

    def arguments(self, x: Expression, slot: int | None) -> list[Key]:
        if x in self.known or x.operation in ("to_edges", "from_edge"):
            return []
        if x.operation == "slot" and x.detail >= self.case.degree:
            raise UntranslatableError("a layer's update reads slots that a short check lacks")
        if x.operation == "slot":
            return [(x.arguments[0], x.detail)]
        if x.operation == "select_n" and (test := x.arguments[0]).operation == "has_slot":
            return [(x.arguments[1 + (test.detail < self.case.degree)], None)]
        if x.operation in ("by_degree", "update"):
            return [(x.arguments[x.detail[self.case.slots] + (slot or 0)], None)]
        return [(y, slot if y.place == EDGE else None) for y in x.arguments]

    def _emit(self, b: Builder, x: Expression, slot: int | None, given: list[Register]) -> Register:
        if x in self.known:
            return self.load(b, x, slot)
        match x.operation:
            case "constant":
                return filled(x.detail, x.dtype, self.width)
            case "has_slot":
                return filled(x.detail < self.case.degree, bool, self.width)
            case "from_edge" if x.detail >= self.case.degree:
                return filled(0, x.dtype, self.width)
            case "input" | "carried" | "to_edges" | "from_edge":
                return self.load(b, x, slot)
            case "slot" | "own" | "spread" | "by_degree" | "update":
                return given[0]
            case "select_n" if len(given) == 1:
                return given[0]
            case "table":
                return self._look_up(b, x, slot, *given)
        return self.apply(b, x.operation, x.arguments[-1].dtype, x.dtype, *given)

    def apply(
        self, b: Builder, name: str, old: np.dtype, new: np.dtype, *given: Register
    ) -> Register:
        if (instruction := instruction_for(name, old)) is None:
            raise UntranslatableError(f"the decoder uses `{name}` on {old}")
        return instruction(b, Types(old, new, self.width), *given)

    def _look_up(self, b: Builder, x: Expression, slot: int | None, rows: Register) -> Register:
        """Whoever made the expression has forced its rows into range."""
        is_tiled, length, at = self.table_entry(x, slot) if x.is_on_nodes else (False, 1, word(0))
        place = x.place if x.is_on_nodes else None
        table = self.kernel.operand(b, Table(x.detail, x.dtype, place, is_tiled))

        def entry(lane: int, width: int | None = None) -> Register:
            once = b.prologue
            row = once.sext(once.extract_element(rows, word(lane)), at.type)
            return b.read(once.at(table, once.plus(0, row, length), x.dtype), at, x.dtype, width)

        if x.is_on_nodes and self.has_one_frame():
            return entry(0, self.width)
        if self.has_one_frame() or depends_only_on(x.arguments[0], self.kernel.common):
            return b.splat(entry(0), self.width)
        lanes = type_of(x.dtype, self.width)(None)
        for lane in range(self.width):
            lanes = b.insert_element(lanes, entry(lane), word(lane))
        return lanes

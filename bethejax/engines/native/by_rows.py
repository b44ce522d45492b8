"""The function that XLA calls for `engines.rowwise`: a loop that runs a kernel on each row."""

import functools
import importlib
from collections.abc import Hashable

import numpy as np
from llvmlite import ir

from bethejax.engines.native import linking
from bethejax.engines.native.builder import POINTER, Builder, Register, function
from bethejax.engines.native.handlers import ARGUMENTS, RESULTS, answer_query, field_of


class Room:
    """What a kernel has to work with: vectors of `lanes` words, and memory that rows take in turn.

    The memory is one more result of the call, since a thread's stack is too small for a long code.
    """

    def __init__(self, b: Builder, memory: Register, lanes: int) -> None:
        self.b, self.memory, self.lanes, self.size = b, memory, lanes, 0

    def words(self, count: int) -> Register:
        """An array of 32-bit words. Two vectors that start within it may reach past its end."""
        start = self.size
        self.size += 4 * self.lanes * (count // self.lanes + 3)
        return self.b.at(self.memory, start)


@functools.cache
def compiled(
    writer: str, settings: tuple[Hashable, ...], given: int, rows: tuple[tuple[int, np.dtype], ...]
) -> tuple[linking.Module, int]:
    """The kernel's code, and the bytes of memory that it needs.

    `rows` has the length and type of a row of each of the `given` arrays, and then of each result.
    The call's first argument is the number of rows.
    """
    module, processor = ir.Module(), linking.this_processor()
    write_row = importlib.import_module(writer).write_row
    with function(module, "handler", POINTER) as b:
        answer_query(b)
        count, *arrays = (field_of(b, ARGUMENTS, at) for at in range(1 + given))
        *results, memory = (field_of(b, RESULTS, at) for at in range(len(rows) - given + 1))
        room = Room(b, memory, processor.vector_bytes // 4)
        with b.for_range(0, b.read_index(count, 0)) as row:
            pairs = zip(arrays + results, rows, strict=True)
            starts = [b.at(array, b.plus(0, row, size), dtype) for array, (size, dtype) in pairs]
            write_row(b, room, *settings, *starts)
    return linking.Module.of(str(module), processor), room.size

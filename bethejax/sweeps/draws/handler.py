"""The function that XLA calls: a loop that runs a kernel's code on each row."""

import functools
import importlib
from collections.abc import Hashable

import numpy as np
from llvmlite import ir

from bethejax.engines.native import linking
from bethejax.engines.native.builder import POINTER, Builder, Register, function

# Offsets in bytes into the structures of `xla/ffi/api/c_api.h`, among jaxlib's headers.
_EXTENSION, _ARGUMENTS, _RESULTS = 8, 72, 112  # in XLA_FFI_CallFrame
_DATA = 24  # in XLA_FFI_Buffer
_KIND, _METADATA, _IS_QUERY = 8, 24, 1  # in XLA_FFI_Metadata_Extension
_VERSION_AND_TRAITS = 24  # in XLA_FFI_Metadata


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
) -> tuple[str, int]:
    """The target for `jax.ffi`, and the bytes of memory that it needs.

    `rows` has the length and type of a row of each of the `given` arrays, and then of each result.
    The call's first argument is the number of rows.
    """
    module, processor = ir.Module(), linking.this_processor()
    write_row = importlib.import_module(f"{__package__}.{writer}").write_row
    with function(module, "handler", POINTER) as b:
        (call,) = b.function.args
        _answer_query(b, call)
        count, *arrays = (_buffer(b, call, _ARGUMENTS, at) for at in range(1 + given))
        *results, memory = (_buffer(b, call, _RESULTS, at) for at in range(len(rows) - given + 1))
        room = Room(b, memory, processor.vector_bytes // 4)
        with b.for_range(0, b.read_index(count, 0)) as row:
            pairs = zip(arrays + results, rows, strict=True)
            starts = [b.at(array, b.plus(0, row, size), dtype) for array, (size, dtype) in pairs]
            write_row(b, room, *settings, *starts)
    return linking.target_for(str(module), processor), room.size


def _buffer(b: Builder, call: Register, side: int, number: int) -> Register:
    return b.read_pointer(b.read_pointer(b.read_pointer(call, side), 8 * number), _DATA)


def _answer_query(b: Builder, call: Register) -> None:
    """XLA's first call only asks for the version of the interface."""
    extension, number = b.read_pointer(call, _EXTENSION), ir.IntType(32)
    with b.if_then(b.icmp_unsigned("!=", extension, POINTER(None))):
        kind = b.read(b.at(extension, _KIND), 0, np.int32)
        with b.if_then(b.icmp_signed("==", kind, number(_IS_QUERY))):
            answer = b.at(b.read_pointer(extension, _METADATA), _VERSION_AND_TRAITS)
            for at, value in enumerate((*linking.api_version(), 0)):
                b.write(answer, at, np.int32, number(value))
            b.ret(POINTER(None))

"""Write the loop over a batch's frames, and the handler by which XLA calls it.

Each thread has a tile. It fills the free lanes from a queue that all threads share, takes a step,
and lets the frames that are done leave.
"""

from __future__ import annotations

import numpy as np
from llvmlite import ir

from bethejax.engines.native.builder import (
    POINTER,
    WORD,
    Builder,
    Register,
    Variable,
    function,
    word,
)
from bethejax.engines.native.passes import write_pass
from bethejax.engines.native.program import Program
from bethejax.engines.native.rows import REPORT, row_of, write_entry, write_exit
from bethejax.engines.native.visits import Kernel

RESULTS = *REPORT, "has_nan", "tiles"
# The first words of a job. The addresses of the arguments follow.
HEADER = "frames", "next frame", "next tile", *RESULTS
_MOST_THREADS = 1024
# Offsets in bytes into the structures of `xla/ffi/api/c_api.h`, among jaxlib's headers.
_EXTENSION, _ARGUMENTS, _RESULTS = 8, 72, 112  # in XLA_FFI_CallFrame
_DATA, _DIMENSIONS = 24, 40  # in XLA_FFI_Buffer
_KIND, _METADATA, _IS_QUERY = 8, 24, 1  # in XLA_FFI_Metadata_Extension
_MAJOR, _MINOR, _TRAITS = 24, 28, 32  # in XLA_FFI_Metadata


def write_all(kernel: Kernel, program: Program, api_version: tuple[int, int]) -> None:
    kernel.operands.update((name, at) for at, name in enumerate(HEADER))
    _write_handler(kernel, _write_thread(kernel, program), api_version)


def _write_thread(kernel: Kernel, program: Program) -> ir.Function:
    enter, leave = write_entry(kernel, program), write_exit(kernel, program)
    passes, lanes = [write_pass(kernel, x) for x in program.passes], kernel.wiring.frames
    with function(kernel.module, "work", POINTER, POINTER) as b:
        job, tile = b.function.args
        frames = kernel.memory(b, "frames", 8 * lanes)  # the frame in each lane, or -1
        is_done, busy = kernel.array(b, program.is_done), Variable(b, word(0))

        def seat(lane: Register) -> None:
            frame = _next_frame(kernel, b, program)
            b.write(frames, lane, np.int64, frame)
            with b.if_then(b.less(-1, frame)):
                b.call(enter, [job, tile, frame, lane])
                busy.set(b.plus(busy.get(), 1))

        with b.for_range(0, lanes) as lane:
            seat(lane)
        with b.as_long_as(lambda: b.and_(b.less(0, busy.get()), _may_go_on(kernel, b))):
            for one in passes:
                b.call(one, [job, tile])
            with b.for_range(0, lanes) as lane:
                frame = b.read(frames, lane, np.int64)
                with b.if_then(b.and_(b.read(is_done, lane, bool), b.less(-1, frame))):
                    b.call(leave, [job, tile, frame, lane])
                    busy.set(b.plus(busy.get(), -1))
                    seat(lane)
    work = b.function
    with function(kernel.module, "thread", POINTER) as b:
        start = b.plus(0, _take(b, "next tile"), kernel.tile_bytes)
        b.call(work, [*b.function.args, b.at(kernel.operand(b, "tiles"), start)])
    return b.function


def _take(b: Builder, counter: str) -> Register:
    address = b.at(b.function.args[0], 8 * HEADER.index(counter))
    return b.atomic_rmw("add", address, word(1), "monotonic")


def _next_frame(kernel: Kernel, b: Builder, program: Program) -> Register:
    """The next wanted frame, or -1. Those that it passes over get a report of zeros."""
    count, frame = b.read(b.function.args[0], 0, np.int64), Variable(b, word(-1))
    is_open = Variable(b, ir.IntType(1)(1))
    with b.as_long_as(is_open.get):
        is_open.set(b.less(taken := _take(b, "next frame"), count))
        with b.if_then(is_open.get()):
            b.write(kernel.operand(b, "has_nan"), taken, bool, ir.IntType(1)(0))
            with b.if_else(b.read(kernel.operand(b, "is_wanted"), taken, bool)) as (wanted, other):
                with wanted:
                    frame.set(taken)
                    is_open.set(ir.IntType(1)(0))
                with other:
                    for name, x in zip(REPORT, program.leaving, strict=True):
                        row = row_of(kernel, b, name, x, taken)
                        with b.for_range(0, kernel.counts[x.place] * x.dtype.itemsize) as at:
                            b.write(row, at, np.uint8, ir.IntType(8)(0))
    return frame.get()


def _may_go_on(kernel: Kernel, b: Builder) -> Register:
    """Ctrl-C writes the call's ticket to `cancelled`."""
    cancelled = ir.GlobalVariable(kernel.module, ir.IntType(32), "cancelled")
    ticket = b.read(kernel.operand(b, "ticket"), 0, np.int32)
    return b.icmp_signed("!=", b.load_atomic(cancelled, "monotonic", 4), ticket)


def _write_handler(kernel: Kernel, thread: ir.Function, api_version: tuple[int, int]) -> None:
    """XLA first calls it to ask for its version, and then for each run."""
    with function(kernel.module, "handler", POINTER) as b:
        (call,), number = b.function.args, ir.IntType(32)
        extension = b.read_pointer(call, _EXTENSION)
        with b.if_then(b.icmp_unsigned("!=", extension, POINTER(None))):
            kind = b.read(b.at(extension, _KIND), 0, np.int32)
            with b.if_then(b.icmp_signed("==", kind, number(_IS_QUERY))):
                metadata = b.read_pointer(extension, _METADATA)
                for at, value in zip((_MAJOR, _MINOR, _TRAITS), (*api_version, 0), strict=True):
                    b.write(b.at(metadata, at), 0, np.int32, number(value))
                b.ret(POINTER(None))

        def buffer(name: object, field: int) -> Register:
            at, results = kernel.operands[name] - HEADER.index(RESULTS[0]), len(RESULTS)
            side, at = (_RESULTS, at) if at < results else (_ARGUMENTS, at - results)
            return b.read_pointer(b.read_pointer(b.read_pointer(call, side), 8 * at), field)

        def length(name: str) -> Register:
            return b.read(buffer(name, _DIMENSIONS), 0, np.int64)

        job = b.words(len(kernel.operands))
        header = length("steps"), word(0), word(0)
        addresses = (buffer(name, _DATA) for name in list(kernel.operands)[len(header) :])
        for at, value in enumerate((*header, *addresses)):
            b.write(job, at, np.int64, value)
        # A new thread inherits XLA's setting that flushes denormals. If it cannot start, the
        # others take its frames.
        helpers, started = b.words(_MOST_THREADS), Variable(b, word(0))
        count = length("tiles")
        with b.for_range(1, b.select(b.less(count, _MOST_THREADS), count, word(_MOST_THREADS))):
            own = b.at(helpers, started.get(), np.int64)
            failure = b.external("pthread_create", number, own, POINTER(None), thread, job)
            started.set(b.add(started.get(), b.zext(b.icmp_signed("==", failure, number(0)), WORD)))
        b.call(thread, [job])
        with b.for_range(0, started.get()) as at:
            b.external("pthread_join", number, b.read(helpers, at, np.int64), POINTER(None))

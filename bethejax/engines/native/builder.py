"""LLVM's builder, with loops, variables and arrays."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from jax.typing import DTypeLike
from llvmlite import ir

Register: TypeAlias = Any  # one of LLVM's values
WORD, POINTER = ir.IntType(64), ir.PointerType()


def type_of(dtype: DTypeLike, width: int | None = None) -> ir.Type:
    """A scalar, or a vector of so many lanes."""
    dtype = np.dtype(dtype)
    reals = {4: ir.FloatType(), 8: ir.DoubleType()}
    scalar = ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)
    scalar = reals[dtype.itemsize] if dtype.kind == "f" else scalar
    return scalar if width is None else ir.VectorType(scalar, width)


def filled(value: Any, dtype: DTypeLike, width: int) -> Register:
    """A constant vector."""
    number = ir.Constant(type_of(dtype), np.asarray(value).astype(dtype).item())
    vector = ir.FormattedConstant(number.type, f"splat ({number})")
    vector.type = type_of(dtype, width)  # Given this at first, llvmlite would list every lane.
    return vector


def word(value: int | Register) -> Register:
    return ir.Constant(WORD, int(value)) if isinstance(value, int | np.integer) else value


class Variable:
    def __init__(self, builder: Builder, first: Register) -> None:
        self.builder, self.cell = builder, builder.prologue.alloca(first.type)
        self.set(first)

    def get(self) -> Register:
        return self.builder.load(self.cell)

    def set(self, value: Register) -> None:
        self.builder.store(value, self.cell)


class Builder(ir.IRBuilder):
    """Writes one function. What its `prologue` writes runs first, and once."""

    prologue: Builder

    def at(self, array: Register, index: int | Register, dtype: DTypeLike = np.uint8) -> Register:
        stride = ir.IntType(8 * np.dtype(dtype).itemsize)
        return self.gep(array, [word(index)], source_etype=stride)

    def words(self, count: int) -> Register:
        """An array on the stack."""
        array = self.prologue.alloca(WORD, count)
        array.type = POINTER
        return array

    def read(self, array: Register, index: Any, dtype: DTypeLike, width: int | None = None) -> Any:
        """Entries from `index` on. Booleans are stored as bytes."""
        stored = type_of(np.uint8 if np.dtype(dtype) == bool else dtype, width)
        value = self.load(self.at(array, index, dtype), typ=stored, align=1)
        return self.icmp_unsigned("!=", value, stored(None)) if np.dtype(dtype) == bool else value

    def write(self, array: Register, index: Any, dtype: DTypeLike, value: Register) -> None:
        if np.dtype(dtype) == bool:
            value = self.zext(value, type_of(np.uint8, getattr(value.type, "count", None)))
        self.store(value, self.at(array, index, dtype), align=1)

    def gather(self, array: Register, indices: list[Register], dtype: DTypeLike) -> Register:
        """Lane by lane, which many processors do faster than by their own instruction."""
        vector = type_of(dtype, len(indices))(None)
        for lane, index in enumerate(indices):
            vector = self.insert_element(vector, self.read(array, index, dtype), word(lane))
        return vector

    def scatter(
        self, array: Register, indices: list[Register], dtype: DTypeLike, vector: Register
    ) -> None:
        for lane, index in enumerate(indices):
            self.write(array, index, dtype, self.extract_element(vector, word(lane)))

    def clear(self, array: Register, size: int | Register) -> None:
        self.external("memset", POINTER, array, ir.IntType(32)(0), word(size))

    def count_up(self, counter: Register) -> Register:
        """Take a number from a counter that all threads share."""
        return self.atomic_rmw("add", counter, word(1), "monotonic")

    def read_index(self, table: Register, index: int | Register) -> Register:
        return self.zext(self.read(table, index, np.int32), WORD)

    def read_pointer(self, record: Register, offset: int) -> Register:
        return self.load(self.at(record, offset), typ=POINTER)

    def splat(self, scalar: Register, width: int) -> Register:
        nothing = ir.VectorType(scalar.type, width)(None)
        first = self.insert_element(nothing, scalar, word(0))
        return self.shuffle_vector(first, nothing, type_of(np.int32, width)(None))

    def lanes_set(self, flags: Register) -> Register:
        """A vector of booleans as the bits of one integer."""
        return self.bitcast(flags, ir.IntType(flags.type.count))

    def is_any(self, flags: Register) -> Register:
        return self.icmp_unsigned("!=", bits := self.lanes_set(flags), bits.type(0))

    def less(self, a: int | Register, b: int | Register) -> Register:
        return self.icmp_signed("<", word(a), word(b))

    def plus(self, a: int | Register, b: int | Register, times: int = 1) -> Register:
        """a + b * times."""
        return self.add(word(a), word(b) if times == 1 else self.mul(word(b), word(times)))

    def external(self, name: str, result: ir.Type, *arguments: Register) -> Register:
        """Call a function of LLVM's or of the C library's."""
        kind = ir.FunctionType(result, [x.type for x in arguments])
        return self.call(
            self.module.globals.get(name) or ir.Function(self.module, kind, name), arguments
        )

    @contextlib.contextmanager
    def as_long_as(self, holds: Callable[[], Register]) -> Iterator[None]:
        head, body, end = (self.append_basic_block(x) for x in ("head", "body", "end"))
        self.branch(head)
        self.position_at_end(head)
        self.cbranch(holds(), body, end)
        self.position_at_end(body)
        yield
        self.branch(head)
        self.position_at_end(end)

    @contextlib.contextmanager
    def for_range(self, start: Any, stop: Any, step: int = 1) -> Iterator[Register]:
        counter = Variable(self, word(start))
        with self.as_long_as(lambda: self.less(counter.get(), stop)):
            yield counter.get()
            counter.set(self.plus(counter.get(), step))

    def each_case(self, number: Register, count: int) -> Iterator[int]:
        """A switch. The last case takes any other number too."""
        *cases, end = (self.append_basic_block("case") for _ in range(count + 1))
        switch = self.switch(number, cases[-1])
        for at, block in enumerate(cases):
            if block is not cases[-1]:
                switch.add_case(word(at), block)
            self.position_at_end(block)
            yield at
            self.branch(end)
        self.position_at_end(end)


@contextlib.contextmanager
def function(module: ir.Module, name: str, *arguments: ir.Type) -> Iterator[Builder]:
    """A function that returns a null pointer, as both XLA and a thread expect on success."""
    whole = ir.Function(module, ir.FunctionType(POINTER, arguments), module.get_unique_name(name))
    whole.attributes.add("noinline")
    whole.attributes.add("nounwind")
    prologue, builder = (Builder(whole.append_basic_block(x)) for x in ("prologue", "start"))
    prologue.prologue = builder.prologue = prologue
    yield builder
    builder.ret(POINTER(None))
    prologue.branch(whole.blocks[1])

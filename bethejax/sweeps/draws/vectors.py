"""Loops over a row in vectors, and elementwise functions of JAX's on them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from bethejax.engines.native.builder import Builder, Register, Variable, filled, type_of, word
from bethejax.engines.native.expressions import UntranslatableError
from bethejax.engines.native.instructions import Types, instruction_for
from bethejax.kernels.devices import Elementwise


def counting(b: Builder, first: Register, lanes: int) -> Register:
    """The 32-bit numbers from `first` on."""
    steps = type_of(np.int32, lanes)(list(range(lanes)))
    return b.add(b.splat(b.trunc(first, type_of(np.int32)), lanes), steps)


@contextlib.contextmanager
def within(b: Builder, size: int, most: int) -> Iterator[tuple[Register, int]]:
    """A loop over the start and width of vectors. The last overlaps, so as to end with the row."""
    lanes = min(most, 1 << size.bit_length() - 1)
    with b.for_range(0, size, lanes) as first:
        yield b.select(b.less(first, size - lanes), first, word(size - lanes)), lanes


def applied(b: Builder, function: Elementwise, words: Register) -> tuple[Register, np.dtype]:
    """`function` on a vector of 32-bit words, and the type of its result.

    The last argument of a `lax.select` is taken to be rare, and is worked out only if needed.
    """
    program: Any = jax.make_jaxpr(function)(np.uint32(0)).jaxpr
    makers, lanes = {equation.outvars[0]: equation for equation in program.eqns}, words.type.count

    def value(name: Any, known: dict[Any, Register]) -> Register:
        if isinstance(name, Literal):
            return filled(name.val, name.aval.dtype, lanes)  # type: ignore[attr-defined]
        if name not in known:
            known[name] = made(makers[name], known)
        return known[name]

    def made(equation: Any, known: dict[Any, Register]) -> Register:
        operation, names = equation.primitive.name, equation.invars
        if operation == "select_n":
            is_usual, usual = value(names[0], known), value(names[2], known)
            result = Variable(b, usual)
            with b.if_then(b.is_any(b.not_(is_usual)), likely=False):
                result.set(b.select(is_usual, usual, value(names[1], dict(known))))
            return result.get()
        types = Types(names[-1].aval.dtype, equation.outvars[0].aval.dtype, lanes)
        if (instruction := instruction_for(operation, types.given)) is None:
            raise UntranslatableError(f"there is no instruction for `{operation}`")
        return instruction(b, types, *(value(name, known) for name in names))

    return value(program.outvars[0], {program.invars[0]: words}), program.outvars[0].aval.dtype

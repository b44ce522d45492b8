"""Hash a user's function by its trace. Its name would miss an edit, a closure or a global."""

import dataclasses
import hashlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from bethejax.aliases import PyTree
from bethejax.errors import InputError
from bethejax.kernels.linear_maps import for_values_only
from bethejax.kernels.primitives import expansion
from bethejax.pytree import is_key
from bethejax.sweeps.closures import forget_edited_arrays

# These run code on the host, which a trace does not show.
_OPAQUE = {"pure_callback", "io_callback", "ffi_call", "buffer_callback"}
# These change no result.
_IDLE = {"debug_callback", "debug_print"}
# Only their program bears on the result; the rest are names, shardings and rules for autodiff.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_CALLS |= {"custom_vmap_call"}
# These hold a function in place of a program.
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "linear_map": lambda equation: equation.params["map"],
    "framewise": lambda equation: equation.params["job"].function,
    "call_hi_primitive": expansion,
}
# We skip these parameters: the result's type names the generator, and a reduction has its
# computation as a program too.
_IMPLIED = {"impl": "random_", "computation": "reduce"}


@dataclasses.dataclass(frozen=True)
class Program:
    """What tracing a function showed."""

    digest: str
    hidden: str | None  # the operation whose code could not be seen, if any

    def name(self, given: str | None) -> str:
        """The program's identity. Without a given name, hidden code matches no other program."""
        return self.digest if self.hidden is None else f"{self.digest} {given or uuid.uuid4()}"


@dataclasses.dataclass(frozen=True)
class Stamped:
    """A function that JAX's caches tell from others by its stamp alone."""

    function: Callable[..., PyTree] = dataclasses.field(compare=False)
    stamp: str
    program: Program | None = dataclasses.field(compare=False)  # None for our own code


class _Findings(NamedTuple):
    hidden: list[str]  # the operations whose code cannot be seen
    arrays: dict[int, Any]  # the constants that came from NumPy, by identity

    def constant(self, value: Any) -> str:
        if not isinstance(value, jax.Array | jax.Ref):
            self.arrays[id(value)] = value
        return array_digest(value)


def trace(what: str, function: Callable[..., PyTree], *arguments: PyTree) -> Program:
    """Trace `function` afresh, and twice, to be sure that the compiler will be shown the same."""

    def once() -> tuple[Program, _Findings]:
        found, digest = _Findings([], {}), hashlib.sha256()
        with for_values_only(True):
            jaxpr = jax.make_jaxpr(lambda *x: function(*x))(*arguments)
        for word in _spell(jaxpr, found):
            digest.update(word.encode() + b"\0")
        for atom in (atom for equation in jaxpr.eqns for atom in equation.invars):
            if isinstance(atom, Literal) and isinstance(atom.val, np.ndarray):
                found.constant(atom.val)
        return Program(digest.hexdigest(), next(iter(found.hidden), None)), found

    (program, first), (again, second) = once(), once()
    # A NumPy array that both traces share outlives them, so JAX may hold an outdated copy of it.
    is_shared = bool(first.arrays.keys() & second.arrays.keys())
    del first, second  # They would keep that copy alive.
    if is_shared and forget_edited_arrays():
        return trace(what, function, *arguments)
    if program != again:
        raise InputError(
            f"{what} gives another program each time that JAX traces it. If it draws with NumPy or "
            "Python, every frame would get the same draw: use jax.random"
        )
    return program


def array_digest(value: PyTree) -> str:
    """A hash of an array's contents, after its type and shape."""
    if isinstance(value, jax.Ref):
        value = value[...]
    dtype = getattr(value, "dtype", type(value).__name__)
    if is_key(value):
        value = jax.random.key_data(value)
    return f"{dtype}{np.shape(value)}{hashlib.sha256(np.asarray(value).tobytes()).hexdigest()}"


def _spell(value: Any, found: _Findings, owner: str = "") -> Iterator[str]:
    """A program or a parameter in words that are the same in every process."""
    if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:
        yield from map(found.constant, value.consts)
        yield from _spell_equations(value.jaxpr, found)
    elif isinstance(value, Jaxpr):
        yield from map(found.constant, getattr(value, "consts", ()))
        yield from _spell_equations(value, found)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        yield array_digest(value)
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for part in value:
            yield from _spell(part, found, owner)
    elif " at 0x" in (text := repr(value)):
        found.hidden.append(owner)
    else:
        yield text


def _spell_equations(jaxpr: Jaxpr, found: _Findings) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def variable(atom: Any) -> str:
        kind = f"{atom.aval.dtype}{atom.aval.shape}" if hasattr(atom.aval, "dtype") else "token"
        if isinstance(atom, Literal):
            return kind + array_digest(np.asarray(atom.val))
        return f"{kind}{numbers.setdefault(atom, len(numbers))}"

    yield from map(variable, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        if (name := equation.primitive.name) in _IDLE:
            continue
        yield name
        yield from map(variable, [*equation.invars, *equation.outvars])
        if name in _OPAQUE:
            found.hidden.append(name)
            continue
        if name in _FUNCTIONS:
            function = _FUNCTIONS[name](equation)
            yield from _spell(jax.make_jaxpr(function)(*(x.aval for x in equation.invars)), found)
            continue
        for key, value in sorted(equation.params.items()):
            is_idle = name in _CALLS and not isinstance(value, Jaxpr | ClosedJaxpr)
            if not is_idle and not name.startswith(_IMPLIED.get(key, "?")):
                yield key
                yield from _spell(value, found, name)
    yield from map(variable, jaxpr.outvars)

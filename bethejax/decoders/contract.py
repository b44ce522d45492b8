"""What every decoder provides, and the handling of its numbers."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.codes.code import Code
from bethejax.errors import InputError
from bethejax.kernels.graph import Fields, Graph
from bethejax.kernels.odds import is_negative
from bethejax.pytree import Frozen, is_traced

State = Any
Number = Any  # a float or an array

# The closed range of each number, and the words for it. Training keeps to the same ranges.
RANGES = {
    "step_size": (1e-30, 1e30, "positive and finite"),
    "max_llr": (1e-30, np.inf, "positive"),
    "damping": (0.0, 1 - 1e-6, "at least 0 and below 1"),
    "offset": (0.0, 1e30, "at least 0 and finite"),
    "dither": (0.0, 1e30, "at least 0 and finite"),
    "weights": (-1e30, 1e30, "finite"),
}


class Cap(NamedTuple):
    """A decoder's limit on its LLRs, and whether a frame that needs a larger one may have it."""

    max_llr: Number
    is_adaptive: Any


class Decoder(Frozen):
    """Subclass this, write `step`, and the decoder runs in every driver.

    Annotated attributes become dataclass fields and pytree leaves; mark the others with `static`.
    The state is any pytree whose arrays have the frames on their last axis.
    """

    _is_layered: ClassVar[bool] = False

    def init(self, graph: Graph) -> State:
        """The state before the first step. By default h_l = h_μl = θ_l."""
        return Fields(graph.theta, graph.to_edges(graph.theta))

    def step(self, graph: Graph, state: State, index: Array) -> State:
        """One outer step. `index` counts from 0, and has one entry or one for each frame."""
        raise NotImplementedError(f"{type(self).__name__} must define step(graph, state, index)")

    def fields(self, graph: Graph, state: State) -> Fields:
        """The fields that a state stands for. By default the state is its own `Fields`."""
        return state

    # Hooks between the built-in decoders and the drivers.

    def _core(self) -> "Decoder":
        """The decoder that passes the messages: a wrapper returns the one inside."""
        return self

    def _odds_cap(self) -> Number | None:
        """The LLR cap, if the update rule can run on odds."""
        return None

    def _cap(self) -> Cap | None:
        """The LLR cap, if the update rule takes it from `graph._cap`."""
        return None

    def _uses_edge_order(self) -> bool:
        return False

    def _check(self, code: Code, is_soft: bool) -> None:
        """Raise or warn if the decoder does not suit the code."""

    def _settled_step(self, graph: Graph, state: State, index: Array) -> State:
        """A step with the same fixed points, whose derivative there `fixed_point` may use."""
        return self.step(graph, state, index)

    def _is_stationary(self, graph: Graph, state: State, tolerance: Array) -> Array | bool:
        """Whether a state that has stopped moving has arrived, and not merely stalled."""
        return True

    def _bits(self, graph: Graph, state: State) -> Array:
        """The hard decisions that the stop rule tests."""
        return is_negative(self.fields(graph, state).bit)

    def _answer(self, graph: Graph, state: State, is_codeword: Array) -> tuple[Array, Array, Array]:
        """Bits, bit fields and success of a finished frame."""
        return self._bits(graph, state), self.fields(graph, state).bit, is_codeword


def check_numbers(decoder: Decoder, **most_axes: int) -> None:
    """Check the named numbers of a new decoder against `RANGES`, and store lists as arrays."""
    for name, axes in most_axes.items():
        value = getattr(decoder, name)
        if value is None and name in ("damping", "offset", "weights", "dither"):
            continue
        low, high, words = RANGES[name]
        if is_traced(value):
            value = jnp.asarray(value)
        else:
            array = np.asarray(value)
            if array.dtype.kind not in "iuf" or array.size == 0:
                raise InputError(f"{name} must be a number or an array of numbers, not {value!r}")
            for bad in array[~((array >= low) & (array <= high))][:1]:
                raise InputError(f"{name} must be {words}, not {bad:g}")
            if isinstance(value, int | list | tuple) or array.dtype.kind != "f":
                value = array.astype(float) if array.ndim else float(array)
        if np.ndim(value) > axes:
            shapes = " or ".join(["a scalar", "(steps,)", "(steps, edges)"][: axes + 1])
            raise InputError(
                f"{name} must be {shapes}, but has shape {np.shape(value)}; "
                "use jax.vmap to try several values"
            )
        object.__setattr__(decoder, name, value)


def cap_of(decoder: Any, default: float) -> Cap:
    """The cap of a decoder with `max_llr` and `adaptive_cap`. Unless told, a default adapts."""
    told = decoder.adaptive_cap
    return Cap(decoder.max_llr, decoder.max_llr == default if told is None else bool(told))


def at_step(value: Number | None, graph: Graph, index: Array) -> Any:
    """This step's value of a scalar, (steps,) or (steps, edges), to broadcast against the tile.

    Past the end of the array its last step repeats.
    """
    if value is None:
        return None
    if jnp.ndim(value) == 0:
        return jnp.reshape(value, (1, 1))
    now = value[jnp.clip(index, 0, len(value) - 1)].reshape(len(index), -1).T
    if len(now) == 1:
        return now
    assert graph._wiring.edge_order is not None
    return jnp.take_along_axis(now, graph._wiring.edge_order, 0, mode="promise_in_bounds")

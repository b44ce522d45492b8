"""A frame's life as three JAX functions, which is how a driver puts work to the native engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from bethejax.aliases import PyTree, State
from bethejax.kernels import Graph
from bethejax.machinery import Batch, Run, make_plan

_EDGES_FOR_A_THREAD = 2**18  # From so many on, a native thread pays for itself.
# The batch's arrays that may move, and the graph's that are made of them.
MOVABLE = {"llr": "theta", "check_llr": "parity", "start": "start", "data": "data"}


class Look(NamedTuple):
    """Each array has the frames last, after an axis of bits, checks or edges if it has two."""

    is_done: Array
    report: PyTree  # what the frame takes along when it leaves
    record: PyTree = None  # what is kept of each step


class Loop(NamedTuple):
    """A frame begins, and then steps until a look finds it done. It takes at least one step.

    `begin(graph, given)` gets the reports of an earlier call, if the caller brings them.
    `step(graph, state, index)` and `look(graph, state, steps)` count the steps of this call.
    """

    begin: Callable[[Graph, PyTree], State]
    step: Callable[[Graph, State, Array], State]
    look: Callable[[Graph, State, Array], Look]
    use_odds: bool | None
    max_steps: Any  # for the `Graph`
    records: int = 0  # the steps that leave a record
    is_lockstep: bool = False  # whether all frames take `max_steps` steps
    bit_odds: bool = True  # as in a `Form`


class Kernels(NamedTuple):
    """Both take a flat batch. Their arrays have the frames first, and the user's order.

    `run(loop, batch, threads, given)` returns the reports, the records, and which frames met a NaN.
    Frames that the batch does not want keep what was given, or else get zeros.

    `pull(loop_of, numbers, batch, names, slopes, threads)` is the reverse mode of
    `loop_of(numbers)`, if that is in lockstep. `slopes` is a `Look` of cotangents, with
    None for zeros. It returns those of the numbers, and of the batch's arrays with these names.
    """

    run: Callable[..., PyTree]
    pull: Callable[..., PyTree]


def natively(
    here: Callable[..., PyTree], elsewhere: Callable[..., PyTree], plan: Any, *arguments: PyTree
) -> PyTree:
    """`here(kernels, *arguments)`, with the `Kernels` of this plan.

    `elsewhere(*arguments)` gives the same in plain JAX. It takes over under `vmap`, for
    derivatives, and if the program is exported.
    """
    from bethejax.engines.native import portable

    return portable.natively(here, elsewhere, plan, arguments)


def threads_for(run: Run, batch: Batch) -> int:
    worthwhile = max(len(batch.llr) * batch.num_edges // _EDGES_FOR_A_THREAD, 1)
    return min(make_plan(run.tiling, batch.num_edges).threads, worthwhile)

"""Take a fixed number of steps, and record the LLRs after each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from bethejax.aliases import PyTree, State
from bethejax.decoders import OSD
from bethejax.engines.loops.contract import Look, Loop, threads_for
from bethejax.engines.loops.decode import begun
from bethejax.engines.native.expressions import UntranslatableError
from bethejax.kernels import Fields, Graph, devices
from bethejax.machinery import Batch, blank_invalid, states


class Ending(NamedTuple):
    """What was recorded of the steps, by name, and how the last one ended."""

    records: dict[str, Array]
    fields: Fields
    is_codeword: Array
    is_done: Array


def unroll_flat(run_loop: Callable[..., PyTree], run: Any, batch: Batch) -> Ending:
    if run.diagnostics:
        raise UntranslatableError("it keeps no diagnostics")
    if isinstance(run.decoder, OSD):
        raise UntranslatableError("`unroll` has no pause for the searches of OSD")

    def step(graph: Graph, state: State, index: Array) -> State:
        return states.step(run.decoder, graph, state, index)

    def look(graph: Graph, state: State, steps: Array) -> Look:
        _, field, *flags = run.decoder.decide(graph, state)
        last, each = (2 * field, None) if run.last_only else (None, 2 * field)
        report = last, states.plain_fields(run.decoder, graph, state), *flags
        return Look(steps >= run.steps, report, each)

    records = 0 if run.last_only else run.steps
    loop = Loop(lambda x, _: begun(run.decoder, x), step, look, run.use_odds, run.steps, records)
    (last, *report), each, _ = run_loop(loop, batch, threads_for(run, batch))
    end = Ending({"llr": last[:, None] if run.last_only else each}, *report)
    is_valid = batch.is_valid()
    return devices.skip_unless(~is_valid.all(), lambda x: blank_invalid(x, is_valid), end)

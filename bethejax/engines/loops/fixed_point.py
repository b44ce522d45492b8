"""The loop in which `fixed_point` waits for a tile's frames to rest."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from bethejax.aliases import Tree
from bethejax.codes import Code, Layout
from bethejax.engines.loops.contract import Kernels, Look, Loop, natively, threads_for
from bethejax.engines.native.expressions import UntranslatableError, counts_of, orders_of, place_of
from bethejax.kernels import Graph
from bethejax.machinery import Batch, convergence, tiles
from bethejax.machinery.convergence import Watch


def watch_natively(run: Any, code: Code, tolerance: Array, graph: Graph, watch: Watch) -> Watch:
    """`convergence.watch_all` for the decoder of `run`, on a tile of this code."""
    if code.batch_shape:
        raise UntranslatableError("it finds no fixed points on a batch of matrices")
    return natively(_here, _elsewhere, run.native, run, code, tolerance, graph, watch)


def _elsewhere(run: Any, _: Code, *given: Any) -> Watch:
    return convergence.watch_all(run.decoder, *given)


def _here(
    kernels: Kernels,
    run: Any,
    code: Code,
    tolerance: Array,
    graph: Graph,
    watch: Watch,
) -> Watch:
    def step(graph: Graph, watch: Watch, _: Array) -> Watch:
        return convergence.advanced(run.decoder, tolerance, graph, watch)

    loop = Loop(lambda _, x: x, step, lambda _, x, __: Look(~x.is_going, x), False, None)
    layout, rows = code.layout, tiles.frames_first(graph)
    parity = None if rows.parity is None else tiles.unsort(rows.parity, layout.check_order)
    batch = Batch(
        code,
        2 * tiles.unsort(rows.theta, layout.bit_order),
        syndrome=None if parity is None or graph.is_soft else parity < 0,
        check_llr=2 * parity if graph.is_soft and parity is not None else None,
        data=rows.data,
        is_wanted=watch.is_going,
        least_cap=rows.least_cap,
    )
    given = _reordered(tiles.unsort, layout, tiles.frames_first(watch))
    found = kernels.run(loop, batch, threads_for(run, batch), given)[0]
    return tiles.frames_last(_reordered(tiles.sort, layout, found))


def _reordered(move: Callable[..., Array], layout: Layout, rows: Tree) -> Tree:
    orders = orders_of(layout)
    return jax.tree.map(
        lambda x: move(x, orders.get(place_of(counts_of(layout), x.shape[1:]))), rows
    )

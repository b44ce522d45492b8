"""The searches of the native engine, whose inner loops are the kernels in `kernels/`."""

import functools
from typing import Any

import numpy as np
from jax import Array

from bethejax.engines.rowwise import Kernel
from bethejax.kernels import Graph
from bethejax.kernels.words import reencoded
from bethejax.osd import elimination, matching
from bethejax.osd.graphs import on_checks
from bethejax.osd.search import Tools
from bethejax.pytree import field_names
from bethejax.sharding import vary_like

_WRITERS = "bethejax.osd.kernels"
_MOST_COUNTED = 1024  # Beyond so many bits, XLA ranks them faster.


class _NativeGraph(Graph):
    """A graph that searches with the kernels."""


def with_kernels(graph: Graph) -> Graph:
    return _NativeGraph(**{name: getattr(graph, name) for name in field_names(graph)})


def _weakest(width: int, beliefs: Array) -> Array:
    def definition(width: int, _: int, beliefs: Array) -> list[Array]:
        return [elimination.weakest(width, beliefs)]

    if len(beliefs) > _MOST_COUNTED:
        return elimination.weakest(width, beliefs)
    return _run(definition, "ranking", (width, len(beliefs)), beliefs)[0]


def _reduced(width: int, *arrays: Array) -> tuple[Array, Array]:
    def definition(width: int, _: tuple[int, int], *arrays: Array) -> list[Array]:
        return [x.ravel() for x in elimination.reduced(width, *arrays)]

    checks, *others, syndrome = arrays
    settings = width, (len(syndrome), len(checks))
    given = checks.astype(np.int32), *others, syndrome
    matrix, pivots = _run(definition, "elimination", settings, *given)
    return matrix.reshape(-1, len(syndrome)), pivots


def _match(sizes: matching.Sizes, *arrays: Array) -> list[Array]:
    return _run(matching.match, "matching", (sizes,), *arrays)


def _run(definition: Any, writer: str, settings: tuple[Any, ...], *arrays: Array) -> list[Array]:
    return vary_like(Kernel(definition, f"{_WRITERS}.{writer}", settings)(*arrays), arrays)


TOOLS = Tools(_weakest, _reduced, _match)
reencoded.register(_NativeGraph, functools.partial(on_checks, tools=TOOLS))

"""A search's `Tools` as the kernels in `kernels/`. Other devices run their definitions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.engines.rowwise import Kernel
from bethejax.kernels import Graph
from bethejax.osd import elimination, matching
from bethejax.osd.search import Tools
from bethejax.pytree import field_names
from bethejax.sharding import vary_like

_MOST_COUNTED = 1024  # Beyond so many bits, XLA ranks them faster.


class InNativeLoop(Graph):
    """A graph whose frames the native engine steps."""

    @classmethod
    def of(cls, graph: Graph) -> Graph:
        return cls(**{name: getattr(graph, name) for name in field_names(graph)})


def _weakest(width: int, beliefs: Array) -> Array:
    def definition(width: int, _: int, beliefs: Array) -> list[Array]:
        return [elimination.weakest(width, beliefs)]

    if len(beliefs) > _MOST_COUNTED or beliefs.dtype != np.float32:
        return elimination.weakest(width, beliefs)
    return _run(definition, "ranking", (width, len(beliefs)), beliefs)[0]


def _reduced(width: int, *arrays: Array) -> tuple[Array, Array]:
    def definition(width: int, _: tuple[int, int], *arrays: Array) -> list[Array]:
        return [x.ravel() for x in elimination.reduced(width, *arrays)]

    checks, places, ones, syndrome = arrays
    settings = width, (len(syndrome), len(checks))
    given = checks.astype(np.int32), places, ones, syndrome.astype(bool)
    matrix, pivots = _run(definition, "elimination", settings, *given)
    return matrix.reshape(-1, len(syndrome)), pivots


def _match(sizes: matching.Sizes, *arrays: Array) -> list[Array]:
    def definition(sizes: matching.Sizes, _: np.dtype, *arrays: Array) -> list[Array]:
        return matching.match(sizes, *arrays)

    if (real := arrays[-1].dtype) not in (np.float32, np.float64):
        return matching.match(sizes, *arrays)
    return _run(definition, "matching", (sizes, real), *arrays)


def _run(definition: Any, writer: str, settings: tuple[Any, ...], *arrays: Array) -> list[Array]:
    kernel = Kernel(definition, f"{__package__}.kernels.{writer}", settings)
    return vary_like(kernel(*map(jnp.asarray, arrays)), arrays)


NATIVE = Tools(_weakest, _reduced, _match)

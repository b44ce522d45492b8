"""Compile the long loops for the widest vectors that a CPU has. XLA stops at 256 bits."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from bethejax.pytree import is_traced


def is_staged() -> bool:
    """Whether a caller's `jit` would record a call, as it does even with concrete arguments."""
    return is_traced(jax.device_put(0))


def widened(jitted: Any, static_argnums: Any) -> Callable[..., Any]:
    """The same function. Only a program of its own may have options, so not under `jit`."""
    return (
        jitted if jax.default_backend() != "cpu" or is_staged() else _wide(jitted, static_argnums)
    )


@functools.cache
def _wide(jitted: Any, static_argnums: Any) -> Callable[..., Any]:
    options = {"xla_cpu_prefer_vector_width": 512}
    return jax.jit(jitted, static_argnums=static_argnums, compiler_options=options)

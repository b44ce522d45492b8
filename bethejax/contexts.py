"""Hand JAX's settings to our threads and workers. A `with` changes them for one thread alone."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax


@functools.cache
def _managers() -> dict[str, Any]:
    """JAX's context managers, such as `jax.debug_nans`. Each has the `value` now in force."""
    kind = type(jax.debug_nans)
    found = {name: value for name, value in vars(jax).items() if isinstance(value, kind)}
    del found["numpy_dtype_promotion"]  # It changes no result, and our own code is not strict.
    return found


def current_settings() -> dict[str, Any]:
    return {name: manager.value for name, manager in _managers().items()}


@contextlib.contextmanager
def applied(settings: Mapping[str, Any]) -> Iterator[None]:
    """Within this, the calling thread has these settings."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if (manager := _managers()[name]).value != value:
                stack.enter_context(manager(value))
        yield

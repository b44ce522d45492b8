"""The threads with which we fill the cores."""

import concurrent.futures
import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

from bethejax.aliases import Tree
from bethejax.contexts import applied, current_settings

_LOCK = threading.Lock()


@contextlib.contextmanager
def thread_pool(threads: int) -> Iterator[concurrent.futures.Executor]:
    """Threads that work with the caller's settings of JAX, while BLAS starts none of its own.

    OpenBLAS's threads spin as they wait for each other. With more of them than cores, a solve
    takes many times as long.
    """
    with _blas_on_one_thread(), _Executor(threads) as executor:
        yield executor


class _Executor(concurrent.futures.ThreadPoolExecutor):
    def submit(
        self, function: Callable[..., Tree], /, *arguments: Any, **options: Any
    ) -> concurrent.futures.Future[Tree]:
        settings = current_settings()

        def run() -> Tree:
            with applied(settings):
                return function(*arguments, **options)

        return super().submit(run)


def _blas_on_one_thread() -> contextlib.AbstractContextManager[object]:
    """Set the limit now, for the whole process. Only the thread that has set it can lift it.

    So a pool that finds it set leaves it to the other, and loses it if the other ends first.
    """
    with _LOCK:
        if all(library["num_threads"] == 1 for library in _blas().info()):
            return contextlib.nullcontext()
        return _blas().limit(limits=1)


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX calls SciPy's BLAS, which it loads late.
    return ThreadpoolController().select(user_api="blas")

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

# BLAS's limit holds for the whole process, so the first pool sets it and the last lifts it.
_LOCK, _LIMIT = threading.Lock(), contextlib.ExitStack()
_users = 0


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


@contextlib.contextmanager
def _blas_on_one_thread() -> Iterator[None]:
    global _users
    with _LOCK:
        if not _users:
            _LIMIT.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()


@functools.cache
def _controller() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX calls SciPy's BLAS, which it loads late.
    return ThreadpoolController()

"""Ctrl-C that is never lost.

Python raises KeyboardInterrupt wherever it happens to be. In an import or in a callback of the
garbage collector, and JAX has one, the exception is dropped and the program goes on.
"""

import contextlib
import ctypes
import itertools
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator

# Native code cannot hear a signal. After each step it looks whether this holds its call's ticket.
CANCELLED = ctypes.c_int32(-1)
_TICKETS = itertools.count()


def _exit(*_: object) -> None:
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        sys.stdout.flush()
    os._exit(130)


@contextlib.contextmanager
def _handled_by(handler: Callable[..., None]) -> Iterator[None]:
    """Take over from Python's handler or ours. One that a program chose for itself stays."""
    before = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or before not in (signal.default_int_handler, _exit):
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def exiting() -> contextlib.AbstractContextManager[None]:
    """For a command: Ctrl-C ends the process at once with status 130, unless it is `held`."""
    return _handled_by(_exit)


@contextlib.contextmanager
def held() -> Iterator[Callable[[], None]]:
    """Put Ctrl-C off until the yielded function is called, or else until the end."""
    pending: list[object] = []

    def deliver() -> None:
        if pending:
            raise KeyboardInterrupt

    with _handled_by(lambda *details: pending.append(details)):
        yield deliver
    deliver()


@contextlib.contextmanager
def ticket() -> Iterator[int]:
    """A positive number for a native call, which is cancelled if its caller stops waiting."""
    number = next(_TICKETS) % (2**31 - 1) + 1
    try:
        yield number
    except BaseException:
        CANCELLED.value = number
        raise

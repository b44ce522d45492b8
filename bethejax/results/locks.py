"""A lock between processes that leaves no file behind."""

import contextlib
import os
import sys
from collections.abc import Iterator

import filelock


@contextlib.contextmanager
def locked(path: str) -> Iterator[None]:
    """The holder removes the lock file, so the next one checks that its file is still there."""
    if sys.platform == "win32":  # where an open file cannot be removed
        with filelock.FileLock(path):
            yield
        return
    import fcntl

    while True:
        with open(path, "ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            try:
                if not os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                    continue
            except FileNotFoundError:
                continue
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    os.unlink(path)
            return

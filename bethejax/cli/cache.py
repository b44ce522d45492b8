"""Keep compiled programs between runs of the commands, in JAX's own cache."""

import glob
import os
import re

import platformdirs

_MOST_BYTES = 2**30


def keep_compiled_programs(is_wanted: bool) -> None:
    """Call this before JAX loads. The user's own settings of JAX stand."""
    if not is_wanted:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    if not is_wanted or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = platformdirs.user_cache_path("bethejax")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # JAX runs what it finds there
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_BYTES))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


def drop_if_damaged(warning: str) -> bool:
    """If JAX warns that it cannot read a program in our cache, remove it, and say so.

    JAX then compiles that program, and stores it anew. It never overwrites an entry itself.
    """
    found = re.match(r"Error reading persistent compilation cache entry for '(.*?)'", warning)
    folder = platformdirs.user_cache_path("bethejax")
    if not found or os.environ.get("JAX_COMPILATION_CACHE_DIR") != str(folder):
        return False
    try:
        # The warning names the function and not the entry, so its other programs go too.
        for entry in folder.glob(f"{glob.escape(found[1])}-*"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True

"""The call that keeps compiled programs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import bethejax as bj

PROGRAM = """
import jax, bethejax as bj
jax.numpy.ones(3) + 1  # JAX has now decided that it has no cache.
bj.cache_programs("kept")
jax.monitoring.register_event_listener(lambda name: "cache_hits" in name and print("hit"))
llr = jax.numpy.array([2.0, 2, -0.5, 2, 2, 2, 2])
print(jax.jit(jax.grad(lambda x: bj.unroll(bj.BP(), bj.hamming(3), x, 2).llr.sum()))(llr))
"""


@pytest.mark.slow
def test_a_second_process_finds_the_programs_and_their_kernels_work():
    options = {"capture_output": True, "text": True, "check": True}
    options["env"] = os.environ | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first, second = (subprocess.run([sys.executable, "-c", PROGRAM], **options) for _ in range(2))
    assert list(Path("kept").glob("jit__lambda*")) and not second.stderr
    assert second.stdout.count("hit") > first.stdout.count("hit")
    assert first.stdout.splitlines()[-1] == second.stdout.splitlines()[-1]


def test_a_folder_that_cannot_be_made_is_named():
    Path("file").touch()
    with pytest.raises(bj.InputError, match=r"cannot keep compiled programs in .*file"):
        bj.cache_programs("file/below")

"""Sweeps in real processes: signals, two runs at once, several devices, and a cluster."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas
import pytest
from distributed import Client, LocalCluster

import bethejax as bj
from bethejax.sweeps.jobs import Schedule
from tests.oracles import counts

THREE_DEVICES = {
    "XLA_FLAGS": os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=3"
}
COMMAND = [
    sys.executable,
    "-m",
    "bethejax",
    "sweep",
    "gallager:48,3,6",
    "--ebn0",
    "3",
    "--out",
    "run.csv",
]


def start(frames, *more, **environment):
    return subprocess.Popen(
        [*COMMAND, "--max-frames", str(frames), *more],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    )


def run(frames, **options):
    return bj.sweep(bj.GallagerEnsemble(48, 3, 6), bj.BP(), 3.0, max_frames=frames, **options)


def wait_for_rows():
    deadline = time.monotonic() + 120
    while not (Path("run.csv").exists() and Path("run.csv").read_bytes().count(b"\n") > 1):
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_stopped_run_keeps_its_counts_and_goes_on(stop):
    with start(10**9) as process:
        try:
            wait_for_rows()
        finally:
            process.send_signal(stop)
        out, errors = process.communicate(timeout=60)
    (kept,) = bj.load_results("run.csv")
    if stop == signal.SIGINT:
        assert process.returncode == 130 and str(kept.frames) in out and "Traceback" not in errors
    assert run(kept.frames + 2000, store="run.csv") == run(kept.frames + 2000)


@pytest.mark.parametrize("module", ["jax", "jax.numpy", "optax", "bethejax.sweeps.sweep"])
def test_ctrl_c_ends_a_command_even_where_python_would_drop_it(module):
    """The signal comes while a module loads, inside a finaliser, whose exceptions are ignored."""
    script = f"""
import signal, sys, time
from bethejax.cli.main import main
class Interrupter:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
        time.sleep(0.01)
sys.addaudithook(lambda event, x: event == "import" and x[0] == {module!r} and Interrupter())
main()
"""
    done = subprocess.run([sys.executable, "-c", script, *COMMAND[3:]], capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")


@pytest.mark.slow
def test_two_runs_share_a_file_and_one_has_three_devices():
    with start(60_000) as one, start(60_000, **THREE_DEVICES) as other:
        outputs = [process.communicate(timeout=300) for process in (one, other)]
    assert outputs[0] == outputs[1] and outputs[0][1] == ""
    assert pandas.read_csv("run.csv").frames.sum() == 60_000
    assert bj.load_results("run.csv") == run(60_000)


@pytest.mark.slow
def test_every_local_device_gets_work():
    script = """
import jax, bethejax as bj
from bethejax.sweeps import kernels, pools
used = set()
def spying(advance, array):
    def spy(pool, *limits):
        turn = advance(pool, *limits)
        used.update((type(pool), x) for x in array(pool).devices())
        return turn
    return spy
pools.XlaPool.advance = spying(pools.XlaPool.advance, lambda x: x.pool.steps)
kernels.NativePool.advance = spying(kernels.NativePool.advance, lambda x: x.seats.tile)
for engine in "xla", "native":
    bj.sweep(bj.hamming(3), bj.BP(), 3.0, max_frames=500_000, tiling=bj.Tiling(engine=engine))
assert len(used) == 2 * len(jax.devices()) == 6, used
"""
    assert (
        subprocess.run([sys.executable, "-c", script], env=os.environ | THREE_DEVICES).returncode
        == 0
    )


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_counts(monkeypatch):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        alive, finish = list(client.run(os.getpid).values()), Schedule.finish

        def kill_one_at_the_first_result(schedule, done):
            if len(alive) == 2:
                os.kill(alive.pop(), signal.SIGKILL)
            finish(schedule, done)

        monkeypatch.setattr(Schedule, "finish", kill_one_at_the_first_result)
        points = run(60_000, client=client)
        with start(3000, "--scheduler", cluster.scheduler_address) as process:
            process.communicate(timeout=300)
    assert len(alive) == 1
    assert counts(points) == counts(run(60_000)) and bj.load_results("run.csv") == run(3000)

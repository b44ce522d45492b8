"""A sweep on the native engine. Integers make both engines count exactly alike."""

import itertools

import numpy as np
import pytest

import bethejax as bj
from bethejax.sweeps import kernels
from tests.oracles import counts

CODE, DECODER = bj.wifi_code(648, "1/2"), bj.IntegerMinSum()
SMALL = bj.Code.from_matrix(np.random.default_rng(0).random((20, 48)) < 0.14)


def run(code, engine, frames=700, chunk=40, threads=1, **options):
    tiling = bj.Tiling(chunk=chunk, threads=threads, engine=engine)
    return bj.sweep(code, DECODER, [2.0, 4.0], max_frames=frames, tiling=tiling, **options)


def failures(points):
    return [np.concatenate([x.failures for x in point.tallies[0]]).tolist() for point in points]


@pytest.mark.parametrize(
    "code",
    [
        SMALL,
        *(pytest.param(x, marks=pytest.mark.slow) for x in (CODE, bj.GallagerEnsemble(48, 3, 6))),
    ],
    ids=["frames", "blocks", "ensemble"],
)
def test_frames_that_stay_in_their_lanes_keep_their_own_words(code, monkeypatch):
    """Calls end after a few steps, so frames outlast their batch, their piece and their level."""
    wanted = run(code, "xla")
    assert wanted[0].block_errors > 3
    assert failures(run(code, "native", threads=2)) == failures(wanted)
    advance, rounds = kernels.NativePool.advance, itertools.cycle([1, 7, 150])
    monkeypatch.setattr(kernels.NativePool, "advance", lambda x, y, _: advance(x, y, next(rounds)))
    found = run(code, "native")
    assert failures(found) == failures(wanted) and counts(found) == counts(wanted)


def test_a_sweep_resumes_on_the_other_engine():
    for engine, frames in ("native", 130), ("xla", 333), ("native", 700):
        points = run(SMALL, engine, frames, store="counts.csv")
    assert failures(points) == failures(run(SMALL, "xla"))
    assert [x.frames for x in bj.load_results("counts.csv")] == [700, 700]

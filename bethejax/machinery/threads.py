"""Share a large batch out among the cores of a CPU. That scales better than XLA's own threads."""

import math

import jax
import numpy as np

from bethejax.aliases import PyTree
from bethejax.buffers import aligned
from bethejax.machinery.batch import Batch, unflatten
from bethejax.machinery.compiling import is_staged
from bethejax.machinery.hardware import make_plan
from bethejax.machinery.runs import Driver, Run, wrapper
from bethejax.pytree import is_key, is_traced
from bethejax.thread_pool import thread_pool

# A thread pays for itself once it has this many edges to decode.
_EDGES_FOR_A_THREAD = 2**19
# A thread takes its frames in several shares, so that each can reuse the memory of the last.
_EDGES_IN_A_SHARE, _MOST_SHARES = 2**23, 16


@wrapper
def in_threads(driver: Driver, run: Run, batch: Batch) -> PyTree:
    """Call the driver on equal shares of the frames, from a thread for each core."""
    frames = math.prod(batch.shape)
    if (threads := count_threads(run, batch)) < 2:
        return driver(run, batch)
    shares = np.clip(frames * batch.num_edges // threads // _EDGES_IN_A_SHARE, 1, _MOST_SHARES)
    size = -(-frames // (threads * int(shares)))
    flat = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), batch.flat())
    # The last share overlaps the one before it, so that one compiled shape serves all.
    firsts = [min(first, frames - size) for first in range(0, frames, size)]

    def run_share(first: int) -> PyTree:
        return jax.device_get(driver(run, flat.take(slice(first, first + size))))

    joined = None
    with thread_pool(threads) as executor:
        for first, share in zip(firsts, executor.map(run_share, firsts), strict=True):
            if joined is None:
                joined = jax.tree.map(lambda x: aligned((frames, *x.shape[1:]), x.dtype), share)
            for whole, part in zip(*map(jax.tree.leaves, (joined, share)), strict=True):
                whole[first : first + size] = part
    return jax.device_put(unflatten(joined, batch.shape))


def count_threads(run: Run, batch: Batch) -> int:
    """One, if the batch is small, lies on a chosen device, or is being traced."""
    frames = math.prod(batch.shape)
    if (worthwhile := frames * batch.num_edges // _EDGES_FOR_A_THREAD) < 2:
        return 1
    if is_traced((run, batch)) or is_staged():  # Only this thread can record a call for `jit`.
        return 1
    leaves, usual = jax.tree.leaves(batch), {jax.devices()[0]}
    if any(getattr(leaf, "committed", False) and leaf.devices() != usual for leaf in leaves):
        return 1
    plan = make_plan(run.tiling, batch.num_edges)
    return min(plan.threads, worthwhile, frames // plan.lanes)

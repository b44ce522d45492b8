"""A pool holds the channel's fields only for the decoders that read them."""

import jax.numpy as jnp
import pytest

import bethejax as bj
from bethejax.engines.xla.pools import Queue, empty_pool
from bethejax.machinery import make_batch, tiles
from tests.oracles import noisy_llrs

CODE, LLR = bj.tanner(), noisy_llrs((20, 155), 0.9)


class Doubting(bj.IntegerMinSum):
    """It stops only at a word that is close to the channel's."""

    def decide(self, graph, state):
        decision = super().decide(graph, state)
        flips = (decision.bits != (graph.theta < 0)).sum(0)
        return decision._replace(is_done=decision.is_done & (flips < 18))


@pytest.mark.parametrize(
    ("decoder", "reads"), [(bj.IntegerMinSum(), False), (Doubting(), True)], ids=["ours", "theirs"]
)
def test_frames_that_share_lanes_end_as_they_do_alone(decoder, reads):
    rows = tiles.to_rows(make_batch(CODE, LLR), tiles.form_for(decoder))
    pool = empty_pool(decoder, Queue(rows, None, jnp.int32(len(LLR))), 4)
    assert (pool.graph.theta is not None) == reads
    shared, alone = (
        bj.decode(decoder, CODE, LLR, 12, tiling=bj.Tiling(x, engine="xla")) for x in (4, 1)
    )
    assert (shared.llr == alone.llr).all() and (shared.steps == alone.steps).all()
    assert len(set(shared.steps.tolist())) > 2

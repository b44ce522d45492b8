"""Each lane of a pool has its own frame's state and channel."""

import pytest

import bethejax as bj
from tests.oracles import noisy_llrs

CODE, LLR = bj.tanner(), noisy_llrs((20, 155), 0.9)


class Doubting(bj.IntegerMinSum):
    """It stops only at a word that is close to the channel's."""

    def decide(self, graph, state):
        decision = super().decide(graph, state)
        flips = (decision.bits != (graph.theta < 0)).sum(0)
        return decision._replace(is_done=decision.is_done & (flips < 18))


@pytest.mark.parametrize("decoder", [bj.IntegerMinSum(), Doubting()], ids=["ours", "theirs"])
def test_frames_that_share_lanes_end_as_they_do_alone(decoder):
    shared, alone = (
        bj.decode(decoder, CODE, LLR, 12, tiling=bj.Tiling(x, engine="xla")) for x in (4, 1)
    )
    assert (shared.llr == alone.llr).all() and (shared.steps == alone.steps).all()
    assert len(set(shared.steps.tolist())) > 2

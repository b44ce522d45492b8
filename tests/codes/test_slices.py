import jax
import numpy as np
import pytest

import bethejax as bj


@pytest.mark.parametrize("shape", [(32,), (3, 25)])
@pytest.mark.parametrize("build", [bj.tanner, lambda: bj.nr_code(120, 240)])
def test_many_frames_at_once_get_the_codewords_that_each_gets_alone(build, shape):
    encoder = bj.Encoder.from_code(code := build())
    messages = np.random.default_rng(0).integers(0, 2, (*shape, encoder.dimension))
    words = np.asarray(encoder.encode(messages))
    assert words.dtype == np.int8 and (words[..., encoder.positions] == messages).all()
    rows = words.reshape(-1, code.num_bits)
    assert not (code.to_matrix() @ rows.T % 2).any()
    assert (jax.vmap(encoder.encode)(messages.reshape(len(rows), -1)) == rows).all()

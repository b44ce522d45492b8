"""Train two decoders, and test them on frames that training never saw."""

import time

import numpy as np
import optax

import bethejax as bj


def trial(
    code: bj.Code | bj.GallagerEnsemble,
    plain: bj.Decoder,
    start: bj.Decoder,
    level: float,
    **options: object,
) -> None:
    began = time.perf_counter()
    trained, _ = bj.train(start, code, level, **options)
    print(f"trained in {time.perf_counter() - began:.0f} s")
    print(
        bj.sweep(
            code,
            {"plain": plain, "trained": trained},
            level,
            max_frames=20_000,
            max_steps=options["steps"],
        )
    )


if __name__ == "__main__":
    trial(
        bj.GallagerEnsemble(486, 3, 6),
        bj.BL(),
        bj.BL(np.full(20, 0.3)),
        2.0,
        steps=20,
        updates=100,
        batch_size=32,
        optimizer=optax.adam(0.005),
    )
    bch = bj.bch(63, 45)
    trial(
        bch, bj.BP(), bj.BP(weights=np.ones((5, bch.num_edges)), damping=np.zeros(5)), 5.0, steps=5
    )

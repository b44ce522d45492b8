"""A step of BP on many small tables, beside a textbook BP on the same ones, on one core.

A step's time is the difference between a long run and a short one, so a call's own cost drops out.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import bethejax as bj
from benchmarks.common import race, report, run_parts

SHORT, LONG = 2, 22


@jax.jit(static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, None, None, 0))
def textbook(steps: int, bits: jax.Array, table: jax.Array, llr: jax.Array) -> jax.Array:
    """BP on tables of three bits, as one would first write it. Returns LLRs."""

    def posterior(u: jax.Array) -> jax.Array:
        return llr + jax.ops.segment_sum(u.ravel(), bits.ravel(), len(llr))

    def step(u: jax.Array, _: None) -> tuple[jax.Array, None]:
        sent = posterior(u)[bits] - u
        a, b, c = jnp.stack([sent, -sent], -1).swapaxes(0, 1) / 2
        joint = table + a[:, :, None, None] + b[:, None, :, None] + c[:, None, None, :]
        beliefs = jnp.stack([jax.nn.logsumexp(joint, x) for x in ((2, 3), (1, 3), (1, 2))], 1)
        return beliefs[..., 0] - beliefs[..., 1] - sent, None

    return posterior(jax.lax.scan(step, jnp.zeros(bits.shape), length=steps)[0])


def one_size(count: int, frames: int, spread: float = 0.5, **settings: float) -> None:
    rng = np.random.default_rng(0)
    bits = rng.integers(0, count, (count, 1)) + rng.integers(1, count // 3, (count, 3)).cumsum(1)
    bits, table = bits % count, rng.normal(0, spread, (count, 2, 2, 2)).astype(np.float32)
    llr = rng.normal(size=(frames, count)).astype(np.float32)
    decoder = bj.BP(energy=bj.Energy(factors=bj.Factors(bits, table=table)), **settings)
    code = bj.uncoded(count)

    def ours(steps: int) -> jax.Array:
        return bj.unroll(decoder, code, llr, steps, last_only=True).llr[:, 0]

    def theirs(steps: int) -> jax.Array:
        return textbook(steps, bits, table, llr)

    runs = {(x, n): functools.partial(x, n) for x in (ours, theirs) for n in (SHORT, LONG)}
    seconds = race(runs, 2 if frames > 1 else 10)
    own, other = (seconds[x, LONG] - seconds[x, SHORT] for x in (ours, theirs))
    gap, each = abs(ours(SHORT) - theirs(SHORT)).max(), own / ((LONG - SHORT) * count * frames)
    what = f"{count:,} tables, {frames} frames, LLRs within {gap:.0e}"
    report(what, f"{each * 1e9:.1f} ns a table, {other / own:.1f} x textbook")


def tables() -> None:
    for count, frames in (10_000, 1), (100_000, 1), (10_000, 32), (100_000, 32):
        one_size(count, frames)
    print("With entries beyond ±32:")
    for frames in 1, 32:
        one_size(10_000, frames, spread=30, max_llr=1e4)  # The textbook's BP has no cap.


if __name__ == "__main__":
    run_parts("benchmarks.factors", {"tables": (tables, 1)})

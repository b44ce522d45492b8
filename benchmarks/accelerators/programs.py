"""The programs to compile: functions with arguments, of which only the shapes count."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bethejax as bj
from benchmarks import peers
from benchmarks.common import CODES
from benchmarks.own_decoders import Relaxed
from bethejax.drivers import decode as decoding
from bethejax.engines.xla.loop import xla_loop
from bethejax.machinery import make_batch, make_plan, tiles
from bethejax.machinery.reverse_mode import stored_states
from bethejax.sweeps import pools
from bethejax.sweeps.source import make_source

STEPS = 23  # No other loop makes this many trips.
DECODERS = {
    "BP": bj.BP(),
    "layered BP": bj.BP(schedule="layered"),
    "CCCP": bj.CCCP(),
    "BL": bj.BL(),
    "IntegerMinSum": bj.IntegerMinSum(),
    "Relay": bj.Relay(),
    "OSD(BP)": bj.OSD(bj.BP()),
    "a user's": Relaxed(),
}
_LAYERED_MIN_SUM = bj.BP(rule="min-sum", weights=0.75, schedule="layered")


class Case(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    edges: int = 0  # in one tile of a decoder: the code's times the lanes
    burst: int | None = None  # the steps in one trip of a loop that stops early
    is_sharded: bool = False  # whether the last argument is spread over four chips


@functools.cache
def code_named(name: str) -> bj.Code:
    if name == "5G":
        return bj.nr_code(512, 1024)
    if name == "DVB-S2":
        return bj.dvb_s2_code(64800, "1/2")
    path = CODES / "MACKAY_504_1008.alist"  # The stand-in has the same sizes and degrees.
    return bj.load_code(path) if path.exists() else bj.regular(jax.random.key(0), 1008, 3, 6)


def _llr(code: bj.Code, frames: int) -> np.ndarray:
    return np.broadcast_to(np.float32(-1), (frames, code.num_bits))


def unroll(decoder: bj.Decoder, code: bj.Code, steps: int = STEPS) -> Case:
    lanes = make_plan(None, code.num_edges, stored_states=stored_states(decoder, steps)).lanes

    def run(code: bj.Code, llr: jax.Array) -> Any:
        return bj.unroll(decoder, code, llr, steps, last_only=True).llr

    return Case(run, (code, _llr(code, lanes)), lanes * code.num_edges)


def gradient(decoder: bj.Decoder, code: bj.Code, steps: int = STEPS) -> Case:
    case = unroll(decoder, code, steps)
    return case._replace(function=jax.grad(lambda *given: case.function(*given).sum(), 1))


def decode(decoder: bj.Decoder, code: bj.Code) -> Case:
    """What a direct call compiles. Under `jit`, the guard on the cap adds a second such loop."""
    plan = make_plan(None, code.num_edges)
    given = decoding.Decoding.checked(decoder, make_batch(code, _llr(code, plan.chunk)), None, 100)
    return Case(xla_loop, given, plan.lanes * code.num_edges, plan.burst)


def sweep(decoder: bj.Decoder, code: bj.Code, channel: Any = bj.awgn) -> Case:
    source = make_source(code, channel, [1.0]).for_decoder(decoder)
    plan = make_plan(None, code.num_edges, data_size=source.data_size())
    form = tiles.form_for(decoder, decoder.needs().odds)

    def run(decoder: bj.Decoder, source: Any, noise: jax.Array, numbers: jax.Array) -> Any:
        queue, _ = pools.draw_queue(form, plan.chunk, source, noise, numbers[:5])
        pool = pools.start_pool(plan, decoder, source, queue)
        return pools.run_queue(plan, decoder, source, pool, queue, numbers[5:].astype(jnp.int32))

    given = decoder, source, np.float32(1), np.ones(9, np.uint32)
    return Case(run, given, plan.lanes * code.num_edges, plan.burst)


def textbook(code: bj.Code) -> Case:
    lanes = make_plan(None, code.num_edges).lanes
    return Case(peers.textbook(code, STEPS), (_llr(code, lanes),), lanes * code.num_edges)


def encoding(code: bj.Code) -> Case:
    def run(code: bj.Code, encoder: bj.Encoder, information: jax.Array) -> jax.Array:
        return code.transmit(encoder.encode(information))

    return Case(run, (code, bj.Encoder.from_code(code), np.ones((4096, code.dimension), np.int8)))


def mimo(code: bj.Code) -> Case:
    channel = bj.MIMO(8, detector="mmse")
    return sweep(bj.BL(energy=bj.Energy(potential=channel.potential)), code, channel)


def threshold() -> Case:
    return Case(jax.value_and_grad(bj.threshold), (bj.Degrees({2: 0.3, 3: 0.7}, 6),))


def sharded_sweep(code: bj.Code) -> Case:
    """A sweep as a user would write it, on messages that are spread over the chips.

    `bj.sweep` itself gives each chip a copy of the kernel above.
    """

    def run(code: bj.Code, encoder: bj.Encoder, information: jax.Array) -> jax.Array:
        words = encoder.encode(information)
        found = bj.decode(bj.BP(), code, bj.awgn(jax.random.key(0), words, 0.8))
        return (found.bits != words).any(-1).sum()

    return encoding(code)._replace(function=run, is_sharded=True)


def cases() -> dict[str, Callable[[], Case]]:
    """By the names that the table and the command line use."""

    def on(name: str, build: Callable[..., Case], *first: Any, **more: Any) -> Callable[[], Case]:
        return lambda: build(*first, code_named(name), **more)

    found = {"MacKay, textbook BP, unroll": on("MacKay", textbook)}
    for code in "MacKay", "5G":
        for name, decoder in DECODERS.items():
            for driver in unroll, decode, gradient, sweep:
                if (name, driver) != ("IntegerMinSum", gradient):  # It has no derivatives.
                    found[f"{code}, {name}, {driver.__name__}"] = on(code, driver, decoder)
        found[f"{code}, encoding"] = on(code, encoding)
    return found | {
        "MacKay, BL, gradient through 1,000 steps": on("MacKay", gradient, bj.BL(), steps=1000),
        "MacKay, layered min-sum, gradient": on("MacKay", gradient, _LAYERED_MIN_SUM),
        "5G, layered min-sum, gradient": on("5G", gradient, _LAYERED_MIN_SUM),
        "DVB-S2, BP, decode": on("DVB-S2", decode, bj.BP()),
        "DVB-S2, BP, gradient": on("DVB-S2", gradient, bj.BP()),
        "MacKay, MIMO with BL, sweep": on("MacKay", mimo),
        "threshold and its gradient": threshold,
        "MacKay, BP, sweep on four chips": on("MacKay", sharded_sweep),
    }

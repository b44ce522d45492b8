"""Draw, decode and score frames on one device, as a stream in which the lanes never run dry."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.decoders.contract import Decoder
from bethejax.drivers import tiles
from bethejax.drivers.batch import cast
from bethejax.drivers.lanes import Outcome, Pool, Progress, Queue, advance, empty_pool
from bethejax.drivers.tiling import Plan
from bethejax.errors import InputError
from bethejax.simulation.source import Source
from bethejax.simulation.tally import LIKELIER, NO_CODEWORD, WRONG_CODEWORD

# A call to the device cannot be interrupted, so each aims to last about this long.
_SECONDS_PER_CALL = 0.25


class Engine(NamedTuple):
    """All that a worker needs to run one decoder."""

    source: Source
    decoder: Decoder
    needs: tiles.Needs
    plan: Plan
    max_steps: int
    seed: int


class Piece(NamedTuple):
    """Up to `plan.chunk` consecutive frames of one point."""

    job: int
    noise: float
    start: int
    frames: int


class Done(NamedTuple):
    piece: Piece
    scores: np.ndarray  # for each frame: bit errors, verdict, steps
    seconds: float


@functools.partial(jax.jit, static_argnums=(0, 1))
def draw_queue(
    needs: tiles.Needs, chunk: int, source: Source, noise: Array, numbers: Array
) -> tuple[Queue, Array]:
    """A piece's frames, and whether they are free of NaN. `numbers` is from `_numbers`."""
    seed, high, low, size, serial = numbers
    rows = jnp.arange(chunk, dtype=jnp.uint32)
    batch, sent = source.draw(seed, noise, high, low + rows)
    tickets = jnp.stack([jnp.full_like(rows, serial), rows], 1).astype(jnp.int32)
    if sent is not None:
        sent = tiles.sort(sent, source.code._bit_order) == 1
    queue = Queue(tiles.to_rows(batch, needs), (tickets, sent), size.astype(jnp.int32))
    return queue, batch.is_valid().all()


@functools.partial(jax.jit, static_argnums=0)
def run_queue(
    plan: Plan, decoder: Decoder, source: Source, pool: Pool, queue: Queue, limits: Array
) -> Progress:
    """The sweep's kernel. Each report is (serial, row, bit errors, verdict, steps)."""
    taken, max_steps, drain, max_rounds = limits
    counted = source.counted
    if counted is not None:
        counted = tiles.sort(counted, source.code._bit_order)

    def score(outcome: Outcome) -> Array:
        tickets, sent = outcome.cargo
        is_wrong = outcome.bits if sent is None else outcome.bits ^ sent
        errors = (is_wrong if counted is None else is_wrong & counted[None]).sum(1, dtype=jnp.int32)

        def judge() -> Array:
            gains = jnp.where(is_wrong, jnp.where(outcome.bits, -outcome.theta, outcome.theta), 0)
            # On a discrete channel words tie, and rounding must not break the tie.
            is_likelier = gains.sum(1) > 1e-5 * jnp.abs(gains).sum(1)
            verdict = jnp.where(is_likelier, LIKELIER, WRONG_CODEWORD)
            return jnp.where(outcome.is_codeword, verdict, NO_CODEWORD).astype(jnp.int32)

        verdict = jax.lax.cond((errors > 0).any(), judge, lambda: jnp.zeros_like(errors))
        return jnp.concatenate([tickets, jnp.stack([errors, verdict, outcome.steps], 1)], 1)

    decoder = cast(decoder, jnp.float32)
    return advance(decoder, pool, queue, taken, score, plan, max_steps, drain > 0, max_rounds)


def _numbers(seed: int, piece: Piece, serial: int) -> np.ndarray:
    return np.array([seed, *divmod(piece.start, 2**32), piece.frames, serial], np.uint32)


class _OpenPiece:
    """A piece at work. Its frames go back as soon as all before them have finished."""

    def __init__(self, piece: Piece) -> None:
        self.piece, self.handed = piece, 0
        self.scores = np.zeros((piece.frames + 1, 3), np.int32)  # the last row never finishes

    def hand_over(self) -> tuple[int, np.ndarray]:
        first = self.handed
        self.handed += int(np.argmin(self.scores[first:, 2] > 0))
        return self.piece.start + first, self.scores[first : self.handed]


class Stream:
    """Iterate over it to get finished runs of frames, and None whenever it is safe to stop."""

    def __init__(
        self, engine: Engine, next_piece: Callable[[], Piece | None], device: Any = None
    ) -> None:
        self.engine, self.next_piece = engine, next_piece
        self.device = device or jax.local_devices()[0]
        self.lane_steps = 0  # steps paid for, useful or not

    def __iter__(self) -> Iterator[Done | None]:
        _, _, needs, plan, max_steps, seed = self.engine
        source, decoder = jax.device_put(self.engine[:2], self.device)
        open_pieces: dict[int, _OpenPiece] = {}
        pool = queue = None
        serial = taken = size = steps_done = 0
        max_rounds, seconds, is_dry = 16, 0.0, False
        while True:
            began = time.perf_counter()
            if taken == size and not is_dry:
                piece = self.next_piece()
                is_dry = piece is None
                if piece is not None:
                    serial, taken, size = (serial + 1) % 2**31, 0, piece.frames
                    numbers = _numbers(seed, piece, serial)
                    queue, is_valid = draw_queue(
                        needs, plan.chunk, source, np.float32(piece.noise), numbers
                    )
                    if not is_valid:
                        raise InputError(f"the channel gave a NaN at noise level {piece.noise:g}")
                    open_pieces[serial] = _OpenPiece(piece)
            if queue is None or not open_pieces:
                return
            is_first = pool is None
            if pool is None:
                pool = jax.device_put(empty_pool(decoder, queue, plan.lanes), self.device)

            called = time.perf_counter()
            limits = np.array([taken, max_steps, is_dry, max_rounds], np.int32)
            progress = run_queue(plan, decoder, source, pool, queue, limits)
            pool = progress.pool
            taken, reports, finished, rounds = jax.device_get(progress[1:])
            reports, now = reports[:finished], time.perf_counter()
            self.lane_steps += int(rounds) * plan.lanes
            if not is_first:  # which may have compiled
                fitting = int(rounds) * _SECONDS_PER_CALL / (now - called + 1e-4)
                max_rounds = int(np.clip(fitting, 1, 4 * max_rounds))
                seconds += now - began
            steps_done += int(reports[:, 4].sum())

            for number in np.unique(reports[:, 0]).tolist():
                own = reports[reports[:, 0] == number]
                open_pieces[number].scores[own[:, 1]] = own[:, 2:]
            for number, work in list(open_pieces.items()):
                first, scores = work.hand_over()
                if work.handed == work.piece.frames:
                    del open_pieces[number]
                if len(scores):
                    # Pieces overlap in time, so each is charged by its share of the steps.
                    steps = int(scores[:, 2].sum())
                    share = seconds * steps / steps_done
                    seconds, steps_done = seconds - share, steps_done - steps
                    yield Done(work.piece._replace(start=first, frames=len(scores)), scores, share)
            yield None

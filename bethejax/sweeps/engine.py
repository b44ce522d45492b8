"""Draw, decode and score frames on one device, as a stream in which the lanes never run dry."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bethejax.cap.in_sweeps import Watch
from bethejax.channels import awgn
from bethejax.decoders import Decoder
from bethejax.drivers.decode import Decoding, decode_here
from bethejax.engines.xla.lanes import Limits, Outcome, Progress, advance
from bethejax.engines.xla.pools import Pool, Queue, empty_pool
from bethejax.errors import InputError
from bethejax.factors import forbidden
from bethejax.kernels.linear_algebra import unbatched
from bethejax.machinery import Batch, Plan, Tiling, cast, tiles, wanted_first, widened
from bethejax.pytree import replace
from bethejax.sweeps.scores import score, score_decoded
from bethejax.sweeps.source import Source
from bethejax.sweeps.tracing import Program

# A call to the device cannot be interrupted, so each aims to last about this long.
_SECONDS_PER_CALL = 0.25
# Doubtful frames go to `decode` in batches of this many tiles, filled up with easy frames.
_TILES_AT_ONCE, _EASY_LLR = 4, 5.0


class Engine(NamedTuple):
    """All that a worker needs to run one decoder."""

    source: Source
    decoder: Decoder
    form: tiles.Form
    plan: Plan
    max_steps: int
    seed: int
    program: Program | None = None  # A user's decoder has one: what was hashed.

    def as_decoding(self, decoder: Decoder) -> Decoding:
        """The same settings for `decode`. `decoder` is this engine's, on the device at work."""
        tiling = Tiling(self.plan.lanes, self.plan.swap, burst=self.plan.burst)
        return Decoding(decoder, tiling, self.form.odds, self.max_steps)


class Piece(NamedTuple):
    """Up to `plan.chunk` consecutive frames of one point."""

    job: int
    noise: float
    start: int
    frames: int
    is_watched: bool = False  # The guard on the cap must look at its frames.


Supply = Callable[[], Piece | None]


class Done(NamedTuple):
    piece: Piece
    scores: np.ndarray  # for each frame: bit errors, verdict, steps
    seconds: float


@functools.partial(jax.jit, static_argnums=(0, 1))
def draw_queue(
    form: tiles.Form, chunk: int, source: Source, noise: Array, numbers: Array
) -> tuple[Queue, Array]:
    """A piece's frames, and whether they are free of NaN. `numbers` is from `numbers_of`."""
    batch, sent = draw(source, noise, numbers, jnp.arange(chunk, dtype=jnp.uint32))
    queue, is_valid = _line_up(form, batch, sent, numbers)
    return queue, jnp.array(True) if source.channel.function is awgn else is_valid


@jax.jit
@unbatched
def draw(source: Source, noise: Array, numbers: Array, rows: Array) -> tuple[Batch, Array | None]:
    """Some frames of a piece, and the words sent."""
    return source.draw(numbers[0], noise, numbers[1], numbers[2] + rows)


@functools.partial(jax.jit, static_argnums=0)
def _line_up(
    form: tiles.Form, batch: Batch, sent: Array | None, numbers: Array
) -> tuple[Queue, Array]:
    size, serial = numbers[3:].astype(jnp.int32)
    rows = jnp.arange(len(batch.llr), dtype=jnp.int32)
    tickets = jnp.stack([jnp.full_like(rows, serial), rows], 1)
    if sent is not None:
        sent = tiles.sort(sent, batch.code.layout.bit_order) == 1
    return Queue(tiles.to_rows(batch, form), (tickets, sent), size), batch.is_valid().all()


@functools.partial(jax.jit, static_argnums=0)
@unbatched
def run_queue(
    plan: Plan, decoder: Decoder, source: Source, pool: Pool, queue: Queue, limits: Array
) -> Progress:
    """The sweep's kernel. Each report is (serial, row, bit errors, verdict, steps)."""
    taken, max_steps, drain, max_rounds = limits
    decoder = cast(decoder, jnp.float32)

    def report(outcome: Outcome) -> Array:
        tickets, *truth = outcome.cargo
        return jnp.concatenate([tickets, score(decoder, source, outcome, *truth)], 1)

    own = Limits(taken, max_steps, drain > 0, max_rounds)
    return advance(decoder, plan, pool, _with_theta(queue), own, report)


@functools.partial(jax.jit, static_argnums=0)
def start_pool(plan: Plan, decoder: Decoder, source: Source, queue: Queue) -> Pool:
    """An empty pool. The source's stamp makes JAX trace it anew when a user's decoder changes."""
    return empty_pool(decoder, _with_theta(queue), plan.lanes)


def _with_theta(queue: Queue) -> Queue:
    """The channel's fields travel as cargo too, since a failure is judged by them."""
    return queue._replace(cargo=(*queue.cargo, queue.graph.theta))


@jax.jit
def _padded(
    batch: Batch, sent: Array | None, rows: Array, count: int
) -> tuple[Batch, Array | None]:
    """These rows of the frames and of the words sent. Past `count`, the frames are easy ones."""
    batch = batch.take(rows)
    llr = jnp.where((jnp.arange(len(rows)) < count)[:, None], batch.llr, _EASY_LLR)
    return replace(batch, llr=llr), None if sent is None else sent[rows]


def redraw(engine: Engine, noise: float, frames: np.ndarray) -> Batch:
    """A sample of the frames with these numbers, in a batch of a fixed size."""
    high, low = np.divmod(frames, 2**32)
    numbers = np.array([engine.seed, high[0], 0], np.uint32)
    size = -(-128 // engine.source.words_per_frame)
    rows = np.resize(low[high == high[0]], size).astype(np.uint32)
    return draw(engine.source, np.float32(noise), numbers, rows)[0]


def with_allowed_words(engine: Engine, next_piece: Supply) -> Supply:
    """The same pieces, but an error in place of one with a word that a user's function forbids."""
    wiring = getattr(engine.decoder.energy_in_use(), "wiring", None)
    if wiring is None or not forbidden.has_functions(wiring):
        return next_piece

    def checked() -> Piece | None:
        if (piece := next_piece()) is not None:
            rows = np.arange(engine.plan.chunk, dtype=np.uint32)
            given = np.float32(piece.noise), numbers_of(engine.seed, piece, 0), rows
            batch, sent = draw(engine.source, *given)
            forbidden.check_words(wiring, sent.reshape(-1, sent.shape[-1]), batch.data)
        return piece

    return checked


def numbers_of(seed: int, piece: Piece, serial: int) -> np.ndarray:
    return np.array([seed, *divmod(piece.start, 2**32), piece.frames, serial], np.uint32)


def nan_error(piece: Piece) -> InputError:
    return InputError(f"the channel gave a NaN at noise level {piece.noise:g}")


class _OpenPiece:
    """A piece at work. Its frames go back as soon as all before them have finished."""

    watch: Watch | None = None
    sent: Array | None = None

    def __init__(self, piece: Piece, chunk: int) -> None:
        self.piece, self.handed = piece, 0
        self.scores = np.zeros((chunk + 1, 3), np.int32)  # The spare last row never finishes.

    def hand_over(self) -> tuple[int, np.ndarray]:
        first = self.handed
        self.handed += int(np.argmin(self.scores[first:, 2] > 0))
        return self.piece.start + first, self.scores[first : self.handed]


class Stream:
    """Iterate over it to get finished runs of frames, and None whenever it is safe to stop."""

    def __init__(
        self, engine: Engine, next_piece: Supply, device: jax.Device | None = None
    ) -> None:
        self.engine, self.next_piece = engine, next_piece
        self.device = device or jax.local_devices()[0]
        self.lane_steps = 0  # steps paid for, useful or not

    def _open(
        self, source: Source, decoder: Decoder, piece: Piece, serial: int
    ) -> tuple[Queue, int, _OpenPiece]:
        """Draw a piece. Return its queue, the frames in that, and its empty scores."""
        form, plan, seed = self.engine.form, self.engine.plan, self.engine.seed
        inputs = source, np.float32(piece.noise), numbers_of(seed, piece, serial)
        work, size = _OpenPiece(piece, plan.chunk), piece.frames
        if piece.is_watched:
            batch, sent = draw(*inputs, np.arange(plan.chunk, dtype=np.uint32))
            queue, is_valid = _line_up(form, batch, sent, inputs[2])
            work.watch, work.sent = Watch(decoder, form.odds, batch, piece.frames), sent
            order, size = wanted_first(work.watch.is_open & ~work.watch.is_skipped)
            queue = jax.device_put(queue._replace(order=order, size=size), self.device)
        else:
            queue, is_valid = widened(draw_queue, (0, 1))(form, plan.chunk, *inputs)
        if not is_valid:
            raise nan_error(piece)
        return queue, size, work

    def _revise(self, source: Source, decoder: Decoder, work: _OpenPiece, watch: Watch) -> int:
        """Score the doubtful frames by what `decode` makes of them. Return the steps added."""
        run, size = self.engine.as_decoding(decoder), _TILES_AT_ONCE * self.engine.plan.lanes
        rows = watch.doubtful(work.scores[:-1, 2], self.engine.max_steps)
        before = work.scores[rows, 2].sum()
        for own in (rows[first : first + size] for first in range(0, len(rows), size)):
            batch, sent = _padded(watch.batch, work.sent, np.resize(own, size), len(own))
            scores = score_decoded(decoder, source, batch, sent, decode_here(run, batch))
            work.scores[own] = np.asarray(scores)[: len(own)]
        return int(work.scores[rows, 2].sum() - before)

    def __iter__(self) -> Iterator[Done | None]:
        plan, max_steps = self.engine.plan, self.engine.max_steps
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
                    serial, taken = (serial + 1) % 2**31, 0
                    queue, size, open_pieces[serial] = self._open(source, decoder, piece, serial)
            if queue is None or not open_pieces:
                return
            is_first = pool is None
            if pool is None:
                pool = jax.device_put(start_pool(plan, decoder, source, queue), self.device)

            called = time.perf_counter()
            limits = np.array([taken, max_steps, is_dry, max_rounds], np.int32)
            progress = widened(run_queue, 0)(plan, decoder, source, pool, queue, limits)
            pool = progress.pool
            taken, reports, finished, rounds = jax.device_get(progress[1:])
            reports, now = reports[:finished], time.perf_counter()
            self.lane_steps += int(rounds) * plan.lanes
            if not is_first:  # The first call may have spent its time compiling.
                fitting = int(rounds) * _SECONDS_PER_CALL / (now - called + 1e-4)
                max_rounds = int(np.clip(fitting, 1, 4 * max_rounds))
                seconds += now - began
            steps_done += int(reports[:, 4].sum())

            for number in np.unique(reports[:, 0]).tolist():
                own = reports[reports[:, 0] == number]
                open_pieces[number].scores[own[:, 1]] = own[:, 2:]
            for number, work in list(open_pieces.items()):
                if work.watch is not None:
                    began = time.perf_counter()
                    steps_done += self._revise(source, decoder, work, work.watch)
                    seconds += 0 if is_first else time.perf_counter() - began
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

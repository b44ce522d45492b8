"""Error-rate sweeps."""

import math
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from bethejax.codes.code import Code
from bethejax.codes.gallager import GallagerEnsemble
from bethejax.decoders.contract import Decoder
from bethejax.drivers import batch as batches
from bethejax.drivers.tiles import needs_of
from bethejax.drivers.tiling import Tiling, make_plan
from bethejax.errors import InputError, whole_number
from bethejax.files.raw import PathLike
from bethejax.pytree import is_traced
from bethejax.simulation import fingerprint, workers
from bethejax.simulation.channels import Channel, awgn
from bethejax.simulation.engine import Engine
from bethejax.simulation.jobs import Budget, Job, Schedule
from bethejax.simulation.progress import show_progress
from bethejax.simulation.results import Results, Setting
from bethejax.simulation.source import Source, make_source, noise_levels
from bethejax.simulation.store import Store

_SAVE_SECONDS = 1.0
_MOST_FRAMES = 10**14  # a spreadsheet keeps 15 digits


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a sweep. `results` holds its counts so far, and so does its file."""

    def __init__(self, results: Results) -> None:
        super().__init__(f"the counts so far:\n{results}")
        self.results = results


def sweep(
    code: Code | GallagerEnsemble,
    decoders: Mapping[str, Decoder] | Decoder,
    ebn0_db: ArrayLike | None = None,
    *,
    esn0_db: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    channel: Channel = awgn,
    max_frames: int | ArrayLike | None = 10_000,
    max_errors: int | None = None,
    max_seconds: float | None = None,
    max_steps: int = 100,
    seed: int = 0,
    store: PathLike | None = None,
    information_bits: bool = False,
    random_codewords: bool = False,
    client: Any = None,
    tiling: Tiling | None = None,
    progress: bool | None = None,
) -> Results:
    """Count the errors of each decoder at each noise level. All decoders see the same frames.

    Args:
        code: a code, or an ensemble for a new matrix in every frame.
        decoders: {label: decoder}, or one decoder.
        ebn0_db: Eb/N0 in dB, at a code's true rate or an ensemble's design rate.
        esn0_db: or Es/N0 in dB.
        noise: or the channel's own parameter: sigma, or a probability.
        channel: `awgn`, `rayleigh`, `bsc`, `bec`, a `QAM`, or your own JAX function
            (key, bits, noise) -> LLRs for one frame. Levels in dB reach it as sigma.
        max_frames: frames for each point; one number, or one for each level.
        max_errors: end a point at the frame that brings this many block errors.
        max_seconds: start no more of a point's frames after this long.
        max_steps: the limit on outer steps.
        seed: from 0 to 2**32 - 1.
        store: a CSV file that keeps the counts; a later sweep resumes from it.
        information_bits: count errors on the information bits only.
        random_codewords: encode even where the all-zero word would do. Use it for a decoder of
            your own that may favour zeros.
        client: a `dask.distributed.Client` to run on.
        tiling: overrides for tile size and threads.
        progress: by default, shown in a terminal or a notebook.

    Returns a `Point` for each decoder and level, decoder by decoder.

    >>> (point,) = bj.sweep(bj.hamming(3), {"bp": bj.BP()}, ebn0_db=[3.0], max_frames=1000)
    >>> point.frames, point.block_error_rate < 0.1
    (1000, True)
    """
    axis, values, levels = noise_levels(
        code, channel, ebn0_db=ebn0_db, esn0_db=esn0_db, noise=noise
    )
    budgets = _budgets(len(levels), max_frames, max_errors, max_seconds)
    max_steps = whole_number("max_steps", max_steps)
    seed = whole_number("seed", seed, least=0, most=2**32 - 1)
    labelled = _labelled(decoders)
    source = make_source(code, channel, levels, random_codewords, information_bits)
    source_hash = fingerprint.source_hash(source)
    plan = make_plan(tiling, source.code.num_edges)

    engines, jobs = [], []
    for index, (label, decoder) in enumerate(labelled.items()):
        own = source._with(code=batches.check_decoder(decoder, source.code))
        needs = needs_of(decoder, bool(batches.odds_suffice(decoder, own.code, np.float32)))
        numbers = jax.tree.map(np.asarray, batches.cast(decoder, np.float32))
        engines.append(Engine(own, numbers, needs, plan, max_steps, seed))
        curve = fingerprint.digest(
            source_hash, fingerprint.decoder_hash(decoder, source), max_steps
        )
        about = _describe(source), fingerprint.channel_name(source), " ".join(repr(decoder).split())
        for value, level, budget in zip(values, levels, budgets, strict=True):
            setting = Setting(
                label, axis, value, *about, max_steps, source.bits_per_frame, source_hash, curve
            )
            jobs.append(Job(index, level, setting, budget, {}))

    file = None if store is None else Store(store)
    if file is not None:
        for job in jobs:
            job.stored = {tally.start: tally for tally in file.tallies(job.setting, seed)}
    return _run(engines, Schedule(jobs, seed, plan.chunk), file, client, progress)


def _run(
    engines: list[Engine],
    schedule: Schedule,
    file: Store | None,
    client: Any,
    progress: bool | None,
) -> Results:
    saved_at = time.monotonic()

    def save() -> None:
        rows, receipt = schedule.unsaved()
        if rows and file is not None:
            file.add(rows)
        schedule.mark_saved(receipt)

    try:
        with show_progress(schedule.jobs, progress) as redraw:

            def tick() -> None:
                nonlocal saved_at
                if time.monotonic() - saved_at >= _SAVE_SECONDS:
                    save()
                    redraw()
                    saved_at = time.monotonic()

            if client is None:
                workers.run_locally(engines, schedule, tick)
            else:
                workers.run_on_cluster(client, engines, schedule, tick)
    except KeyboardInterrupt:
        raise SweepInterrupted(
            Results(point for point in schedule.points() if point.frames)
        ) from None
    finally:
        save()
    return Results(schedule.points())


def _budgets(
    count: int, max_frames: Any, max_errors: int | None, max_seconds: float | None
) -> list[Budget]:
    if max_frames is None and max_errors is None and max_seconds is None:
        raise InputError("a sweep needs a stop rule: max_frames, max_errors or max_seconds")
    if max_seconds is not None and not max_seconds > 0:
        raise InputError(f"max_seconds must be positive, not {max_seconds}")
    if np.shape(max_frames) not in ((), (count,)):
        raise InputError(f"max_frames must be one number, or one for each of the {count} levels")
    frames = np.broadcast_to(_MOST_FRAMES if max_frames is None else max_frames, count).tolist()
    errors = (
        math.inf
        if max_errors is None
        else whole_number("max_errors", max_errors, most=_MOST_FRAMES)
    )
    return [
        Budget(whole_number("max_frames", n, most=_MOST_FRAMES), errors, max_seconds or math.inf)
        for n in frames
    ]


def _labelled(decoders: Any) -> Mapping[str, Decoder]:
    if isinstance(decoders, Decoder):
        decoders = {type(decoders).__name__.lower(): decoders}
    if not isinstance(decoders, Mapping) or not decoders:
        raise InputError('decoders must be a decoder, or a mapping such as {"bp": BP()}')
    for label in decoders:
        if not isinstance(label, str) or not label.strip() or not label.isprintable():
            raise InputError(f"a decoder's label must be one line of text, not {label!r}")
    if is_traced(dict(decoders)):
        raise InputError("sweep runs on the host: call it outside jit, vmap and grad")
    return decoders


def _describe(source: Source) -> str:
    return repr(source.code if source.ensemble is None else source.ensemble)

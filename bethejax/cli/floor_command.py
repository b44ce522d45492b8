"""The command on error floors."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import bethejax as bj
from bethejax.cli import names, specs
from bethejax.cli.options import (
    DECODER_HELP,
    CodeArgument,
    MaxSteps,
    Seed,
    Snr,
    check_picture,
    examples,
)
from bethejax.errors import InputError

commands = typer.Typer()


@commands.command(
    epilog=examples(
        "floor tanner --ebn0 6,8 --max-steps 50",
        "floor tanner --ebn0 5:8:1 --counts run.csv --plot floor.png",
        "floor tanner --decoder bp:rule=min-sum --channel bsc --noise 0.005",
    )
)
def floor(
    code: CodeArgument,
    decoder: Annotated[str, Option(help=DECODER_HELP)] = "bp",
    ebn0: Annotated[str | None, Option(help="Eb/N0 in dB: 6,7,8 or START:STOP:STEP.")] = None,
    esn0: Annotated[str | None, Option(help="Or Es/N0 in dB.")] = None,
    noise: Annotated[str | None, Option(help="Or sigma, or a probability.")] = None,
    snr: Snr = None,
    channel: Annotated[str, Option(help="awgn or bsc.")] = "awgn",
    accuracy: Annotated[float, Option(help="Wanted half width of the 95% interval.")] = 0.1,
    max_seconds: Annotated[float, Option(help="Time for each level.")] = 300.0,
    max_steps: MaxSteps = 100,
    seed: Seed = 0,
    counts: Annotated[Path | None, Option(help="A sweep's results, for the plot.")] = None,
    plot: Annotated[
        Path | None, Option(help="Draw the floor, its causes and the likeliest set.")
    ] = None,
) -> None:
    """Estimate block error rates that are too low to count, and name their causes."""
    options = specs.parse_axes(ebn0, esn0, noise)
    if counts is not None and plot is None:
        raise InputError("--counts goes with --plot")
    if plot is not None:
        check_picture(plot)
    names.check_code(code)
    names.split_decoder(decoder)
    from bethejax.cli import code_specs

    matrix, (label, rule) = code_specs.parse_code(code), specs.parse_decoder(decoder)
    points = [] if counts is None else bj.load_results(counts)
    options |= {"accuracy": accuracy, "max_seconds": max_seconds, "max_steps": max_steps}
    try:
        floors = bj.error_floor(
            matrix, rule, channel=specs.parse_channel(channel), seed=seed, **options
        )
    except bj.SweepInterrupted as stop:
        print(stop.results)
        print("Interrupted.", file=sys.stderr)
        raise typer.Exit(130) from None
    print(floors)
    if plot is not None:
        from bethejax.plots.style import save_plot

        def draw(axes: Any) -> None:
            bj.plot_error_floor({label: floors}, points, axes[0])
            bj.plot_causes(floors[-1], axes[1])
            for cause in [x for x in floors[-1].causes if x.bits][:1]:
                bj.plot_trapping_set(matrix, cause.bits, axes[2])

        save_plot(plot, draw, panels=3)
        print(f"Wrote {plot}")

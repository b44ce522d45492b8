"""The command on ensembles of long codes."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import bethejax as bj
from bethejax.cli import names
from bethejax.cli.options import check_picture, examples
from bethejax.errors import InputError

commands = typer.Typer()
_USAGE = (
    "3,6; fractions of edges for bits and checks, as in 2=0.3,3=0.7/6=1; "
    "protograph:ROW/ROW/...; coupled:3,6,LENGTH; or a CODE"
)


@commands.command(
    epilog=examples(
        "threshold 3,6 --plot regular.png",
        "threshold 2=0.3,3=0.28,8=0.42/6=0.23,7=0.77",
        "threshold coupled:3,6,33 --channel bec",
        "threshold nr:500,1000",
    )
)
def threshold(
    ensemble: Annotated[str, Argument(help=f"{_USAGE}.")],
    channel: Annotated[str, Option(help="awgn, bsc or bec.")] = "awgn",
    rule: Annotated[str, Option(help="sum-product or min-sum.")] = "sum-product",
    block_size: Annotated[
        int | None, Option(help="Take a CODE's protograph, even if it sends every bit.")
    ] = None,
    puncture: Annotated[str, Option(help="A protograph's columns that are not sent.")] = "",
    plot: Annotated[
        Path | None, Option(help="Draw sum-product's EXIT chart and entropy curve.")
    ] = None,
) -> None:
    """Find the BP and MAP thresholds of long codes, beside the Shannon limit."""
    if channel not in ("awgn", "bsc", "bec"):
        raise InputError(f"the channel must be awgn, bsc or bec, not {channel!r}")
    if plot is not None:
        check_picture(plot)
    codes, link = _parse(ensemble, block_size, puncture), getattr(bj, channel)
    print(codes, bj.threshold_report(codes, link, rule=rule), sep="\n")
    if plot is not None:
        from bethejax.plots.style import save_plot

        def draw(axes: Any) -> None:
            bj.plot_exit_chart(
                codes, 0.99 * float(bj.threshold(codes, link)), axes[0], channel=link
            )
            bj.plot_entropy(codes, axes[1], channel=link)

        save_plot(plot, draw, panels=2)
        print(f"Wrote {plot}")


def _parse(text: str, block_size: int | None, puncture: str) -> Any:
    name, _, rest = text.partition(":")
    is_code = name not in ("protograph", "coupled") and not re.fullmatch(r"[\d.,=/ e-]+", text)
    if puncture and name != "protograph":
        raise InputError("--puncture goes with protograph:ROW/ROW/...")
    if block_size is not None and not is_code:
        raise InputError("--block-size goes with a CODE")
    if is_code:
        names.check_code(text)
        from bethejax.cli.code_specs import parse_code
        from bethejax.thresholds.nodes import ensemble_of

        code = parse_code(text)
        return (
            ensemble_of(code) if block_size is None else bj.Protograph.from_code(code, block_size)
        )
    try:
        if name == "protograph":
            return bj.Protograph([_whole(row) for row in rest.split("/")], _whole(puncture))
        if name == "coupled":
            return bj.Protograph.coupled(*_whole(rest))
        return bj.Degrees(*map(_fractions, text.split("/" if "/" in text else ",")))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"cannot read {text!r}: write {_USAGE}") from None


def _whole(text: str) -> list[int]:
    return [int(word) for word in text.split(",") if word]


def _fractions(text: str) -> dict[int, float]:
    pairs = (word.partition("=") for word in text.split(","))
    return {int(degree): float(share or 1) for degree, _, share in pairs}

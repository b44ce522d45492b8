"""The `bethejax` command. JAX loads inside the commands, so that help appears at once."""

import sys
import warnings
from typing import Annotated

import typer
from typer import Option

import bethejax as bj
from bethejax.caching import drop_if_damaged, keep_compiled_programs
from bethejax.cli import code_commands, floor_command, sweep_commands, threshold_command
from bethejax.cli.options import examples
from bethejax.errors import InputError
from bethejax.interrupts import exiting

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.add_typer(sweep_commands.commands)
app.add_typer(floor_command.commands)
app.add_typer(code_commands.commands)
app.add_typer(threshold_command.commands)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"bethejax {bj.__version__}")
        raise typer.Exit


@app.callback(
    epilog=examples(
        "reproduce --quick",
        "sweep tanner --decoder bp --decoder bl --ebn0 1:3:0.5 --out run.csv",
        "plot run.csv --out run.png",
    )
)
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
    no_cache: Annotated[
        bool,
        Option(
            "--no-cache",
            envvar="BETHEJAX_NO_CACHE",
            help="Keep no compiled programs in your cache folder.",
        ),
    ] = False,
) -> None:
    """Decode LDPC codes by minimising the Bethe free energy."""
    if "jax" not in sys.modules:
        keep_compiled_programs(not no_cache)


@app.command(epilog=examples("doctor"))
def doctor() -> None:
    """Check the default device and engine against XLA on the CPU, and time a few tilings.

    It takes a minute. Exits with 1 on a mismatch. Paste what it prints into a bug report.
    """
    from bethejax.cli.doctor import examine

    if not examine():
        raise typer.Exit(1)


def main() -> None:
    """Run a command. Bad input ends in one line and exit status 2, with no traceback."""

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if not drop_if_damaged(str(message)):
            print(f"warning: {message}", file=sys.stderr)

    warnings.showwarning = show_warning
    try:
        with exiting():
            app(prog_name="bethejax")
    except (InputError, OSError, MemoryError) as error:
        cause = str(error)
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        print(f"error: {cause}", file=sys.stderr)
        sys.exit(2)

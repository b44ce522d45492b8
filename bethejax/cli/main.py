"""The `bethejax` command. JAX loads inside the commands, so that help appears at once."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import bethejax as bj
from bethejax.errors import InputError
from bethejax.interrupts import exiting

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

CodeArgument = Annotated[
    str,
    Argument(
        metavar="CODE",
        help="A matrix file, or gallager:486,3,6, regular:1008,3,6, peg:1000,500,3, "
        "qc:31,1,2,4/5,10,20, hamming:3, bch:63,45, tanner or array:17,3,6.",
    ),
]
DECODER_HELP = (
    "bp, cccp, bl, near-ml, near-ml-short or a saved decoder, with options as in "
    "bl:step_size=0.2, "
    "bp:rule=min-sum,weights=0.8 or bl+osd:order=1."
)
MaxSteps = Annotated[int, Option(help="Limit on outer steps.")]
Seed = Annotated[int, Option(min=0, help="Seed of the random draws.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Threads = Annotated[int | None, Option(help="Threads for each device; by default all cores.")]


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  bethejax {line}" for line in lines)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"bethejax {bj.__version__}")
        raise typer.Exit


@app.callback(
    epilog=_examples(
        "reproduce --quick",
        "sweep gallager:486,3,6 --decoder bp --decoder bl --ebn0 1:3:0.5 --out run.csv",
        "plot run.csv --out run.png",
    )
)
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Decode LDPC codes by minimising the Bethe free energy."""


@app.command(epilog=_examples("reproduce --quick", "reproduce --out paper"))
def reproduce(
    quick: Annotated[bool, Option("--quick", help="A small version, in about a minute.")] = False,
    out: Annotated[Path, Option(help="Folder for the counts and both plots.")] = Path("results"),
    seed: Seed = 0,
    scheduler: Scheduler = None,
) -> None:
    """Compare BP, CCCP and BL as the paper does. A second run resumes."""
    from bethejax.experiments import paper

    with _sweeping(scheduler) as client:
        points, files = paper.reproduce(out, quick, seed=seed, client=client)
    print(points, "Wrote " + ", ".join(map(str, files)), sep="\n")


@app.command(
    epilog=_examples(
        "sweep wimax.alist --decoder bl+osd --ebn0 1:3:0.5 --max-errors 100 --out run.csv",
        "sweep tanner --channel bsc --noise 0.03,0.05",
    )
)
def sweep(
    code: CodeArgument,
    decoder: Annotated[
        list[str] | None,
        Option(help=f"{DECODER_HELP} End in @LABEL to name it. Repeatable; by default bp."),
    ] = None,
    ebn0: Annotated[str | None, Option(help="Eb/N0 in dB: 1,2,3 or START:STOP:STEP.")] = None,
    esn0: Annotated[str | None, Option(help="Or Es/N0 in dB.")] = None,
    noise: Annotated[
        str | None, Option("--noise", "--sigma", help="Or sigma, or a probability.")
    ] = None,
    channel: Annotated[
        str, Option(help="awgn, rayleigh, bsc, bec, qpsk, qam16, qam64, ...")
    ] = "awgn",
    max_frames: Annotated[
        float | None,
        Option(metavar="N", help="Frames for each point; 10000 if no stop rule is given."),
    ] = None,
    max_errors: Annotated[int | None, Option(help="Block errors for each point.")] = None,
    max_seconds: Annotated[float | None, Option(help="Time for each point.")] = None,
    max_steps: MaxSteps = 100,
    seed: Seed = 0,
    out: Annotated[
        Path | None, Option(help="CSV file to keep the counts in and resume from.")
    ] = None,
    shorten: Annotated[str | None, Option(help="Bits fixed to 0, as in 0:24,30.")] = None,
    puncture: Annotated[
        str | None, Option(help="Bits not sent, numbered before shortening.")
    ] = None,
    information_bits: Annotated[
        bool, Option("--information-bits", help="Count errors on these only.")
    ] = False,
    scheduler: Scheduler = None,
    threads: Threads = None,
) -> None:
    """Measure error rates.

    gallager:N,J,K draws a new matrix for each frame; gallager:N,J,K,seed=S keeps one.
    """
    from bethejax.cli import specs

    if sum(levels is not None for levels in (ebn0, esn0, noise)) != 1:
        raise InputError("give exactly one of --ebn0, --esn0 and --noise")
    matrix = specs.parse_code(code, ensemble=not (puncture or shorten))
    if puncture:
        matrix = matrix.puncture(specs.parse_positions(puncture, matrix.num_bits))
    if shorten:
        matrix = matrix.shorten(specs.parse_positions(shorten, matrix.num_bits))
    decoders = dict(map(specs.parse_decoder, words := dict.fromkeys(decoder or ["bp"])))
    if len(decoders) < len(words):
        raise InputError("two decoders have the same label")
    has_rule = (max_frames, max_errors, max_seconds) != (None, None, None)
    with _sweeping(scheduler) as client:
        points = bj.sweep(
            matrix,
            decoders,
            specs.parse_levels(ebn0),
            esn0_db=specs.parse_levels(esn0),
            noise=specs.parse_levels(noise),
            channel=specs.parse_channel(channel),
            max_frames=max_frames if has_rule else 10_000,
            max_errors=max_errors,
            max_seconds=max_seconds,
            max_steps=max_steps,
            seed=seed,
            store=out,
            information_bits=information_bits,
            client=client,
            tiling=bj.Tiling(threads=threads),
        )
    print(points)


@app.command(epilog=_examples("plot run.csv --out run.png", "plot a.csv b.csv --ml-bound"))
def plot(
    files: Annotated[list[Path], Argument(help="Results files.")],
    out: Annotated[
        Path | None, Option(help="A .png, .pdf or .svg; by default beside the first file.")
    ] = None,
    ml_bound: Annotated[bool, Option("--ml-bound", help="Draw the lower bound on ML.")] = False,
    steps: Annotated[
        float | None, Option(metavar="LEVEL", help="Plot against steps, at this noise level.")
    ] = None,
) -> None:
    """Plot the error rates in results files."""
    from bethejax.experiments.paper import save_plot

    out = out or files[0].with_suffix(".png")
    if out.suffix.lower() not in (".png", ".pdf", ".svg", ".eps", ".jpg"):
        raise InputError(f"{out}: the plot must be a .png, .pdf, .svg, .eps or .jpg file")
    points = bj.load_results(*files)
    if steps is None:
        save_plot(out, lambda ax: bj.plot_error_rates(points, ax, ml_bound=ml_bound))
    else:
        save_plot(
            out, lambda ax: bj.plot_steps((p for p in points if p._setting.level == steps), ax)
        )
    print(f"Wrote {out}")


@app.command(epilog=_examples("merge laptop.csv server.csv --out all.csv"))
def merge(
    files: Annotated[list[Path], Argument(help="Results files.")],
    out: Annotated[Path, Option(help="The results file to add them to.")],
) -> None:
    """Merge results files, counting each frame once."""
    from bethejax.simulation.store import merge_results

    merge_results(list(files), out)
    print(bj.load_results(out))


@app.command(
    epilog=_examples(
        "decode wimax.alist llrs.npy", "decode tanner received.csv --sigma 0.7 --out decoded.npz"
    )
)
def decode(
    code: CodeArgument,
    llrs: Annotated[
        Path,
        Argument(metavar="LLRS", help=".npy, CSV or text, a frame in each row. Positive means 0."),
    ],
    decoder: Annotated[str, Option(help=DECODER_HELP)] = "bp",
    max_steps: MaxSteps = 100,
    sigma: Annotated[
        float | None, Option(help="The file holds BPSK outputs with this noise.")
    ] = None,
    ebn0: Annotated[float | None, Option(help="The same, by Eb/N0 in dB.")] = None,
    esn0: Annotated[float | None, Option(help="The same, by Es/N0 in dB.")] = None,
    crossover: Annotated[
        float | None, Option(help="The file holds bits, flipped with this probability.")
    ] = None,
    flip_sign: Annotated[
        bool, Option("--flip-sign", help="Positive means 1 in the file, as in Sionna.")
    ] = False,
    out: Annotated[
        Path | None, Option(help="A .csv or .npz; by default NAME.decoded.csv beside LLRS.")
    ] = None,
) -> None:
    """Decode your own received frames, and write bits, LLRs and each frame's status."""
    from bethejax.cli import received, specs

    if sum(level is not None for level in (sigma, ebn0, esn0, crossover)) > 1:
        raise InputError("give at most one of --sigma, --ebn0, --esn0 and --crossover")
    out = out or llrs.with_suffix(".decoded.csv")
    if out.suffix.lower() not in (".csv", ".npz") or out.resolve() in (
        llrs.resolve(),
        Path(code).resolve(),
    ):
        raise InputError(f"{out}: --out must be a .csv or .npz file, and none of the inputs")
    matrix, (_, rule) = specs.parse_code(code), specs.parse_decoder(decoder)
    if ebn0 is not None:
        sigma = bj.noise_sigma(ebn0, matrix.rate)
    if esn0 is not None:
        sigma = bj.noise_sigma(esn0)
    llr = received.read_llrs(llrs, matrix, sigma, crossover) * (-1 if flip_sign else 1)
    warnings.filterwarnings("ignore", "llr has no negative value")  # said of the file already
    result = bj.decode(rule, matrix, llr, max_steps)
    received.write_result(result, out)
    print(f"{int(result.is_codeword.sum())} of {len(llr)} frames reached a codeword. Wrote {out}")
    if advice := received.sign_advice(rule, matrix, llr, result, max_steps):
        print(f"note: {advice}", file=sys.stderr)


@app.command(
    epilog=_examples("info wimax.alist", "info peg:1000,500,2=0.5,3=0.3,8=0.2 --out peg.alist")
)
def info(
    code: CodeArgument,
    out: Annotated[
        Path | None, Option(help="Also save the code, in the format of this extension.")
    ] = None,
) -> None:
    """Print a code's size, rank, rates, degrees, girth and 4-cycles."""
    from bethejax.cli import specs

    matrix = specs.parse_code(code)
    facts = {
        "bits": matrix.num_bits,
        "punctured bits": len(matrix.punctured),
        "checks": matrix.num_checks,
        "edges": matrix.num_edges,
        "rank": matrix.num_bits - matrix.dimension,
        "dimension": matrix.dimension,
        "true rate": f"{matrix.rate:.4f}",
        "design rate": f"{matrix.design_rate:.4f}",
        "bit degrees": ", ".join(
            f"{degree} ({count} bits)" for degree, count in matrix._bit_groups
        ),
        "check degrees": ", ".join(
            f"{degree} ({count} checks)" for degree, count in matrix._check_groups
        ),
        "girth": bj.girth(matrix),
        "4-cycles": bj.four_cycles(matrix),
    }
    print("\n".join(f"{name:<16}{value}" for name, value in facts.items()))
    if out is not None:
        if out.resolve() == Path(code).resolve():
            raise InputError(f"{out} is the input: choose another name")
        bj.save_code(matrix, out)


@app.command(epilog=_examples("verify", "verify wimax.alist"))
def verify(code: CodeArgument = "gallager:48,3,6", seed: Seed = 0) -> None:
    """Check the paper's equations against autodiff and finite differences."""
    from bethejax.autodiff import equations
    from bethejax.cli import specs

    verdicts = equations.verify(specs.parse_code(code), seed)
    print(f"{'equation':<47}{'autodiff':>9}{'differences':>13}  verdict")
    for equation, check, is_misprint in verdicts:
        autodiff = max((leaf.autodiff_error for leaf in check.leaves), default=0)
        differences = max((leaf.difference_error for leaf in check.leaves), default=0)
        word = "ok" if check else "wrong in the paper" if is_misprint else "FAILED"
        print(f"{equation:<47}{autodiff:>9.1e}{differences:>13.1e}  {word}")
    if not all(check or is_misprint for _, check, is_misprint in verdicts):
        raise typer.Exit(1)


@contextlib.contextmanager
def _sweeping(address: str | None) -> Iterator[Any]:
    """Yield a Dask client if one is asked for, and print the counts on Ctrl-C."""
    with contextlib.nullcontext() if address is None else _connect(address) as client:
        try:
            yield client
        except bj.SweepInterrupted as stop:
            print(stop.results)
            print("Interrupted. With --out, the same command resumes.", file=sys.stderr)
            raise typer.Exit(130) from None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install bethejax with the extra 'cluster'"
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a scheduler at {address}: {error}") from None


def main() -> None:
    """Run a command. Bad input ends in one line and exit status 2, with no traceback."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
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

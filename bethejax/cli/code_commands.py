"""Commands on one code: decode its frames, describe it, check the equations on it."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import bethejax as bj
from bethejax.cli.options import (
    DECODER_HELP,
    CodeArgument,
    MaxSteps,
    Seed,
    examples,
)
from bethejax.errors import InputError

commands = typer.Typer()


@commands.command(
    epilog=examples(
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


@commands.command(
    epilog=examples("info wimax.alist", "info peg:1000,500,2=0.5,3=0.3,8=0.2 --out peg.alist")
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
            f"{degree} ({count} bits)" for degree, count in matrix.layout.bit_groups
        ),
        "check degrees": ", ".join(
            f"{degree} ({count} checks)" for degree, count in matrix.layout.check_groups
        ),
        "girth": bj.girth(matrix),
        "4-cycles": bj.four_cycles(matrix),
    }
    print("\n".join(f"{name:<16}{value}" for name, value in facts.items()))
    if out is not None:
        if out.resolve() == Path(code).resolve():
            raise InputError(f"{out} is the input: choose another name")
        bj.save_code(matrix, out)


@commands.command(epilog=examples("verify", "verify wimax.alist"))
def verify(code: CodeArgument = "gallager:48,3,6", seed: Seed = 0) -> None:
    """Check the paper's equations against autodiff and finite differences."""
    from bethejax.cli import specs
    from bethejax.paper import equations

    verdicts = equations.verify(specs.parse_code(code), seed)
    print(f"{'equation':<47}{'autodiff':>9}{'differences':>13}  verdict")
    for equation, check, is_misprint in verdicts:
        autodiff = max((leaf.autodiff_error for leaf in check.leaves), default=0)
        differences = max((leaf.difference_error for leaf in check.leaves), default=0)
        word = "ok" if check else "wrong in the paper" if is_misprint else "FAILED"
        print(f"{equation:<47}{autodiff:>9.1e}{differences:>13.1e}  {word}")
    if not all(check or is_misprint for _, check, is_misprint in verdicts):
        raise typer.Exit(1)

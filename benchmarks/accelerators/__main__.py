"""Print what a compiler makes of each program. Exit with 1 if one fails or passes its bound."""

import argparse
import re
import sys

from benchmarks.accelerators import compilers, programs
from benchmarks.accelerators.compilers import Figures

# The short form. Each bound lies about a tenth above the figure of JAX 0.10.2.
BOUNDS: dict[str, dict[str, dict[str, float]]] = {
    "gpu": {
        "MacKay, BP, unroll": {"kernels": 10, "bytes": 26},
        "MacKay, BP, decode": {"kernels": 18, "bytes": 36},
        "MacKay, BP, gradient": {"megabytes": 2000},
        "5G, layered min-sum, gradient": {"bytes": 330},
        "MacKay, CCCP, unroll": {"kernels": 250},
        "MacKay, IntegerMinSum, unroll": {"kernels": 42},
        "MacKay, OSD(BP), sweep": {"kernels": 33, "bytes": 50},
        "5G, encoding": {},
    },
    "tpu": {
        "MacKay, BP, unroll": {"cycles": 62, "main_bytes": 0.01},
        "MacKay, IntegerMinSum, unroll": {"kernels": 260, "main_bytes": 0.01},
        "MacKay, BP, sweep": {"cycles": 90},
    },
}
_HEADS = "kernels", "bytes", "off chip", "cycles", "MB", "compile s"
_DIGITS = 0, 1, 1, 0, 0, 1


def _row(name: str, cells: list[str], platform: str) -> str:
    shown = cells if platform == "tpu" else cells[:2] + cells[4:]  # A GPU's compiler has no more.
    return f"{name:<42}" + "".join(f"{cell:>10}" for cell in shown)


def _excesses(figures: Figures, bounds: dict[str, float]) -> list[str]:
    found = {name: getattr(figures, name) for name in bounds}
    return [
        f"{name} is {value}, but its bound is {bounds[name]}"
        for name, value in found.items()
        if value is None or value > bounds[name]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platform", choices=list(BOUNDS))
    parser.add_argument("--short", action="store_true", help="only the programs with bounds")
    parser.add_argument("--only", default="", help="a regular expression for the programs' names")
    options = parser.parse_args()
    platform, faults = options.platform, []
    devices, cases = compilers.four_chips(platform), programs.cases()
    print("Compilers' figures, not timings. For one step: kernels, bytes for each edge and frame,")
    print("and cycles for 1,000 edges. For the whole program: its peak of memory.")
    print(_row("TPU v5e" if platform == "tpu" else "A100", list(_HEADS), platform))
    for name in filter(
        re.compile(options.only).search, BOUNDS[platform] if options.short else cases
    ):
        try:
            figures = compilers.measure(cases[name](), devices)
        except Exception as error:
            faults.append(f"{name} does not compile: {error}")
            continue
        cells = ["" if x is None else f"{x:.{n}f}" for x, n in zip(figures, _DIGITS, strict=True)]
        print(_row(name, cells, platform), flush=True)
        faults += [f"{name}: {x}" for x in _excesses(figures, BOUNDS[platform].get(name, {}))]
    sys.exit("\n".join(faults) or None)


main()

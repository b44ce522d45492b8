"""Do counting numbers lower BL's errors on the paper's ensemble at 2 dB?"""

import itertools

import bethejax as bj
from benchmarks.common import run_parts

ENSEMBLE, STEPS = bj.GallagerEnsemble(486, 3, 6), 300


def counted(check: float, total: float) -> bj.BL:
    """`total` is c_l + Σ c_μ. Bethe's energy has 1 for both."""
    return bj.BL(energy=bj.Energy(check_counting=check, bit_counting=total - 3 * check))


def search() -> None:
    """Choose on seed 1, and report on seed 0. A search over the step size alone is the control."""
    pairs = itertools.product([0.8, 0.9, 1.0, 1.1, 1.2], [0.8, 0.9, 1.0, 1.1])
    families = [
        {f"c={check}, total={total}": counted(check, total) for check, total in pairs},
        {f"step {size}": bj.BL(size) for size in (0.2, 0.25, 0.33)},
    ]
    finalists = {"Bethe": bj.BL()}
    for family in families:
        points = bj.sweep(ENSEMBLE, family, 2.0, max_frames=3000, max_steps=STEPS, seed=1)
        print({point.decoder: point.block_errors for point in points}, flush=True)
        best = min(points, key=lambda point: point.block_errors).decoder
        finalists[best] = family[best]
    for steps, frames in (STEPS, 20_000), (10 * STEPS, 6000):
        points = bj.sweep(ENSEMBLE, finalists, 2.0, max_frames=frames, max_steps=steps)
        print(f"{steps} steps", points, *(bj.compare(points[0], x) for x in points[1:]), sep="\n")


if __name__ == "__main__":
    run_parts("studies.counting", {"search": (search, 1)})

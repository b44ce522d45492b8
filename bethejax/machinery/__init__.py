"""What the drivers are built from: batches, tiles, threads, and rules for JAX."""

from bethejax.machinery.batch import (
    Batch,
    blank_invalid,
    cast,
    check_data,
    check_decoder,
    if_any,
    make_batch,
    on_host,
    select,
    wanted_first,
)
from bethejax.machinery.compiling import FEW_LLRS, compiled, widened
from bethejax.machinery.convergence import Rest
from bethejax.machinery.hardware import Plan, Tiling, for_decoder, make_plan
from bethejax.machinery.implicit_gradients import with_nan_derivatives
from bethejax.machinery.runs import Run, cap_of, odds_suffice, on_each_device

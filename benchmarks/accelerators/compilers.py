"""XLA's compilers for devices that are not here. Start this through `run`, which isolates it."""

import contextlib
import os
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.accelerators import hlo
from benchmarks.accelerators.programs import STEPS, Case

# XLA's description of an A100 with 40 GB, by the card's published figures.
_A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Figures(NamedTuple):
    """The first four are for one step, and None for a program that has no steps."""

    kernels: float | None
    bytes: float | None  # for each edge and frame
    main_bytes: float | None
    cycles: float | None  # for 1,000 edges
    megabytes: float
    seconds: float


def four_chips(platform: str) -> list[Any]:
    """Descriptions of the devices. From here on bethejax writes its programs for them."""
    if os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
        raise SystemExit("libtpu would ask a metadata server: use benchmarks/accelerators/run")
    jax.default_backend = lambda: platform
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    card = " ".join(f"{name}: {value}" for name, value in _A100.items())
    text = f'gpu_device_info {{ {card} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    return topologies.get_topology_desc("any", "cuda", topology="1x1x4", target_config=text).devices


def compile_case(case: Case, devices: list[Any]) -> tuple[Any, float]:
    """The executable, and the seconds of processor time that the compiler took."""
    mesh = Mesh(np.array(devices[: 4 if case.is_sharded else 1]), ("chips",))

    def shapes(tree: Any, *axes: str) -> Any:
        where = NamedSharding(mesh, PartitionSpec(*axes))
        types = jax.eval_shape(lambda x: x, tree)
        return jax.tree.map(lambda x: x.update(sharding=where), types)

    *shared, last = case.arguments
    sharded = jax.sharding.use_abstract_mesh(mesh.abstract_mesh)
    with sharded if case.is_sharded else contextlib.nullcontext():
        given = *shapes(shared), shapes(last, *["chips"] * case.is_sharded)
        lowered = jax.jit(case.function).lower(*given)
    began = time.process_time()
    # Tuning a GPU's kernels means running them.
    options = {"xla_gpu_autotune_level": 0} if devices[0].platform == "gpu" else None
    return lowered.compile(options), time.process_time() - began


def step_cost(case: Case, program: hlo.Program) -> hlo.Cost | None:
    """With the moves of frames in a loop that stops early, and with both passes of a gradient."""
    loops = [x for x in program.loops() if program.trips(x) == (None if case.burst else STEPS)]
    if not case.edges or not loops:
        return None
    trips = list(map(program.one_trip, loops))
    return max(trips).times(1 / case.burst) if case.burst else hlo.total(trips)


def measure(case: Case, devices: list[Any]) -> Figures:
    executable, seconds = compile_case(case, devices)
    memory = executable.memory_analysis()
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    if (step := step_cost(case, hlo.Program(executable.as_text()))) is None:
        return Figures(None, None, None, None, peak / 2**20, seconds)
    each = step.times(1 / case.edges)
    return Figures(step.kernels, *each[1:3], 1000 * each.cycles, peak / 2**20, seconds)

"""Variables with many values on one core: a code over GF(64), and steps on a Potts grid.

The rivals are BP as one would first write it in JAX, and PGMax if it is installed.
"""

import functools
import importlib.util
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import bethejax as bj
from benchmarks.common import frames, peak_megabytes, race, report, run_parts
from bethejax.values.galois import GaloisField

STEPS = 20


def textbook_decoder(code: bj.GaloisCode, max_steps: int) -> Callable[[Any], Any]:
    """Flooding BP by transforms under `vmap`, for checks of one degree. It stops at a codeword."""
    matrix, field = code.to_symbol_matrix(), GaloisField(code.q, code.polynomial)
    symbols = matrix.indices.reshape(matrix.shape[0], -1)
    products = field.products[matrix.data.reshape(symbols.shape)].astype(np.int32)
    quotients, digits = np.argsort(products), np.float32(field.digits(np.arange(code.q)))
    hadamard, slots = np.float32(scipy.linalg.hadamard(code.q)), symbols.shape[1]

    def one_frame(llr: jax.Array) -> jax.Array:
        prior = -llr.reshape(code.num_symbols, -1) @ digits.T

        def step(state: Any) -> Any:
            edge = state[0][symbols] - state[1]
            weights = jnp.exp(jnp.maximum(edge - edge.max(-1, keepdims=True), -15))
            spectra = jnp.take_along_axis(weights, quotients, -1) @ hadamard
            others = [jnp.delete(spectra, at, 1).prod(1) for at in range(slots)]
            sums = jnp.take_along_axis(jnp.stack(others, 1) @ hadamard, products, -1)
            u = jnp.log(jnp.maximum(sums / sums.max(-1, keepdims=True), 1e-7))
            return prior.at[symbols].add(u), u, state[2] + 1

        def goes_on(state: Any) -> jax.Array:
            terms = jnp.take_along_axis(products, state[0].argmax(-1)[symbols][..., None], -1)
            return jnp.bitwise_xor.reduce(terms, 1).any() & (state[2] < max_steps)

        return jax.lax.while_loop(goes_on, step, step((prior, jnp.zeros(products.shape), 0)))[0]

    return jax.jit(lambda llr: jax.vmap(one_frame)(llr).argmax(-1))


def beidou() -> None:
    code, count = bj.beidou_code("B-CNAV2"), 1024
    llr, textbook = frames(code, count, 1.5), textbook_decoder(code, 50)

    def in_batches(size: int) -> np.ndarray:
        return np.concatenate([textbook(x) for x in np.split(llr, count // size)])

    runs = {"ours": lambda: bj.decode(bj.BP(), code, llr, 50).values}
    runs |= {f"plain JAX in batches of {x}": functools.partial(in_batches, x) for x in (64, 1)}
    for name, seconds in (best := race(runs, 3)).items():
        errors = np.count_nonzero(np.any(runs[name](), 1))
        figures = f"{1e3 * seconds / count:.2f} ms, {seconds / best['ours']:.1f} x, {errors} errors"
        report(f"B-CNAV2 at 1.5 dB, {name}", figures)


def grid(side: int, q: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges, and random fields."""
    numbers = np.arange(side**2).reshape(side, side)
    ends = [np.stack([x[:-1].ravel(), x[1:].ravel()], 1) for x in (numbers, numbers.T)]
    edges = np.concatenate(ends)
    fields = np.random.default_rng(0).normal(size=(side**2, q)).astype(np.float32)
    return edges[np.lexsort((edges[:, 0], edges[:, 1] - edges[:, 0]))], fields


def ours(edges: np.ndarray, fields: np.ndarray) -> Callable[[], Any]:
    def marginals(model: bj.FactorModel) -> jax.Array:
        return bj.unroll(bj.BP(), model, STEPS, last_only=True).marginals[0]

    model = jax.device_put(bj.potts(edges, fields.shape[1], np.float32(0.7), fields))
    return functools.partial(jax.jit(marginals), model)


def textbook(edges: np.ndarray, fields: np.ndarray) -> Callable[[], Any]:
    table = 0.7 * np.eye(fields.shape[1], dtype=np.float32)

    def marginals(edges: jax.Array, fields: jax.Array) -> jax.Array:
        def step(u: jax.Array, _: None) -> tuple[jax.Array, None]:
            far = (fields.at[edges].add(u)[edges] - u)[:, ::-1]
            u = jax.nn.logsumexp(far[..., None] + table, -2)
            return u - u.max(-1, keepdims=True), None

        u = jax.lax.scan(step, jnp.zeros((*edges.shape, len(table))), length=STEPS)[0]
        return jax.nn.softmax(fields.at[edges].add(u))

    return functools.partial(jax.jit(marginals), *jax.device_put((edges, fields)))


def pgmax(edges: np.ndarray, fields: np.ndarray) -> Callable[[], Any]:
    # Its release asks for the back end by a name that JAX has since moved.
    jax.lib.xla_bridge = types.SimpleNamespace(get_backend=jax.extend.backend.get_backend)
    from pgmax import fgraph, fgroup, infer, vgroup

    count, q = fields.shape
    graph = fgraph.FactorGraph(spins := vgroup.NDVarArray(num_states=q, shape=(count,)))
    pairs = [[spins[a], spins[b]] for a, b in edges.tolist()]
    graph.add_factors(fgroup.PairwiseFactorGroup(pairs, log_potential_matrix=0.7 * np.eye(q)))
    solver = infer.build_inferer(graph.bp_state, backend="bp")

    def marginals(start: Any) -> jax.Array:
        end = solver.run(start, num_iters=STEPS, damping=0.0, temperature=1.0)
        return infer.get_marginals(solver.get_beliefs(end))[spins]

    return functools.partial(jax.jit(marginals), solver.init(evidence_updates={spins: fields}))


def potts() -> None:
    rivals = {"textbook JAX": textbook} | (
        {"PGMax": pgmax} if importlib.util.find_spec("pgmax") else {}
    )
    for q in 3, 8, 32:
        model = grid(100, q)
        runs = {name: build(*model) for name, build in ({"ours": ours} | rivals).items()}
        for name, seconds in (best := race(runs, 3)).items():
            gap = np.abs(runs[name]() - runs["ours"]()).max()
            each = 1e9 * seconds / (STEPS * len(model[0]))
            figures = f"{each:.0f} ns an edge, {seconds / best['ours']:.1f} x, gap {gap:.0e}"
            report(f"100 x 100 grid, q = {q}, {name}", figures)


def growth() -> None:
    for side in 100, 316, 1000:
        seconds = race({"ours": ours(*(model := grid(side, 4)))}, 2)["ours"]
        each = 1e9 * seconds / (STEPS * len(model[0]))
        report(f"{side**2:,} variables, q = 4", f"{each:.0f} ns an edge, {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    run_parts("benchmarks.many_values", {x.__name__: (x, 1) for x in (beidou, potts, growth)})

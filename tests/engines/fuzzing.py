"""Random rules for the translator, and random problems for both engines. Each has a seed.

python -m tests.engines.fuzzing MINUTES [FIRST_SEED]
"""

import functools
import itertools
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import bethejax as bj
from bethejax.pytree import is_real
from tests.oracles import Relaxed

NATIVE, XLA = bj.Tiling(engine="native"), bj.Tiling(engine="xla")
SIZE = 200
INTEGERS = np.int8, np.int16, np.int32, np.uint8, np.uint16, np.uint32
ODD = [0, -0.0, 1, -1, 0.5, -0.5, 2.5, 3, 127.5, -128.5, 88.5, -87, 1e-30, 3e38, 2**31, -(2**31)]
ODD += [np.inf, -np.inf, np.nan]

COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]
SHARED = [lax.add, lax.sub, lax.max, lax.min, lax.neg, lax.sign, lax.clamp, *COMPARISONS]
EXACT = {
    "f": [*SHARED, lax.abs, lax.floor, lax.ceil, jnp.round, lax.round, lax.is_finite, jnp.isnan],
    "i": [*SHARED, lax.mul, lax.div, lax.rem, jnp.abs, jnp.floor_divide, lax.shift_left],
    "b": [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.bitwise_not, lax.eq, lax.ne],
}
EXACT["i"] += [lax.shift_right_logical, lax.shift_right_arithmetic, *EXACT["b"]]
EXACT["u"] = [x for x in EXACT["i"] if x is not lax.sign]
# XLA's own functions are off by several units in the last place, so these go by float64.
ROUNDED = {
    lax.mul: np.multiply, lax.div: np.divide, lax.sqrt: np.sqrt, lax.exp: np.exp, lax.log: np.log,
    lax.expm1: np.expm1, lax.log1p: np.log1p, lax.tanh: np.tanh, lax.atanh: np.arctanh,
    lax.sinh: np.sinh, lax.cosh: np.cosh, lax.square: np.square, lax.exp2: np.exp2,
    lax.rsqrt: lambda x: 1 / np.sqrt(x), lax.logistic: lambda x: 1 / (1 + np.exp(-x)),
    lax.pow: np.power,
}  # fmt: skip
ARITY = {lax.clamp: 3, lax.select: 3} | dict.fromkeys(
    [lax.add, lax.sub, lax.max, lax.min, lax.mul, lax.div, lax.rem, lax.pow, jnp.floor_divide], 2
)
ARITY |= dict.fromkeys([*COMPARISONS, *EXACT["b"][:3], lax.shift_left], 2)
ARITY |= dict.fromkeys([lax.shift_right_logical, lax.shift_right_arithmetic], 2)


def odd_numbers(rng, dtype):
    if dtype == np.float32:
        usual = rng.standard_normal(SIZE) * 10 ** rng.uniform(-3, 2, SIZE)
        return np.where(rng.random(SIZE) < 0.4, rng.choice(ODD, SIZE), usual).astype(dtype)
    if dtype is bool:
        return rng.random(SIZE) < 0.5
    kind = np.iinfo(dtype)
    odd = rng.choice([0, 1, -1, 2, 7, 8, 16, 32, kind.min, kind.max], SIZE)
    usual = rng.integers(kind.min, kind.max, SIZE)
    return np.where(rng.random(SIZE) < 0.5, odd, usual).astype(dtype)


class Elementwise(bj.Decoder):
    """Reports 16 bits of one value of a program, whose inputs it has taken through a frame."""

    inputs: list
    shown: int
    shift: int
    program: tuple = bj.static()
    visible: tuple = bj.static()

    def step(self, graph, state, index):
        values = [jnp.where(graph.theta < 0, x, x[:1]) for x in map(graph.sort_bits, self.inputs)]
        for function, places in self.program:
            given = (values[x] if isinstance(x, int) else x for x in places)
            values.append(function(*jnp.broadcast_arrays(*given, graph.theta)[:-1]))
        bits = lax.select_n(self.shown, *(as_word(values[at]) for at in self.visible))
        return state._replace(bit=((bits >> self.shift.astype(np.uint32)) & 0xFFFF) / 2)


def as_word(x):
    return x.view(np.uint32) if x.dtype == np.float32 else x.astype(np.uint32)


def check_rule(seed):
    """Exact operations are compared as a whole program, and rounded ones one at a time."""
    rng, is_exact = np.random.default_rng(seed), seed % 2
    types = [np.float32] * 3 + [bool, *rng.choice(INTEGERS, 2)]
    inputs = [odd_numbers(rng, dtype) for dtype in types]
    values, program = list(map(jnp.asarray, inputs)), []

    def like(dtype):
        if rng.random() < 0.2:
            return odd_numbers(rng, bool if dtype == np.bool_ else dtype)[0]
        return int(rng.choice([at for at, x in enumerate(values) if x.dtype == dtype][-3:]))

    def arguments(places, values):
        return [values[x] if isinstance(x, int) else np.full(SIZE, x) for x in places]

    for _ in range(24):
        first = len(values) - 1 - int(rng.integers(6))
        dtype, draw = values[first].dtype, rng.random()
        choices = EXACT[dtype.kind] + ([] if is_exact or dtype.kind != "f" else 2 * list(ROUNDED))
        function = choices[rng.integers(len(choices))]
        places = [first, *(like(dtype) for _ in range(ARITY.get(function, 1) - 1))]
        if draw < 0.25:
            wanted = rng.choice([np.float32] * 6 + [bool, *INTEGERS])
            function, places = (
                functools.partial(lax.convert_element_type, new_dtype=wanted),
                [first],
            )
        elif draw < 0.35:
            function, places = lax.select, [like(np.dtype(bool)), first, like(dtype)]
        program.append((function, tuple(places)))
        values.append(function(*arguments(places, values)))

    visible = tuple(range(len(values))[-4 if is_exact else 0 :])
    code, llr = bj.Code.from_matrix(np.eye(2, SIZE) + np.eye(2, SIZE, 1)), -np.ones((2, SIZE), "f")

    def found(at):
        halves = [
            bj.decode(
                Elementwise(inputs, visible.index(at), shift, tuple(program), visible),
                *(code, llr, 1),
                tiling=NATIVE,
            ).llr[0]
            for shift in (0, 16)
        ]
        word = np.uint32(halves[0]) + (np.uint32(halves[1]) << 16)
        return word.view("f") if values[at].dtype == np.float32 else word.astype(values[at].dtype)

    ours = {at: found(at) for at in visible}
    for at in visible[0 if is_exact else len(inputs) :]:
        function, places = program[at - len(inputs)]
        given = arguments(places, values if is_exact else ours)
        wanted, message = np.asarray(function(*map(jnp.asarray, given))), f"seed {seed}: {function}"
        if wanted.dtype == np.float32 and function in ROUNDED:
            with np.errstate(all="ignore"):
                wanted = ROUNDED[function](*(np.asarray(x, float) for x in given)).astype("f")
            digits = 3e-5 if function in (lax.pow, lax.cosh, lax.sinh) else 1e-6
            np.testing.assert_allclose(ours[at], wanted, digits, 1e-37, err_msg=message)
        else:
            np.testing.assert_array_equal(ours[at], wanted, message)
            is_zero = (wanted == 0) & (wanted.dtype.kind == "f")
            assert (np.signbit(ours[at][is_zero]) == np.signbit(wanted[is_zero])).all(), message


def irregular(rng):
    checks = int(rng.integers(5, 30))
    matrix = rng.random((checks, 2 * checks)) < rng.uniform(1.5, 3) / checks
    matrix[rng.integers(checks)] = matrix[:, rng.integers(2 * checks)] = False
    return matrix


def tiny(rng):
    matrix = rng.random(rng.integers(1, 5, 2)) < 0.7
    matrix[0, 0] = True
    return matrix


def quasi_cyclic(rng):
    """Blocks of an odd size with no, one or two diagonals. Some columns are dropped or moved."""
    size, shape = 2 * int(rng.integers(8, 45)) + 1, (rng.integers(2, 4), rng.integers(4, 7))

    def block(diagonals):
        shifts = rng.choice(size, diagonals, replace=False)
        return sum((np.roll(np.eye(size), x, 1) for x in shifts), np.zeros((size, size)))

    counts = rng.choice(3, shape, p=[0.2, 0.7, 0.1])
    matrix = np.block([list(map(block, row)) for row in counts])
    matrix = np.delete(matrix, rng.integers(size) + np.arange(rng.choice([0, 0, 5])), 1)
    return np.roll(matrix, rng.choice([0, 0, 7]), 1)


def shrinking(fields):
    """A rule that depends on the order and on the number of its slots."""
    return bj.min_sum(fields) * jnp.linspace(0.5, 0.9, len(fields))[:, None, None]


def decoders(rng, code):
    weights = rng.uniform(0.5, 1, (2, code.num_edges)).astype("f")
    return {
        "integers": bj.IntegerMinSum(),
        "flooding integers": bj.IntegerMinSum(0.875, 1, 0.5, 4, 5, 6, "flooding"),
        "BP": bj.BP(),
        "layered BP": bj.BP(schedule="layered"),
        "min-sum": bj.BP(rule="min-sum", weights=0.75, schedule="layered"),
        "weighted": bj.BP(weights=weights, damping=np.float32([0.1, 0.3, 0.2])),
        "own rule": bj.BP(rule=shrinking, weights=weights, schedule="layered"),
        "own decoder": Relaxed(),
        "Relay": bj.Relay(first_steps=2, leg_steps=1),
        "CCCP": bj.CCCP(2),
        "BL": bj.BL(inner_steps=2),
        "OSD on integers": bj.OSD(bj.IntegerMinSum(), 0, window=5),
    }


def odd_llrs(rng, frames, size):
    """Each frame is noisy, has ties, or has zeros, infinities and denormals."""
    llr = rng.normal(2, 2, (frames, size))
    llr[1::3] = np.round(llr[1::3])
    odd = rng.choice([0, -0.0, np.inf, 1e-40, -1e-40, 25], llr.shape)
    llr[2::3] = np.where(rng.random(llr.shape) < 0.2, odd, llr)[2::3]
    return rng.permutation(llr).astype("f")


def check_problem(seed, family=None, name=None):
    """Returns what `explain` says."""
    rng = np.random.default_rng(seed)
    family = family or (irregular, tiny, quasi_cyclic)[seed % 3]
    code = bj.Code.from_matrix(family(rng))
    known = decoders(rng, code)
    name = name or list(known)[rng.integers(len(known))]
    llr = odd_llrs(rng, 45, code.num_bits)[: rng.choice([1, 3, 45, 45])]
    options = {"max_steps": 12 if "integers" in name else 3}
    if rng.random() < 0.4:
        options["syndrome"] = rng.random((len(llr), code.num_checks)) < 0.1
    if rng.random() < 0.2 and "integers" not in name:
        options["check_llr"] = rng.choice([np.inf, 2, -1, 0], code.num_checks)
    verdict = bj.explain(known[name], code, llr, **options)
    is_ambiguous = len({1, code.num_bits, code.num_checks, code.num_edges}) < 4
    if is_ambiguous and verdict.startswith("The XLA engine runs, because the decoder"):
        return verdict  # An array's length does not say then what it belongs to.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the cap, and of LLRs without a negative one
        ours, theirs = (
            bj.decode(known[name], code, llr, tiling=x, **options) for x in (NATIVE, XLA)
        )
    assert_alike(ours, theirs, "integers" in name, f"seed {seed}: {name} on {code}")
    return verdict


def check_gradient(seed, family=None, name=None):
    """In float64, by all that can move. Returns whether a kernel went backwards."""
    rng = np.random.default_rng(seed)
    code = bj.Code.from_matrix((family or (irregular, tiny, quasi_cyclic)[seed % 3])(rng))
    known = {name: x for name, x in decoders(rng, code).items() if "integers" not in name}
    name = name or list(known)[rng.integers(len(known))]
    frames, steps, last_only = rng.choice([1, 3, 19, 19]), rng.integers(1, 4), rng.random() < 0.3
    rows = {"llr": np.float64(odd_llrs(rng, 19, code.num_bits)[:frames])}
    rows["llr"] += (rows["llr"] != 0) * rng.normal(
        0, 0.01, rows["llr"].shape
    )  # Kinks amplify rounding.
    if rng.random() < 0.3:
        rows["check_llr"] = rng.normal(2, 2, (frames, code.num_checks))
    if rng.random() < 0.3:
        rows["start"] = bj.Fields(*(rng.normal(size=x) for x in (code.num_bits, code.num_edges)))
    syndrome = rng.random((frames, code.num_checks)) < 0.1 if rng.random() < 0.3 else None

    def loss(decoder, rows, tiling):
        options = {"syndrome": syndrome, "last_only": last_only, "tiling": tiling}
        trace = bj.unroll(decoder, code, steps=steps, **rows, **options)
        return sum(jnp.sin(jnp.clip(x, -40, 40)).sum() for x in (trace.llr, *trace.fields))

    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        slope = jax.jit(jax.grad(loss, (0, 1), allow_int=True), static_argnums=2)
        given = jax.tree.map(lambda x: np.float64(x) if is_real(x) else x, known[name]), rows
        ours, theirs = (jax.tree.leaves(slope(*given, x)) for x in (None, XLA))
        text = slope.lower(*given, None).as_text()
    for a, b in zip(ours, theirs, strict=True):
        if is_real(a):
            assert np.isfinite(a).all(), f"seed {seed}: {name} on {code}"
            np.testing.assert_allclose(a, b, 1e-7, 1e-9, err_msg=f"seed {seed}: {name} on {code}")
    return text.count("@bethejax_") == 2


def assert_alike(ours, theirs, is_exact, message=""):
    """Large LLRs have fewer digits as odds. An LLR of nearly 0 may decide a bit, and so a stop."""
    ours, theirs = jax.device_get((ours, theirs))
    if is_exact:
        jax.tree.map(
            functools.partial(np.testing.assert_array_equal, err_msg=message), ours, theirs
        )
        return
    is_tied = (np.minimum(abs(ours.llr), abs(theirs.llr)) < 1e-5).any(-1)
    kept = ~is_tied | ((ours.steps == theirs.steps) & (ours.bits == theirs.bits).all(-1))
    for name in "bits", "steps", "is_codeword", "is_capped":
        np.testing.assert_array_equal(*(getattr(x, name)[kept] for x in (ours, theirs)), message)
    a, b = (np.float64(x.llr[kept]) for x in (ours, theirs))
    np.testing.assert_allclose(np.tanh(a / 2), np.tanh(b / 2), atol=2e-3, err_msg=message)
    np.testing.assert_allclose(a, b, 0.07, 2e-3, err_msg=message)


if __name__ == "__main__":
    end, failures = time.monotonic() + 60 * float(sys.argv[1]), 0
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(first)):
        rules = [(check_rule, 4 * seed + k) for k in range(4)]
        for check, own in [*rules, (check_problem, seed), (check_gradient, seed)]:
            try:
                check(own)
            except (AssertionError, bj.InputError) as error:
                failures += 1
                print(check.__name__, own, str(error)[:700], flush=True)
        if seed % 20 == 0:
            jax.clear_caches()
    print(f"{4 * (seed + 1 - first)} rules, {seed + 1 - first} problems, {failures} failures")
    sys.exit(failures > 0)

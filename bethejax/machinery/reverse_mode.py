"""Make a loop of a fixed length cheap to differentiate."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bethejax.aliases import Operands, PyTree, State
from bethejax.decoders import Decoder
from bethejax.machinery.batch import Batch
from bethejax.machinery.runs import Driver, Run, wrapper
from bethejax.machinery.tiles import Form, form_for
from bethejax.pytree import moving_leaves, with_leaves

# Up to this many steps, reverse mode keeps the state of each. Beyond, about twice the square root.
_SHORT_LOOP = 64


def stored_states(decoder: Decoder, steps: int) -> int:
    """How many states reverse mode holds at most, within `checkpointed_scan`.

    It also holds what the sweeps of one step read, and all that one layer works out on the way.
    """
    between = steps if steps <= _SHORT_LOOP else 3 * math.isqrt(steps)
    return between + 40 * bool(decoder.needs().layers)


def checkpointed_scan(
    step: Callable[[State, Array], tuple[State, PyTree]], state: State, steps: int
) -> tuple[State, PyTree]:
    """`lax.scan` over the step numbers that, in reverse mode, recomputes instead of storing."""
    step = jax.checkpoint(step, prevent_cse=False)
    indices = jnp.arange(steps, dtype=jnp.int32)
    if steps <= _SHORT_LOOP:
        return lax.scan(step, state, indices)
    root = math.isqrt(steps)
    size = next((size for size in range(root, root // 2, -1) if steps % size == 0), root)
    whole = steps // size * size
    segment = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
    state, records = lax.scan(segment, state, indices[:whole].reshape(-1, size))
    records = jax.tree.map(lambda leaf: leaf.reshape(whole, *leaf.shape[2:]), records)
    if whole < steps:
        state, rest = lax.scan(step, state, indices[whole:])
        records = jax.tree.map(lambda *parts: jnp.concatenate(parts), records, rest)
    return state, records


def safe_form(form: Form) -> Form:
    """The derivative of a bit's odds can overflow, so under autodiff the bits keep plain fields."""
    return form._replace(bit_odds=False)


@wrapper
def in_differentiable_form(loop: Driver, run: Run, batch: Batch) -> PyTree:
    """Give `loop(run, batch, form)` the fastest `Form`, and under autodiff a safe one."""
    form = form_for(run.decoder, run.use_odds)
    if not form.odds:
        return loop(run, batch, form)
    fast = jax.custom_jvp(lambda run, batch: loop(run, batch, form))
    safe = functools.partial(loop, form=safe_form(form))
    fast.defjvp(functools.partial(jvp_of_moving, safe), symbolic_zeros=True)
    return fast(run, batch)


def jvp_of_moving(function: Callable[..., PyTree], primals: Operands, tangents: Operands) -> PyTree:
    """`jax.jvp` that spends nothing on the arguments that stand still."""
    leaves, moving = jax.tree.leaves(primals), moving_leaves(tangents)
    point = {at: leaves[at] for at in moving}
    return jax.jvp(lambda values: function(*with_leaves(primals, values)), (point,), (moving,))

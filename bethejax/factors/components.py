"""A short linear code as a factor, which allows its codewords and nothing else."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from bethejax.aliases import SideInformation
from bethejax.codes import Code, Encoder
from bethejax.errors import InputError
from bethejax.factors.family import Factors
from bethejax.factors.scopes import Scopes
from bethejax.factors.tables import NEVER, log_add
from bethejax.pytree import static

_MOST_BITS = 12  # of the states in a trellis, or of the words in a list


class Components(Factors):
    """`columns` has a number for each slot: its column in a generator or in a parity-check matrix.

    We sum over the codewords if they are few, and otherwise over Wolf's trellis of syndromes.
    """

    columns: tuple[int, ...] = static()
    rows: int = static()
    is_generator: bool = static()

    def __post_init__(self) -> None:
        """`component_factors` has checked everything."""

    def log_normaliser(self, log_weights: Array, data: SideInformation) -> Array:
        states = np.arange(2**self.rows, dtype=np.int32)
        columns, by_slot = np.array(self.columns, np.int32), log_weights.transpose(1, 2, 0, 3)
        zeros = jnp.zeros_like(by_slot[0, 0], shape=(len(states), *by_slot.shape[2:]))
        if self.is_generator:
            values = np.bitwise_count(columns[:, None] & states) & 1
            totals = lax.scan(lambda x, y: (x + y[0][y[1]], None), zeros, (by_slot, values))[0]
            return jax.nn.logsumexp(totals, 0).sum(0)

        def take_in(sums: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
            weights, column = slot
            return log_add(sums + weights[:1], sums[states ^ column] + weights[1:]), None

        sums, _ = lax.scan(take_in, zeros.at[1:].set(NEVER), (by_slot, jnp.asarray(columns)))
        return sums[0].sum(0)

    def log_weights(self, values: Array, data: SideInformation) -> Array:
        if self.is_generator:
            return super().log_weights(values, data)
        syndromes = jnp.bitwise_xor.reduce(values * np.array(self.columns, np.int32)[None], axis=1)
        return jnp.where(syndromes == 0, 0.0, NEVER)

    def strength(self) -> float:
        return 0.0


def component_factors(bits: ArrayLike, component: Code) -> Factors:
    """Factors that each hold their bits to a codeword of `component`, and decode it exactly.

    `bits` has shape (factors, component.num_bits). The component may have up to 12 information
    bits, or up to 12 parity bits.

    >>> energy = bj.Energy(factors=bj.component_factors([range(7)], bj.hamming(3)))
    >>> round(float(jnp.exp(bj.log_partition(bj.BP(energy=energy), bj.uncoded(7), jnp.zeros(7)))))
    16
    """
    scopes = Scopes(bits)
    if not isinstance(component, Code) or component.num_bits != scopes.shape[1]:
        raise InputError(
            f"the component must be a Code of {scopes.shape[1]} bits, not {component!r}"
        )
    size, dimension = component.num_bits, component.dimension
    if min(dimension, size - dimension) > _MOST_BITS:
        raise InputError(
            f"a component needs at most {_MOST_BITS} information bits or {_MOST_BITS} parity bits, "
            f"and this one has {dimension} and {size - dimension}"
        )
    with jax.ensure_compile_time_eval():
        encoder = Encoder.from_code(component)
        matrix = np.asarray(encoder.encode(np.eye(dimension, dtype=np.int8)), int)
    if not (is_generator := dimension < size - dimension):
        # From the generator [I P], the independent checks [P' I].
        checks, parity = np.eye(size, dtype=int), np.setdiff1d(range(size), encoder.positions)
        checks[:, np.asarray(encoder.positions)] = matrix.T
        matrix = checks[parity]
    columns = tuple((2 ** np.arange(len(matrix)) @ matrix).tolist())
    return Components(scopes, columns=columns, rows=len(matrix), is_generator=is_generator)

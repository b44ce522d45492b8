"""Gallager's regular ensemble, drawn in JAX so that every frame can have its own matrix."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.codes.code import Code, check_size
from bethejax.codes.layout import Layout
from bethejax.errors import InputError, whole_number
from bethejax.sharding import vary_like


@dataclasses.dataclass(frozen=True)
class GallagerEnsemble:
    """All of Gallager's matrices of one size. `sweep` and `train` draw a new one for each frame."""

    num_bits: int
    bit_degree: int
    check_degree: int

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            object.__setattr__(self, name, whole_number(name, value))
        if self.num_bits % self.check_degree:
            raise InputError(
                f"check_degree {self.check_degree} must divide num_bits {self.num_bits}: "
                "each band of checks covers every bit once"
            )
        num_edges = self.num_bits * self.bit_degree
        check_size(num_edges // self.check_degree, self.num_bits, num_edges)

    @property
    def rate(self) -> float:
        """The design rate. Single matrices have redundant checks and a slightly higher one."""
        return 1 - self.bit_degree / self.check_degree


def gallager(key: Array, num_bits: int, bit_degree: int, check_degree: int) -> Code:
    """Draw a regular code: `bit_degree` bands of checks, each over its own shuffle of the bits.

    4-cycles and repeated columns stay in. Works under `jit`, and under `vmap` over keys.

    >>> bj.gallager(jax.random.key(0), 486, 3, 6)
    Code(486 bits of degree 3, 243 checks of degree 6)
    """
    return draw_code(GallagerEnsemble(num_bits, bit_degree, check_degree), key)


@functools.partial(jax.jit, static_argnums=0)
def draw_code(ensemble: GallagerEnsemble, key: Array) -> Code:
    """One matrix of the ensemble."""
    draws = jax.random.bits(key, ((ensemble.bit_degree - 1) * ensemble.num_bits,), jnp.uint32)
    return code_with(ensemble, *edges_of(ensemble, draws))


def code_with(ensemble: GallagerEnsemble, edge_bits: Array, bit_edges: Array) -> Code:
    num_bits, bands, degree = dataclasses.astuple(ensemble)
    checks = jnp.asarray(np.arange(bands * num_bits // degree, dtype=np.int32).reshape(bands, -1))
    shapes = ((bands, num_bits),), ((degree, checks.size),)
    return Code(Layout(*shapes, edge_bits, bit_edges, checks))


def edges_of(ensemble: GallagerEnsemble, draws: Array) -> list[Array]:
    """Each edge's bit and each bit's edges, from one draw for each edge past the first band."""
    num_bits, bands, degree = dataclasses.astuple(ensemble)
    width = num_bits // degree
    num_checks = bands * width
    bits = jax.vmap(_shuffle)(draws.reshape(bands - 1, num_bits)).reshape(bands - 1, degree, width)

    # Within a check, slots follow the bits' order. Counting smaller bits is cheaper than sorting.
    slots = sum((bits[:, at, None] < bits).astype(jnp.int32) for at in range(degree))
    checks = np.arange(num_checks, dtype=np.int32).reshape(bands, 1, width)
    edges = (slots * num_checks + checks[1:]).ravel()
    places = (bits + num_bits * np.arange(1, bands, dtype=np.int32)[:, None, None]).ravel()

    # The first band takes the bits in order.
    edge_bits, bit_edges = np.zeros((2, bands * num_bits), np.int32)
    in_order = np.arange(num_bits)
    bit_edges[in_order] = in_order % degree * num_checks + in_order // degree
    edge_bits[bit_edges[in_order]] = in_order
    promises: dict[str, Any] = {"unique_indices": True, "mode": "promise_in_bounds"}
    return [
        jnp.asarray(edge_bits).at[edges].set(bits.ravel(), **promises),
        jnp.asarray(bit_edges).at[places].set(edges, **promises),
    ]


def _shuffle(draws: Array) -> Array:
    """Fisher-Yates, which on a CPU is several times as fast as sorting random keys."""
    items = jnp.arange(len(draws), dtype=jnp.int32)
    partners = (draws % (items + 1).astype(jnp.uint32)).astype(jnp.int32)

    def insert(order: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        item, partner = pair
        moved = order.at[partner].get(mode="promise_in_bounds")
        order = lax.dynamic_update_index_in_dim(order, moved, item, 0)
        return order.at[partner].set(item, mode="promise_in_bounds"), None

    return lax.scan(insert, vary_like(items, draws), (items, partners))[0]

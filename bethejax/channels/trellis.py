"""Intersymbol interference as one factor on the whole frame."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bethejax.aliases import SideInformation
from bethejax.errors import InputError
from bethejax.factors import Factors
from bethejax.factors.family import as_log_weights
from bethejax.factors.scopes import Scopes
from bethejax.factors.tables import log_add
from bethejax.pytree import replace, static

MAX_TAPS = 12


class Trellis(Factors):
    """ψ(x) = exp(-|y - taps * x|² / 2σ²). The gradient of its forward pass is BCJR."""

    bits: Any = static(default=None)
    may_forbid = False
    is_on_air = True

    def __post_init__(self) -> None:
        """The frame's length is not known yet."""

    def __repr__(self) -> str:
        return "<the channel's trellis>"

    def for_length(self, num_sent: int) -> list[Factors]:
        return [replace(self, bits=Scopes(np.arange(num_sent)[None]))]

    def counted_already(self, data: SideInformation) -> Array | None:
        if getattr(getattr(data, "response", None), "ndim", 0) != 1:
            raise InputError(
                "the trellis needs the data that an ISI channel returns: pass data=, or sweep "
                "with that channel"
            )
        if data.llr.shape != self.bits.shape[1:]:
            raise InputError(
                f"the code sends {self.bits.shape[1]} bits, but a frame's data has {len(data.llr)}"
            )
        return None if data.detector is None else data.llr[None]

    def _branches(self, log_weights: Array, data: SideInformation) -> Array:
        """A branch is the last few bits, with the newest lowest. A state is all but the oldest."""
        size, memory = log_weights.shape[1], len(data.response) - 1
        spins = 1 - 2 * (np.arange(2 << memory)[:, None] >> np.arange(memory + 1) & 1)
        times = np.arange(size + memory)[:, None] - np.arange(memory + 1)
        inputs = (((times >= 0) & (times < size))[:, None] * spins).astype(np.int8)
        clean = sum(inputs[..., k, None] * tap[None, None] for k, tap in enumerate(data.response))
        branches = (data.y[:, None] - clean) ** 2 / (-2 * data.sigma**2)[None, None]
        # The silence around the frame runs through the trellis as bits that have no effect.
        weights = jnp.pad(log_weights[0], [(0, memory), (0, 0), (0, 0)])
        return branches.astype(weights.dtype) + jnp.tile(weights, (1, 2**memory, 1))

    def log_normaliser(self, log_weights: Array, data: SideInformation) -> Array:
        branches, memory = self._branches(log_weights, data), len(data.response) - 1

        def forward(past: Array, branch: Array) -> tuple[Array, Array]:
            level = lax.stop_gradient(past.max(0))
            return log_add(*jnp.split(jnp.repeat(past - level[None], 2, 0) + branch, 2)), level

        last, levels = lax.scan(forward, jnp.zeros_like(branches[0, : 2**memory]), branches)
        while len(last) > 1:
            last = log_add(*jnp.split(last, 2))
        return last[0] + levels.sum(0) - 2 * memory * math.log(2)

    def max_messages(self, fields: Array, data: SideInformation) -> Array:
        """Max-log BCJR. The gradient of a maximum names just one path, so we write both passes."""
        branches = self._branches(as_log_weights(fields), data)

        def forward(past: Array, branch: Array) -> tuple[Array, Array]:
            paths = jnp.repeat(past - past.max(0)[None], 2, 0) + branch
            return jnp.maximum(*jnp.split(paths, 2)), paths

        def backward(future: Array, branch: Array) -> tuple[Array, Array]:
            future = jnp.tile(future - future.max(0)[None], (2, 1))
            return jnp.maximum((branch + future)[0::2], (branch + future)[1::2]), future

        free = jnp.zeros_like(branches[0, ::2])
        paths = lax.scan(forward, free, branches)[1]
        paths += lax.scan(backward, free, branches, reverse=True)[1]
        beliefs = (paths[:, 0::2].max(1) - paths[:, 1::2].max(1)) / 2
        return beliefs[None, : fields.shape[1]] - fields

    def log_weights(self, values: Array, data: SideInformation) -> Array:
        errors = data.y - data.apply(jnp.where(values[0], -1, 1))
        return -(errors**2).sum(keepdims=True) / (2 * data.sigma**2)

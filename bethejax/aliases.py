"""Names for the types that recur throughout the package."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array
from numpy.typing import NDArray

# Arrays in any nest of tuples, dicts and `Frozen` classes. Python's types cannot spell that.
PyTree: TypeAlias = Any
Tree = TypeVar("Tree")  # one such nest, in a function that keeps its structure
# What a decoder carries from step to step. Each array has the frames on its last axis.
State: TypeAlias = PyTree
# What a user or a channel hands to the decoder beside the LLRs, as `data`.
SideInformation: TypeAlias = PyTree
# The primals or the tangents in a rule for derivatives, one for each argument.
Operands: TypeAlias = tuple[PyTree, ...]

# A user's U(m, data), from one frame's mean spins and side information.
Potential: TypeAlias = Callable[[Array, SideInformation], Array]

Shape: TypeAlias = tuple[int, ...]
# An array of NumPy's or of JAX's. We keep small ones in NumPy, where an operation costs less.
EitherArray: TypeAlias = Array | np.ndarray
Indices: TypeAlias = NDArray[Any]  # whole numbers of any width

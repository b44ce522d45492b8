"""Have JAX read afresh the NumPy arrays that a user's function closes over.

JAX converts a float64 array to float32 once, and reuses that copy for as long as any of its cached
programs holds it. An edit in place would go unseen, by the run and by its key.
"""

import gc
import weakref

import jax
import numpy as np

from bethejax.errors import InputError


def forget_edited_arrays() -> bool:
    """Clear JAX's caches if they hold an outdated copy of an array, and say whether they did."""
    if not any(map(_is_outdated, _converted_arrays())):
        return False
    jax.clear_caches()
    gc.collect()
    for array in filter(_is_outdated, _converted_arrays()):
        raise InputError(
            f"an array of shape {array.shape} was edited in place, but a jaxpr or a compiled "
            "function that you keep makes JAX use its old values: drop that, or use array.copy()"
        )
    return True


def _converted_arrays() -> list[np.ndarray]:
    """A function can reach an array in any way, but JAX keeps a weak reference to each."""
    referents = (x() for x in gc.get_objects() if type(x) is weakref.ref)
    arrays = (x for x in referents if type(x) is np.ndarray and x.dtype.kind in "iufc")
    return [x for x in arrays if x.dtype != jax.dtypes.canonicalize_dtype(x.dtype)]


def _is_outdated(array: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        seen = np.asarray(jax.device_put(array))
        return not np.array_equal(seen, array.astype(seen.dtype), equal_nan=True)

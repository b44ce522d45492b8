"""Refuse to simulate words that the decoder's factors forbid, as each would count as an error."""

import jax
import numpy as np
from jax import Array

from bethejax.aliases import EitherArray, SideInformation
from bethejax.errors import InputError
from bethejax.factors.components import Components
from bethejax.factors.family import Tables
from bethejax.factors.tables import MASKED, NEVER
from bethejax.factors.wiring import Wiring
from bethejax.kernels.linear_algebra import unbatched

# So many random codewords span the states of a table, except with a chance of 2**-48.
SAMPLE_SIZE = 64


def check_code(wiring: Wiring, words: EitherArray, data: SideInformation) -> None:
    """Raise if any codeword is forbidden, going by `SAMPLE_SIZE` random ones.

    That settles it for tables and component codes. A function needs `check_words` on every word.
    """
    for family in (x for x in wiring.may_mask if isinstance(x, Tables)):
        table = np.asarray(family.table)[..., 0].T
        is_forbidden = table.max(1, keepdims=True) - table >= MASKED
        if is_forbidden.any() and (is_forbidden & _spanned(np.asarray(words), family)).any():
            raise _refusal()
    check_words(wiring, words, data)


def has_functions(wiring: Wiring) -> bool:
    """Whether a user's function may forbid a word."""
    return not all(isinstance(family, Tables) for family in wiring.may_mask)


def check_words(wiring: Wiring, words: EitherArray, data: SideInformation) -> None:
    """Raise if any of these words, of shape (frames, bits), is forbidden."""
    if np.any(_are_forbidden(wiring, words == 1, data)):
        raise _refusal()


@jax.jit
@unbatched
def _are_forbidden(wiring: Wiring, words: Array, data: SideInformation) -> Array:
    def is_forbidden(word: Array, data: SideInformation) -> Array:
        flag = wiring.is_masked(word, data)
        for family in (x for x in wiring.families if isinstance(x, Components)):
            flag |= (family.log_weights(word[wiring.members(family)], data) < NEVER / 2).any()
        return flag

    return jax.vmap(is_forbidden)(words, data)


def _spanned(words: np.ndarray, family: Tables) -> np.ndarray:
    """For each factor, flags on the states that some sum of the words gives its bits."""
    count, slots = family.bits.shape
    states = np.arange(2**slots)
    is_reached = np.broadcast_to(states == 0, (count, len(states)))
    for word in words:
        own = word[family.bits.array].astype(int) @ 2 ** np.arange(slots)[::-1]
        is_reached = is_reached | np.take_along_axis(is_reached, states ^ own[:, None], 1)
    return is_reached


def _refusal() -> InputError:
    return InputError(
        "the factors forbid some codewords of this code, which is all that a simulation can draw "
        "from. For component codes use generalised_code; otherwise make the frames yourself, and "
        "call decode"
    )

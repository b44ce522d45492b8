"""Hand decoders to sinter, which collects and plots."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from bethejax.decoders import Decoder, Relay
from bethejax.errors import InputError, need, whole_number
from bethejax.osd import preset
from bethejax.quantum.models import USUAL_ROUNDS


def sinter_decoder(
    decoder: Decoder,
    max_steps: int | None = None,
    *,
    detectors: str | ArrayLike = "basis",
    rounds: int = USUAL_ROUNDS,
) -> Any:
    """A `sinter.Decoder`, for `custom_decoders=`. The arguments are those of `ErrorModel`.

    sinter's workers must be able to import the class of a decoder of your own.
    """
    if not isinstance(decoder, Decoder):
        raise InputError(f"decoder must be a decoder such as preset('quantum'), not {decoder!r}")
    need("sinter", "quantum")
    from bethejax.quantum.plugin import SinterDecoder

    steps = None if max_steps is None else whole_number("max_steps", max_steps)
    return SinterDecoder(decoder, steps, detectors, whole_number("rounds", rounds))


def sinter_decoders() -> dict[str, Any]:
    """For `sinter collect --custom_decoders_module_function bethejax:sinter_decoders`.

    `bethejax-correlated` decodes both bases. `bethejax`, which is the quantum preset, and
    `bethejax-relay` decode that of the observables.
    """
    return {
        "bethejax": sinter_decoder(preset("quantum")),
        "bethejax-correlated": sinter_decoder(preset("correlated"), detectors="both"),
        "bethejax-relay": sinter_decoder(Relay()),
    }

"""Both thresholds of an ensemble, beside the Shannon limit."""

from __future__ import annotations

import dataclasses
import math

import jax
from scipy.special import ndtri

from bethejax.channels import Channel, awgn
from bethejax.codes import Code, Degrees, Protograph
from bethejax.thresholds.densities import algebra_for
from bethejax.thresholds.nodes import as_ensemble
from bethejax.thresholds.search import shannon_limit, threshold

# What the levels and the bisection may cost, as a share of the noise: see docs/thresholds.md.
_ACCURACY = {"awgn": 3e-4, "bsc": 2e-3, "bec": 1e-4}
_MIN_SUM_ACCURACY = 2e-3


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """What `threshold_report` returns. It prints as a table.

    Attributes:
        bp, map, shannon: sigma, or a probability.
        accuracy: the error to allow in `bp` and `map`, in that unit.
    """

    channel: str
    rule: str
    rate: float
    bp: float
    map: float
    shannon: float
    accuracy: float

    def ebn0_db(self, noise: float) -> float:
        """For the BSC, that of BPSK with hard decisions. The erasure channel has none: NaN."""
        if self.channel == "bec":
            return math.nan
        sigma = noise if self.channel == "awgn" else -1 / ndtri(noise)
        return -10 * math.log10(2 * self.rate * sigma**2)

    @property
    def gap_db(self) -> float:
        """From BP's threshold to the Shannon limit."""
        return self.ebn0_db(self.bp) - self.ebn0_db(self.shannon)

    def by_name(self) -> dict[str, float]:
        decoder = "BP" if self.rule == "sum-product" else self.rule
        return {decoder: self.bp, "MAP": self.map, "Shannon": self.shannon}

    def __repr__(self) -> str:
        unit, in_db = "sigma" if self.channel == "awgn" else "p", self.channel != "bec"
        lines = [
            f"{'':<8}{unit:>9}" + (f"{'Eb/N0 dB':>10}{'gap dB':>8}" if in_db else f"{'gap':>9}")
        ]
        for name, noise in self.by_name().items():
            level, limit = self.ebn0_db(noise), self.ebn0_db(self.shannon)
            rest = f"{level:10.3f}{level - limit:8.3f}" if in_db else f"{self.shannon - noise:9.5f}"
            lines.append(f"{name:<8}{noise:9.5f}{rest}")
        about = f"{self.channel} at rate {self.rate:.4f}; {unit} is good to {self.accuracy:.0e}"
        return "\n".join([*lines, about])


def threshold_report(
    ensemble: Degrees | Protograph | Code,
    channel: Channel | str = awgn,
    *,
    rule: str = "sum-product",
) -> Thresholds:
    """The BP and MAP thresholds, the Shannon limit at the design rate, and the gaps in dB."""
    ensemble = as_ensemble(ensemble)
    bp = float(threshold(ensemble, channel, rule=rule))
    best, rate = float(threshold(ensemble, channel, kind="map")), float(ensemble.rate)
    limit = float(jax.jit(shannon_limit, static_argnums=0)(algebra := algebra_for(channel), rate))
    is_coarse = rule == "min-sum" and algebra.name != "bec"
    accuracy = max((_MIN_SUM_ACCURACY if is_coarse else _ACCURACY[algebra.name]) * best, 2e-5)
    return Thresholds(algebra.name, rule, rate, bp, best, limit, accuracy)

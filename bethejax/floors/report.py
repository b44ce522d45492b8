"""An estimate of an error rate, with its verdict on itself. It is no count."""

from __future__ import annotations

import dataclasses
import math
import textwrap
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from bethejax.errors import check_confidence
from bethejax.floors.symmetry import Bits

LEAST_REPLICAS = 8
_LEAST_COVERAGE, _WIDEST_INTERVAL, _LARGEST_DISAGREEMENT = 0.5, 0.5, 2.0


class Cause(NamedTuple):
    """The failures whose wrong bits form a set of one kind (a, b), and the bits of one such set."""

    kind: tuple[int, int]
    share: float
    bits: Bits


@dataclasses.dataclass(frozen=True)
class Floor:
    """The estimate at one level, which `error_floor` returns.

    Attributes:
        ebn0_db, esn0_db, noise: the level, under the name that it was given; else None.
        causes: the kinds of sets on which the decoder ends, by their share of the rate.
        failing_shares: on the BSC, the share of the patterns that fail, for each number of flips.
        enumerated: the most flips up to which every pattern was tried; otherwise -1.
        seconds: the time that it took.

    `replicas` and `exact` serve the library, and may change.
    """

    ebn0_db: float | None
    esn0_db: float | None
    noise: float | None
    # For each replica: what importance sampling counts, what the descent adds, and what the
    # descent finds of the first part.
    replicas: tuple[tuple[float, float, float], ...] = ()
    exact: tuple[float, float] = (0.0, 0.0)  # the enumerated part of the rate, and its variance
    causes: tuple[Cause, ...] = ()
    failing_shares: dict[int, float] = dataclasses.field(default_factory=dict)
    enumerated: int = -1
    seconds: float = dataclasses.field(default=0.0, compare=False)

    @property
    def axis(self) -> str:
        return next(x for x in ("ebn0_db", "esn0_db", "noise") if getattr(self, x) is not None)

    @property
    def level(self) -> float:
        return getattr(self, self.axis)

    @property
    def block_error_rate(self) -> float:
        """The estimate. Unless `is_trusted`, the truth may be far higher."""
        return self.exact[0] + float(self._means()[:2].sum())

    @property
    def coverage(self) -> float:
        """The share of the descent's failures that importance sampling reaches too."""
        _, missed, covered = self._means()
        return (
            float(1 - missed / total) if (total := missed + covered + self.exact[0]) else math.nan
        )

    @property
    def doubts(self) -> list[str]:
        """The reasons not to trust the estimate."""
        if len(self.replicas) < LEAST_REPLICAS:
            return [f"only {len(self.replicas)} of at least {LEAST_REPLICAS} replicas had time"]
        if not self.block_error_rate:
            return ["no failure was found"]
        sampled, _, covered = self._means() + self.exact[0]
        spread = np.std([x[2] - x[0] for x in self.replicas], ddof=1) / len(self.replicas) ** 0.5
        doubts = []
        if not self.coverage >= _LEAST_COVERAGE:
            doubts.append(f"the known sets cover only {self.coverage:.0%} of the failures")
        if self.accuracy(0.95) > _WIDEST_INTERVAL:
            doubts.append("a few heavy weights rule it, so its replicas disagree")
        if covered - 3 * spread > _LARGEST_DISAGREEMENT * sampled:
            doubts.append("the descent finds far more than importance sampling on the same sets")
        return doubts

    @property
    def is_trusted(self) -> bool:
        """Whether eight or more replicas agree, and so do two estimators that share no assumption.

        Failures that both of them miss cannot be ruled out.
        """
        return not self.doubts

    def accuracy(self, confidence: float = 0.99) -> float:
        """Half the width of the interval, as a share of the rate, by Student's t over replicas."""
        check_confidence(confidence)
        if (count := len(self.replicas)) < 2 or not self.block_error_rate:
            return math.inf
        variance = np.var([x[0] + x[1] for x in self.replicas], ddof=1) / count + self.exact[1]
        return float(
            stdtrit(count - 1, (1 + confidence) / 2) * variance**0.5 / self.block_error_rate
        )

    def block_error_interval(self, confidence: float = 0.99) -> tuple[float, float]:
        """Symmetric in the logarithm. If the estimate is not trusted, it reaches up to 1."""
        factor = math.exp(min(self.accuracy(confidence), 700))
        low = self.block_error_rate / factor if factor < 1e300 else 0.0
        return low, min(self.block_error_rate * factor, 1.0) if self.is_trusted else 1.0

    def _means(self) -> np.ndarray:
        return np.mean(self.replicas, 0) if self.replicas else np.full(3, math.nan)

    def __repr__(self) -> str:
        low, _ = self.block_error_interval()
        rate = f"about {self.block_error_rate:.1e}" if self.is_trusted else f"above {low:.1e}"
        return f"Floor({self.axis}={self.level:g}: estimated block error rate {rate})"


class Floors(list[Floor]):
    """A list of `Floor` that prints as a table."""

    def __repr__(self) -> str:
        lines = [f"{'level':>7}{'estimate':>10}{'99% interval':>18}{'coverage':>10}  causes"]
        for floor in self:
            low, high = floor.block_error_interval()
            cells = f"{floor.block_error_rate:.2e}", f"{low:.1e}..{high:.1e}"
            rate, interval = cells if floor.is_trusted else (f"> {low:.1e}", "not trusted")
            causes = ", ".join("({},{}) {:.0%}".format(*x.kind, x.share) for x in floor.causes[:2])
            lines.append(
                f"{floor.level:>7.4g}{rate:>10}{interval:>18}{floor.coverage:>10.2f}  {causes}"
            )
            lines += [textwrap.indent(textwrap.fill(doubt, 70), " " * 9) for doubt in floor.doubts]
        return "\n".join(lines)

"""Measures built on a quantile of the loss."""

import math
from abc import ABC
from dataclasses import dataclass

from scipy import special
from torch import Tensor

from torchrisk.errors import probability
from torchrisk.measures.base import Measure, normal_multiple
from torchrisk.measures.distribution import LossDistribution


@dataclass(frozen=True)
class _AtLevel(Measure, ABC):
    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", probability(f"the level of {self.name}", self.level))

    @property
    def parameter(self) -> float:
        return self.level

    def tail_size(self, distribution: LossDistribution) -> int:
        if distribution.weights is None:
            return math.floor(len(distribution) * min(self.level, 1 - self.level) + 1e-6)
        return int((distribution.losses >= distribution.quantile(self.level)).sum())


class ValueAtRisk(_AtLevel):
    """The lower quantile of the loss at `level`.

    >>> ValueAtRisk(0.75)([0, 1, 2, 3, 4])
    3.0
    """

    name = "var"

    @property
    def label(self) -> str:
        return f"VaR {100 * self.level:.10g}%"

    def evaluate(self, distribution: LossDistribution) -> float:
        return distribution.quantile(self.level)

    def influence(self, losses: Tensor, distribution: LossDistribution) -> Tensor:
        return (losses >= self.evaluate(distribution)).double()

    def interval(self, distribution: LossDistribution, confidence: float) -> tuple[float, float]:
        """An interval for the level, carried through the quantile function: no density is needed."""
        if distribution.weights is None:
            # The number of losses below the true quantile is binomial.
            count, tail = len(distribution), (1 - confidence) / 2
            low = math.floor(special.bdtrik(tail, count, self.level)) + 1
            high = math.ceil(special.bdtrik(1 - tail, count, self.level)) + 1
            return distribution.quantile(low / count), distribution.quantile(high / count)
        above = self.influence(distribution.losses, distribution)
        margin = normal_multiple(confidence) * distribution.standard_error(above)
        return distribution.quantile(self.level - margin), distribution.quantile(self.level + margin)


class ExpectedShortfall(_AtLevel):
    """VaR + E[(loss - VaR)+] / (1 - level), which is right at an atom too.

    >>> ExpectedShortfall(0.75)([0, 1, 2, 3, 4])
    3.8
    """

    name = "es"

    @property
    def label(self) -> str:
        return f"ES {100 * self.level:.10g}%"

    def evaluate(self, distribution: LossDistribution) -> float:
        excess = self.influence(distribution.losses, distribution)
        return distribution.quantile(self.level) + distribution.mean(excess) / (1 - self.level)

    def interval(self, distribution: LossDistribution, confidence: float) -> tuple[float, float]:
        # ES is a minimum over the quantile, so the quantile's own error drops out to first order.
        error = distribution.standard_error(self.influence(distribution.losses, distribution)) / (1 - self.level)
        estimate, margin = self.evaluate(distribution), normal_multiple(confidence) * error
        return estimate - margin, estimate + margin

    def influence(self, losses: Tensor, distribution: LossDistribution) -> Tensor:
        return (losses - distribution.quantile(self.level)).clamp_(min=0)

"""What every estimator takes and gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchrisk.errors import SimulationError
from torchrisk.estimators.result import SAMPLING
from torchrisk.measures import LossDistribution, Measure
from torchrisk.simulation import Sampler

DEFAULT_BUDGET = 1_000_000


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float

    def widened(self, below: float, above: float) -> "Interval":
        """With the margins of an independent error added, in quadrature."""
        low = self.estimate - math.hypot(self.estimate - self.low, below)
        return Interval(self.estimate, low, self.estimate + math.hypot(self.high - self.estimate, above))


@dataclass(frozen=True)
class Request:
    measures: Sequence[Measure]
    budget: int
    confidence: float


@dataclass(frozen=True)
class Outcome:
    """An interval for each measure of the request, and how they came about."""

    intervals: list[Interval]
    distribution: LossDistribution
    inner_samples: int
    scenarios: int
    covers: str = SAMPLING
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Estimator(ABC):
    """A method's settings. It holds no state, so one estimator can serve many runs."""

    name: ClassVar[str]

    @property
    def default_budget(self) -> int:
        return DEFAULT_BUDGET

    def check(self, request: Request) -> None:  # noqa: B027
        """Refuse an impossible request, before any work."""

    def prepare(self) -> None:  # noqa: B027
        """Import what `run` needs, before the clock starts."""

    def exact_scenarios(self, request: Request) -> int:
        """How many scenarios to use where the loss is exact, and `run` is therefore not needed."""
        return request.budget

    @abstractmethod
    def run(self, sampler: Sampler, request: Request) -> Outcome:
        """Estimate the measures, with at most the budget's inner samples."""


def finite_distribution(losses: Tensor) -> LossDistribution:
    """The distribution of simulated `losses` [scenarios], none of which may be lost."""
    if bad := int((~losses.isfinite()).sum()):
        raise SimulationError(
            f"the loss is NaN or infinite in {bad:,} of {len(losses):,} scenarios. Check the payoffs and the model"
        )
    return LossDistribution(losses)


def independent_intervals(distribution: LossDistribution, request: Request) -> list[Interval]:
    """The measures of independently drawn scenarios."""
    return [
        Interval(measure.evaluate(distribution), *measure.interval(distribution, request.confidence))
        for measure in request.measures
    ]

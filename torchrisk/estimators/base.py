"""What every estimator takes and gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchrisk.errors import InputError, SimulationError, listing
from torchrisk.estimators.result import SAMPLING, Contribution, ErrorSplit, Table
from torchrisk.measures import LossDistribution, Measure, normal_multiple
from torchrisk.proxies import ValueProxy
from torchrisk.simulation import Problem, Sampler

DEFAULT_BUDGET = 1_000_000
DEFAULT_CAP = 10**9


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def widened(self, below: float, above: float) -> "Interval":
        """With the margins of an independent error added, in quadrature."""
        low = self.estimate - math.hypot(self.estimate - self.low, below)
        return Interval(self.estimate, low, self.estimate + math.hypot(self.high - self.estimate, above))

    def reaching_over(self, *biases: float) -> "Interval":
        """Extended to hold the interval with any one of the biases taken out as well."""
        return Interval(self.estimate, self.low - max(*biases, 0), self.high - min(*biases, 0))


@dataclass(frozen=True)
class Request:
    measures: Sequence[Measure]
    budget: int
    confidence: float
    tolerance: float | None = None
    """The half-width to reach, relative to each estimate. The budget is then only a cap."""

    def is_met(self, interval: Interval) -> bool:
        """Whether there is a tolerance, and the interval is within it."""
        return self.tolerance is not None and interval.half_width <= self.tolerance * abs(interval.estimate)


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
    biases: list[float] | None = None
    note: str | None = None
    """Where the distribution is not to be trusted."""
    loss_margin: float = 0.0
    """By how much all losses may be off together, which the intervals do not yet hold."""
    errors: list[ErrorSplit] | None = None
    notes: list[str] = field(default_factory=list)
    contributions: list[Contribution] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    interrupted: bool = False
    proxy: ValueProxy | None = None


class Estimator(ABC):
    """A method's settings. It holds no state, so one estimator can serve many runs."""

    name: ClassVar[str]
    always_runs: ClassVar[bool] = False
    """Whether `run` is wanted even where the loss is exact."""
    takes_tolerance: ClassVar[bool] = False
    """Whether `run` stops at a request's tolerance."""

    @property
    def default_cap(self) -> int:
        """The budget of a run that is given only a tolerance."""
        return DEFAULT_CAP

    @property
    def default_budget(self) -> int:
        return DEFAULT_BUDGET

    def problem_to_run(self, problem: Problem) -> Problem:
        """The problem itself, unless the estimator holds something that was made for another reading of it."""
        return problem

    def check(self, request: Request) -> None:  # noqa: B027
        """Refuse an impossible request, before any work."""

    def check_problem(self, sampler: Sampler, request: Request) -> None:  # noqa: B027
        """Refuse a problem that lacks something, as `run` would before its first inner sample."""

    def prepare(self) -> None:  # noqa: B027
        """Import what `run` needs, before the clock starts."""

    def exact_scenarios(self, request: Request) -> int:
        """How many scenarios to use where the loss is exact, and `run` is therefore not needed."""
        return request.budget

    @abstractmethod
    def run(self, sampler: Sampler, request: Request) -> Outcome:
        """Estimate the measures, with at most the budget's inner samples."""


def require_measures(name: str, request: Request, kinds: tuple[type[Measure], ...], reason: str) -> None:
    """Refuse every measure that is not of one of the `kinds` that the estimator `name` serves."""
    if refused := list(dict.fromkeys(measure.name for measure in request.measures if not isinstance(measure, kinds))):
        example = " (such as 'measures.es=[]')" * ("es" in refused)
        served = listing(str(kind.name) for kind in kinds)
        raise InputError(
            f"{name} cannot estimate {listing(refused)}: {reason}. It serves {served}. "
            f"Leave the others out{example}, or use estimator=nested, jackknife or regression"
        )


def require_finite(losses: Tensor) -> None:
    """None of the simulated `losses` [scenarios] may be lost."""
    if not losses.sum().isfinite():
        bad = int((~losses.isfinite()).sum())
        raise SimulationError(
            f"the loss is NaN or infinite in {bad:,} of {len(losses):,} scenarios. Check the payoffs and the model"
        )


def finite_distribution(losses: Tensor) -> LossDistribution:
    require_finite(losses)
    return LossDistribution(losses)


def shared_margins(problem: object, confidence: float) -> tuple[float, float]:
    """How far today's value may be off, by paths and by the grid, and how far all losses may be off together."""
    sampled = normal_multiple(confidence) * float(getattr(problem, "value_error", 0.0))
    value, loss = getattr(problem, "grid_error", (0.0, 0.0))
    return sampled + value, sampled + loss


def with_shift(
    interval: Interval, measure: Measure, distribution: LossDistribution, margin: float
) -> tuple[Interval, float]:
    """The interval if all losses may be off together by `margin`, and the half-width that this alone would give."""
    if not margin:
        return interval, 0.0
    down, centre, up = (measure.evaluate(distribution.shifted(shift)) for shift in (-margin, 0.0, margin))
    below, above = centre - min(down, centre, up), max(down, centre, up) - centre
    return interval.widened(below, above), (below + above) / 2


def independent_intervals(distribution: LossDistribution, request: Request) -> list[Interval]:
    """The measures of independently drawn scenarios."""
    return [
        Interval(measure.evaluate(distribution), *measure.interval(distribution, request.confidence))
        for measure in request.measures
    ]

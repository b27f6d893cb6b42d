"""Uniform nested simulation: Gordy and Juneja, section 2."""

from torchrisk.errors import InputError, flag, whole_number
from torchrisk.estimators.base import Estimator, Outcome, Request, finite_distribution, independent_intervals
from torchrisk.estimators.integration import default_scenarios
from torchrisk.simulation import Sampler


class Nested(Estimator):
    """The mean of `inner_samples` samples stands for the loss in each of `scenarios` independent scenarios.

    The budget gives whichever is unset; with neither, inner samples are its cube root. `antithetic` draws
    them in mirrored pairs. The interval covers sampling error, but not the bias from the inner noise.
    """

    name = "nested"

    def __init__(
        self, *, scenarios: float | None = None, inner_samples: float | None = None, antithetic: bool = False
    ) -> None:
        self.scenarios = None if scenarios is None else whole_number("estimator.scenarios", scenarios, least=2)
        self.inner_samples = None if inner_samples is None else whole_number("estimator.inner_samples", inner_samples)
        self.antithetic = flag("estimator.antithetic", antithetic)
        if antithetic and (self.inner_samples or 0) % 2:
            raise InputError(f"antithetic pairs need an even estimator.inner_samples, not {self.inner_samples}")

    @property
    def default_budget(self) -> int:
        return self.scenarios * self.inner_samples if self.scenarios and self.inner_samples else super().default_budget

    def check(self, request: Request) -> None:
        scenarios, samples = self._split(request.budget)
        if scenarios * samples > request.budget:
            raise InputError(
                f"{scenarios:,} scenarios of {samples:,} inner samples exceed the budget of {request.budget:,}. "
                f"Use budget={scenarios * samples} or more"
            )

    def exact_scenarios(self, request: Request) -> int:
        return self.scenarios or default_scenarios(request.budget)

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        scenarios, samples = self._split(request.budget)
        moments = sampler.nested_moments(scenarios, samples, sampler.stream, antithetic=self.antithetic)
        distribution = finite_distribution(moments.mean)
        intervals = independent_intervals(distribution, request)
        return Outcome(intervals, distribution, scenarios * samples, scenarios, details={"inner_samples": samples})

    def _split(self, budget: int) -> tuple[int, int]:
        step = 2 if self.antithetic else 1
        samples = self.inner_samples or (budget // self.scenarios if self.scenarios else round(budget ** (1 / 3)))
        samples = max(samples - samples % step, step)
        return self.scenarios or max(budget // samples, 2), samples

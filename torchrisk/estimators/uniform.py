"""What the estimators with one inner count share: their settings, and a split that the user fixes."""

from torchrisk.errors import InputError, number, whole_number
from torchrisk.estimators.base import Estimator, Request
from torchrisk.estimators.integration import default_scenarios
from torchrisk.estimators.pilot import check_pilot
from torchrisk.simulation import Sampler


class UniformEstimator(Estimator):
    """With `scenarios` or `inner_samples` the split is fixed, and the budget gives the other.

    With neither, a pilot chooses, and each scenario is charged `scenario_cost` inner samples of the
    budget: by default the problem's own figure. Inner counts are multiples of `step`.
    """

    def __init__(
        self, scenarios: float | None, inner_samples: float | None, scenario_cost: float | None, step: int
    ) -> None:
        self.scenarios = None if scenarios is None else whole_number("estimator.scenarios", scenarios, least=2)
        self.inner_samples = None if inner_samples is None else whole_number("estimator.inner_samples", inner_samples)
        self.scenario_cost = (
            None if scenario_cost is None else number("estimator.scenario_cost", scenario_cost, least=0)
        )
        self.step = step
        if self.inner_samples and self.inner_samples % step:
            raise InputError(
                f"estimator.inner_samples must be a multiple of {step} here, "
                f"such as {self.inner_samples + -self.inner_samples % step}, not {self.inner_samples}"
            )

    @property
    def is_fixed(self) -> bool:
        return bool(self.scenarios or self.inner_samples)

    @property
    def default_budget(self) -> int:
        return self.scenarios * self.inner_samples if self.scenarios and self.inner_samples else super().default_budget

    def check(self, request: Request) -> None:
        if not self.is_fixed:
            check_pilot(self.name, request, "estimator.inner_samples")
        scenarios, samples = self.fixed_split(request.budget) if self.is_fixed else (40, self.step)
        if scenarios * samples > request.budget:
            raise InputError(
                f"{scenarios:,} scenarios of {samples:,} inner samples exceed the budget of {request.budget:,}. "
                f"Use budget={scenarios * samples} or more"
            )

    def exact_scenarios(self, request: Request) -> int:
        return self.scenarios or default_scenarios(request.budget)

    def fixed_split(self, budget: int) -> tuple[int, int]:
        """Scenarios and inner samples."""
        samples = self.inner_samples or max(budget // (self.scenarios or 1) // self.step, 1) * self.step
        return self.scenarios or max(budget // samples, 2), samples

    def cost_of_scenario(self, sampler: Sampler, budget: int) -> float:
        """At most a hundredth of the budget, so that some scenarios always fit."""
        return min(sampler.scenario_cost if self.scenario_cost is None else self.scenario_cost, budget / 100)

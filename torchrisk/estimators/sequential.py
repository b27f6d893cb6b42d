"""Sequential inner sampling on a given number of scenarios: Broadie, Du and Moallemi's slides."""

import math
from abc import abstractmethod
from collections.abc import Callable

from torch import Tensor

from torchrisk.errors import InputError, one_of, whole_number
from torchrisk.estimators.base import (
    Estimator,
    Outcome,
    Request,
    finite_distribution,
    independent_intervals,
    require_measures,
)
from torchrisk.estimators.integration import default_scenarios
from torchrisk.estimators.margins import Population
from torchrisk.formulas import normal_cdf
from torchrisk.measures import LossProbability, ValueAtRisk
from torchrisk.simulation import Sampler


class SequentialEstimator(Estimator):
    """What `Sequential` and `Adaptive` share. Every scenario starts with `initial_samples`.

    `variances` is "estimated" from the samples, or "known" from the problem's `inner_variances`.
    """

    def __init__(self, initial_samples: int, variances: str) -> None:
        self.variances = one_of("estimator.variances", variances, ("estimated", "known"))
        least = 1 if variances == "known" else 2
        self.initial_samples = whole_number("estimator.initial_samples", initial_samples, least=least)

    def check(self, request: Request) -> None:
        reason = "it finds only which side of a threshold each loss is on"
        require_measures(self.name, request, (LossProbability, ValueAtRisk), reason)
        scenarios = self.first_scenarios(request.budget)
        if (least := 2 * scenarios * self.initial_samples) > request.budget:
            raise InputError(
                f"{self.name} starts with {scenarios:,} scenarios of {self.initial_samples} inner samples, which would "
                f"leave too little of a budget of {request.budget:,}. Use budget={least} or more, or fewer scenarios"
            )

    def check_problem(self, sampler: Sampler, request: Request) -> None:
        self._known_variances(sampler)

    @abstractmethod
    def first_scenarios(self, budget: int) -> int: ...

    def exact_scenarios(self, request: Request) -> int:
        return default_scenarios(request.budget)

    def start(self, sampler: Sampler, request: Request) -> Population:
        population = Population(sampler, request.measures, self._known_variances(sampler))
        population.add(self.first_scenarios(request.budget), self.initial_samples)
        return population

    def finish(self, sampler: Sampler, population: Population, request: Request) -> Outcome:
        sampler.progress("Sampling", 1.0)
        distribution = finite_distribution(population.moments.mean)
        details = {
            "mean_inner_samples": population.spent / len(population),
            "most_inner_samples": int(population.moments.count.max()),
        }
        biases = []
        for measure, threshold in zip(request.measures, population.thresholds(), strict=True):
            bias = _probability_bias(population.scores(threshold))
            is_quantile = isinstance(measure, ValueAtRisk)
            biases.append(threshold - distribution.quantile((measure.parameter or 0) - bias) if is_quantile else bias)
        intervals, note = independent_intervals(distribution, request), "rough away from the marked losses"
        return Outcome(
            intervals, distribution, population.spent, len(population), details=details, biases=biases, note=note
        )

    def _known_variances(self, sampler: Sampler) -> Callable[[Tensor], Tensor] | None:
        if self.variances == "known" and sampler.inner_variances is None:
            raise InputError("this problem does not know its inner variances. Use estimator.variances=estimated")
        return sampler.inner_variances if self.variances == "known" else None


class Sequential(SequentialEstimator):
    """Spends the budget on the `scenarios` that are hardest to place on one side of a threshold.

    It serves loss probabilities, and VaR by following the quantile. The best number of scenarios grows as
    budget^(4/5), and the default is a fifth of that power; `Adaptive` finds the factor for itself.
    """

    name = "sequential"

    def __init__(
        self, *, scenarios: float | None = None, initial_samples: int = 2, variances: str = "estimated"
    ) -> None:
        super().__init__(initial_samples, variances)
        self.scenarios = None if scenarios is None else whole_number("estimator.scenarios", scenarios, least=2)

    def first_scenarios(self, budget: int) -> int:
        return self.scenarios or max(round(budget**0.8 / 5), 30)

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        population = self.start(sampler, request)
        population.spend(request.budget)
        return self.finish(sampler, population, request)


def _probability_bias(scores: Tensor) -> float:
    """The bias of the share of `scores` [scenarios] above zero, to first order in the slope of the loss's density.

    That slope puts more stopped scenarios on one side, and tilts the chance that each is on the wrong one.
    Together they give a scenario t standard errors below the threshold the weight phi(t) / t - Phi(-t), and
    one above it the opposite weight.
    """
    t = scores.abs().clamp_(0.5, 10)
    weights = (-t * t / 2).exp_() / (t * math.sqrt(2 * math.pi)) - normal_cdf(-t)
    return -float((weights * scores.sign()).mean())

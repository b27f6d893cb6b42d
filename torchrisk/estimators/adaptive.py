"""Sequential sampling that finds its own number of scenarios: Broadie, Du and Moallemi's slides."""

import math

from torchrisk.errors import whole_number
from torchrisk.estimators.base import Outcome, Request
from torchrisk.estimators.margins import Population
from torchrisk.estimators.sequential import SequentialEstimator
from torchrisk.formulas import normal_cdf
from torchrisk.simulation import Sampler

_GROWTH = 0.5
# The rest of the budget draws no scenarios, so that it can end with all of them at one bar.
_CLOSING = 0.9
_MOST_RISE = 2.0
# Every scenario is kept, so these bound the memory to a few GB.
_MOST_SCENARIOS, _MOST_NUMBERS = 2**24, 2**28


class Adaptive(SequentialEstimator):
    """Works in epochs: each estimates the bias and the variance, adds the scenarios that balance them, then samples.

    It starts with `initial_scenarios`. An epoch is `epoch` samples; by default 100,000 or a twentieth of
    the budget if that is less, and later half of all so far.
    """

    name = "adaptive"

    def __init__(
        self,
        *,
        initial_scenarios: float = 500,
        initial_samples: int = 2,
        epoch: float | None = None,
        variances: str = "estimated",
    ) -> None:
        super().__init__(initial_samples, variances)
        self.initial_scenarios = whole_number("estimator.initial_scenarios", initial_scenarios, least=2)
        self.epoch = None if epoch is None else whole_number("estimator.epoch", epoch, least=100)

    def first_scenarios(self, budget: int) -> int:
        return self.initial_scenarios

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        population, budget = self.start(sampler, request), request.budget
        most = min(_MOST_SCENARIOS, _MOST_NUMBERS // sampler.scenario_width)
        total, last = 0.0, _CLOSING * budget
        while max(population.spent, total) < last:
            spent, count = population.spent, len(population)
            epoch = self.epoch or max(min(100_000, budget // 20), int(_GROWTH * total))
            total = min(max(spent, total) + epoch, last)
            goal = budget if total == last else total
            best = min(_best_scenarios(population, threshold, goal) for threshold in population.thresholds())
            # A scenario costs about as the bar is high. New ones must be able to reach it within the epoch.
            cost = spent / count
            more = max(int(min(min(best, most) - count, (total - spent) / cost)), 0)
            if more:
                population.add(more, self.initial_samples)
            population.settle(population.bar * min(total / (count + more) / cost, _MOST_RISE), budget)
        population.spend(budget)
        return self.finish(sampler, population, request)


def _best_scenarios(population: Population, threshold: float, total: float) -> float:
    """The count of least error once `total` samples are spent, if the bias falls as the mean inner count squared."""
    scores, count = population.scores(threshold), len(population)
    smoothed = float(normal_cdf(scores).mean())
    bias = float((scores > 0).double().mean()) - smoothed
    if bias == 0:
        return math.inf
    return (smoothed * (1 - smoothed) / 4) ** 0.2 / abs(bias) ** 0.4 * (total / (population.spent / count)) ** 0.8

"""The jackknife over sections of the inner samples: Gordy and Juneja, section 4."""

import torch
from torch import Tensor

from torchrisk.errors import whole_number
from torchrisk.estimators.base import Interval, Outcome, Request, finite_distribution
from torchrisk.estimators.error_models import ErrorModel
from torchrisk.estimators.pilot import CAUTION, best_inner_samples, run_pilot
from torchrisk.estimators.uniform import UniformEstimator
from torchrisk.simulation import Sampler


class Jackknife(UniformEstimator):
    """Nested simulation without its first-order bias.

    The inner samples fall into `sections`. The estimate is sections x the plain one, less (sections - 1) x
    the mean of those that leave one section out. More sections leave a little less bias and add variance.
    """

    name = "jackknife"

    def __init__(
        self,
        *,
        sections: int = 2,
        scenarios: float | None = None,
        inner_samples: float | None = None,
        scenario_cost: float | None = None,
    ) -> None:
        self.sections = whole_number("estimator.sections", sections, least=2)
        super().__init__(scenarios, inner_samples, scenario_cost, step=self.sections)

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        pilot = None if self.is_fixed else run_pilot(sampler, request)
        spent, drawn = (pilot.inner_samples, pilot.scenarios) if pilot else (0, 0)
        warnings = []
        if pilot is None:
            scenarios, samples = self.fixed_split(request.budget)
        else:
            budget, cost = request.budget - spent, self.cost_of_scenario(sampler, request.budget)
            kept = 1 - 1 / self.sections
            samples = best_inner_samples(
                pilot.models,
                budget,
                cost,
                step=self.sections,
                least=pilot.least_samples / kept,
                bias=self._remaining_bias,
            )
            scenarios = int(budget / (samples + cost))
            warnings = pilot.sample.noise_warnings(samples * kept, request.measures)

        means = sampler.section_means(scenarios, samples // self.sections, self.sections, sampler.stream)
        whole = means.mean(dim=0)
        distribution = finite_distribution(whole)

        def without(section: int) -> list[tuple[float, Tensor]]:
            losses = whole + (whole - means[section]) / (self.sections - 1)
            rest = finite_distribution(losses)
            return [(measure.evaluate(rest), measure.influence(losses, rest)) for measure in request.measures]

        totals = [0.0] * len(request.measures)
        influences = [torch.zeros_like(whole) for _ in request.measures]
        for results in sampler.workers.map(without, range(self.sections)):
            for index, (value, influence) in enumerate(results):
                totals[index] += value
                influences[index] += influence

        intervals, corrections, weight = [], [], (self.sections - 1) / self.sections
        for measure, total, left_out in zip(request.measures, totals, influences, strict=True):
            plain, influence = measure.evaluate(distribution), measure.influence(whole, distribution)
            estimate = self.sections * plain - weight * total
            # The plain interval, stretched by as much as the jackknife spreads each scenario's contribution.
            spread, plain_spread = float((self.sections * influence - weight * left_out).std()), float(influence.std())
            stretch = spread / plain_spread if plain_spread else 1.0
            low, high = measure.interval(distribution, request.confidence)
            intervals.append(
                Interval(estimate, estimate - stretch * (plain - low), estimate + stretch * (high - plain))
            )
            corrections.append(estimate - plain)
        details = {
            "inner_samples": samples,
            "main_scenarios": scenarios,
            "pilot_samples": spent,
            "corrections": corrections,
        }
        return Outcome(
            intervals, distribution, spent + scenarios * samples, drawn + scenarios, details=details, warnings=warnings
        )

    def _remaining_bias(self, model: ErrorModel, samples: float) -> float:
        """The second-order bias, and at least its usual size where the model's happens to cancel."""
        sections = self.sections
        remaining = sections * model.bias(samples) - (sections - 1) * model.bias(samples * (1 - 1 / sections))
        return CAUTION * max(abs(remaining), model.bias_bound(samples) * min(model.noise_share(samples), 1))

"""Uniform nested simulation: Gordy and Juneja, section 2."""

import math
from typing import Any

from torchrisk.errors import InputError, flag
from torchrisk.estimators.base import Outcome, Request, finite_distribution, independent_intervals
from torchrisk.estimators.error_models import NestedSample, over_noise
from torchrisk.estimators.pilot import Pilot, best_inner_samples, check_pilot, run_pilot
from torchrisk.estimators.result import SAMPLING, SAMPLING_AND_BIAS
from torchrisk.estimators.uniform import UniformEstimator
from torchrisk.simulation import Sampler
from torchrisk.simulation.allocation import Allocation, allocate


class Nested(UniformEstimator):
    """The mean of `inner_samples` samples stands for the loss in each of `scenarios` independent scenarios.

    With neither given, a pilot chooses the split of least mean squared error, and the intervals reach
    over the estimated bias. With a fixed split they cover sampling error only. Either way the bias is reported.

    `allocate` gives more samples to the positions that are noisy for their cost (section 2.4). It is on
    by default when the pilot chooses the split. `antithetic` draws inner samples in mirrored pairs.
    """

    name = "nested"

    def __init__(
        self,
        *,
        scenarios: float | None = None,
        inner_samples: float | None = None,
        scenario_cost: float | None = None,
        allocate: bool | None = None,
        antithetic: bool = False,
    ) -> None:
        self.antithetic = flag("estimator.antithetic", antithetic)
        super().__init__(scenarios, inner_samples, scenario_cost, step=2 if antithetic else 1)
        self.allocate = not self.is_fixed if allocate is None else flag("estimator.allocate", allocate)

    def check(self, request: Request) -> None:
        super().check(request)
        if self.allocate and self.is_fixed:
            check_pilot(self.name, request, "estimator.allocate=false")
            if self.scenarios and self.inner_samples:
                raise InputError(
                    "estimator.allocate needs some of the budget for a pilot. "
                    "Set only one of estimator.scenarios and estimator.inner_samples"
                )

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        by_group = self.allocate and len(sampler.group_costs) > 1
        pilot = run_pilot(sampler, request, by_group=by_group) if by_group or not self.is_fixed else None
        budget = request.budget - (pilot.inner_samples if pilot else 0)
        scenarios, samples, allocation = self._plan(sampler, budget, pilot)

        main = sampler if allocation is None else sampler.allocated(allocation)
        moments = main.nested_moments(scenarios, samples, sampler.stream, antithetic=self.antithetic)
        sample = NestedSample(moments) if samples > self.step else None
        distribution = sample.distribution if sample else finite_distribution(moments.mean)
        intervals = independent_intervals(distribution, request)

        cost = samples * (allocation.cost if allocation else 1)
        details: dict[str, Any] = {"inner_samples": cost, "main_scenarios": scenarios}
        biases, warnings = None, []
        if sample is not None:
            biases = [sample.error_model(measure).bias(sample.samples) for measure in request.measures]
            warnings = sample.noise_warnings(sample.samples, request.measures)
        elif pilot is not None:
            effective = cost * (allocation.gain if allocation else 1)
            biases = [model.bias(effective) for model in pilot.models]
            warnings = pilot.sample.noise_warnings(effective, request.measures)
        if pilot is not None:
            details["pilot_samples"] = pilot.inner_samples
        if allocation is not None:
            details |= {
                "allocation_gain": allocation.gain,
                "samples_by_group": [samples * r for r in allocation.repeats],
            }
        if biases is not None and not self.is_fixed:
            intervals = over_noise(intervals, biases, moments.mean, moments.variance / moments.count, request.measures)
        spent = request.budget - budget + min(math.ceil(scenarios * cost), budget)
        covers = SAMPLING if self.is_fixed or warnings else SAMPLING_AND_BIAS
        drawn = scenarios + (pilot.scenarios if pilot else 0)
        return Outcome(intervals, distribution, spent, drawn, covers, details, warnings, biases)

    def _plan(self, sampler: Sampler, budget: int, pilot: Pilot | None) -> tuple[int, int, Allocation | None]:
        """Scenarios, and inner samples, each of which is a whole round of the allocation if there is one."""
        scenario_cost = 0.0 if self.is_fixed else self.cost_of_scenario(sampler, budget)
        if pilot is None or self.is_fixed:
            scenarios, samples = self.fixed_split(budget)
        else:
            samples = best_inner_samples(pilot.models, budget, scenario_cost, step=self.step, least=pilot.least_samples)
            scenarios = int(budget / (samples + scenario_cost))
        if pilot is None or pilot.group_variances is None:
            return scenarios, samples, None
        allocation = allocate(pilot.group_variances.tolist(), sampler.group_costs, most_cost=samples / (4 * self.step))
        if allocation is None:
            return scenarios, samples, None
        # The best count goes as the inner variance to the power 2/3.
        wanted = samples / allocation.cost / self.step
        rounds = self.step * (int(wanted) if self.is_fixed else math.ceil(wanted / allocation.gain ** (2 / 3)))
        return self.scenarios or int(budget / (rounds * allocation.cost + scenario_cost)), rounds, allocation

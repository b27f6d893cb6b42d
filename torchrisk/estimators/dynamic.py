"""Dynamic allocation of the inner samples: Gordy and Juneja, section 5."""

import math
from typing import cast

from torchrisk.errors import InputError, number, probability
from torchrisk.estimators.base import Outcome, Request, finite_distribution, independent_intervals, require_measures
from torchrisk.estimators.dynamic_plan import Given, Plan, best_plan, first_samples
from torchrisk.estimators.error_models import over_noise
from torchrisk.estimators.pilot import Pilot, check_pilot, run_pilot
from torchrisk.estimators.result import SAMPLING, SAMPLING_AND_BIAS
from torchrisk.estimators.uniform import UniformEstimator
from torchrisk.measures import ExcessLoss, ExpectedShortfall, LossProbability, Moments, ValueAtRisk
from torchrisk.simulation import Sampler

_MOST_AT_ONCE = 2**23


class Dynamic(UniformEstimator):
    """Draws `first_share` of the inner samples, and the rest only if their mean is within `margin` of the tail.

    The tail starts at the least threshold, or for VaR and ES at the pilot's quantile. `first_share` and `margin`
    are the paper's delta and epsilon. A pilot chooses whichever of them and `inner_samples` is not given.
    Scenarios are drawn until the budget is spent, or until there are `scenarios` of them. Where the pilot chooses
    the split, the intervals reach over the estimated bias.
    """

    name = "dynamic"

    def __init__(
        self,
        *,
        inner_samples: float | None = None,
        first_share: float | None = None,
        margin: float | None = None,
        scenarios: float | None = None,
        scenario_cost: float | None = None,
    ) -> None:
        super().__init__(scenarios, inner_samples, scenario_cost, step=1)
        self.first_share = None if first_share is None else probability("estimator.first_share", first_share)
        self.margin = None if margin is None else number("estimator.margin", margin, least=0)
        if self.inner_samples == 1:
            raise InputError("dynamic needs 2 or more inner samples to split. For one, use estimator=nested")

    @property
    def default_budget(self) -> int:
        # Room for a pilot too, if every scenario should need all of its samples.
        return math.ceil(super().default_budget * (1.25 if self.scenarios and self.inner_samples else 1))

    def check(self, request: Request) -> None:
        kinds = LossProbability, ExcessLoss, ValueAtRisk, ExpectedShortfall
        require_measures(self.name, request, kinds, "it leaves the losses below the tail rough")
        if self._needs_pilot(request):
            check_pilot(self.name, request, "estimator.inner_samples, first_share and margin")
        if (least := 3 * (self.inner_samples or 0)) > request.budget:
            raise InputError(f"dynamic needs a budget of {least} or more for {self.inner_samples} inner samples")

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        pilot = run_pilot(sampler, request) if self._needs_pilot(request) else None
        spent, drawn = (pilot.inner_samples, pilot.scenarios) if pilot else (0, 0)
        cost = 0.0 if self.is_fixed else self.cost_of_scenario(sampler, request.budget)
        plan = self._plan(request, request.budget - spent, cost, pilot)

        rounds: list[Moments] = []
        left, count, continued = float(request.budget - spent), 0, 0
        most = self.scenarios or math.inf
        sampler.require_room(min(most, left / (plan.samples + cost)), 44)
        while left >= plan.samples + cost and count < most:
            # As many scenarios as the rest of the budget will very likely see through.
            share = min((continued + 3 * math.sqrt(continued) + 9) / max(count, 1), 1)
            affordable = max(int(0.9 * left / (plan.first + share * (plan.samples - plan.first) + cost)), 1)
            size = int(
                min(affordable, most - count, 8 * count + 1024, max(_MOST_AT_ONCE // sampler.scenario_width, 256))
            )
            left -= size * (plan.first + cost)
            moments, more = self._round(sampler, plan, size, left, count)
            left -= more * (plan.samples - plan.first)
            rounds.append(moments)
            spent += size * plan.first + more * (plan.samples - plan.first)
            count, continued, drawn = count + len(moments.mean), continued + more, drawn + size
            sampler.progress("Sampling", max(1 - left / request.budget, count / most))
            if len(moments.mean) < size:
                break
        sampler.progress("Sampling", 1.0)

        moments = Moments.concatenate(rounds)
        distribution = finite_distribution(moments.mean)
        details = {
            "inner_samples": plan.samples,
            "first_samples": plan.first,
            "cutoff": plan.cutoff,
            "mean_inner_samples": plan.first + (plan.samples - plan.first) * continued / count,
            "main_scenarios": count,
            "pilot_samples": pilot.inner_samples if pilot else 0,
        }
        warnings = [f"The budget ran out after {count:,} of {most:,} scenarios."] if count < most < math.inf else []
        too_noisy = pilot.sample.noise_warnings(plan.samples, request.measures) if pilot else []
        note = f"rough below {plan.cutoff:,.4g}"
        intervals = independent_intervals(distribution, request)
        covers = SAMPLING if pilot is None or self.is_fixed or too_noisy else SAMPLING_AND_BIAS
        if pilot is not None and not self.is_fixed:
            biases = [model.bias(plan.samples) for model in pilot.models]
            intervals = over_noise(intervals, biases, moments.mean, moments.variance / plan.samples, request.measures)
        return Outcome(intervals, distribution, spent, drawn, covers, details, warnings + too_noisy, note=note)

    def _round(self, sampler: Sampler, plan: Plan, size: int, left: float, start: int) -> tuple[Moments, int]:
        """The losses of new scenarios, as far as `left` samples can finish them, and how many went on."""
        stream, rest = sampler.stream.child("round", start), plan.samples - plan.first
        scenarios = sampler.scenarios(size, stream.child("outer"))
        known = sampler.known_losses(scenarios)
        moments = sampler.simulated_moments(scenarios, plan.first, stream.child("first")).shifted(known)
        rows = (moments.mean >= plan.cutoff).nonzero()[:, 0]
        if len(rows) > (most := int(left // rest)):
            size, rows = int(rows[most]), rows[:most]
        if len(rows):
            second = sampler.simulated_moments(scenarios[rows], rest, stream.child("second"))
            moments.merge_at(rows, second.shifted(known[rows]))
        return Moments(moments.count[:size], moments.mean[:size], moments.squares[:size]), len(rows)

    def _needs_pilot(self, request: Request) -> bool:
        has_thresholds = all(isinstance(measure, LossProbability | ExcessLoss) for measure in request.measures)
        return None in (self.inner_samples, self.first_share, self.margin) or not has_thresholds

    def _plan(self, request: Request, budget: int, scenario_cost: float, pilot: Pilot | None) -> Plan:
        if pilot is not None:
            given = Given(self.inner_samples, self.first_share, self.margin, self.scenarios)
            return best_plan(pilot, given, budget, scenario_cost)
        samples, threshold = cast(int, self.inner_samples), min(m.parameter or 0.0 for m in request.measures)
        return Plan(
            samples, first_samples(samples, cast(float, self.first_share)), threshold - cast(float, self.margin)
        )

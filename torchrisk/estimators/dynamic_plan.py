"""Chooses the settings of dynamic allocation from a pilot."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from torchrisk.estimators.error_models import TailModel
from torchrisk.estimators.pilot import CAUTION, Pilot, inner_counts

_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)


class Plan(NamedTuple):
    """Of `samples` inner samples, draw the `first`, and the rest if their mean reaches `cutoff`."""

    samples: int
    first: int
    cutoff: float


class Given(NamedTuple):
    """The settings that the user has fixed."""

    samples: int | None
    first_share: float | None
    margin: float | None
    scenarios: int | None


def first_samples(samples: int, share: float) -> int:
    return min(max(round(samples * share), 1), samples - 1)


def best_plan(pilot: Pilot, given: Given, budget: int, scenario_cost: float) -> Plan:
    """The plan that the pilot expects to give the least mean squared error."""
    tails = [model for model in pilot.models if isinstance(model, TailModel)]
    if len(tails) < len(pilot.models):  # The pilot saw an atom or no noise: stop nothing early.
        usual = budget // given.scenarios if given.scenarios else round(budget ** (1 / 3))
        return Plan(given.samples or max(usual, 2), 1, float(np.finfo(float).min))
    start = min(tails, key=lambda model: model.point)
    least_scenarios = given.scenarios or max(model.least_scenarios for model in tails)
    means, variances = _typical_scenarios(pilot)

    def assess(samples: int, share: float) -> tuple[float, float, float, Plan]:
        """By how much the plan leaves too few scenarios, then too few samples; its error; and the plan."""
        first = first_samples(samples, share)
        # Wrongly stopping a tail scenario must be rare beside the relative sampling error.
        hits = max(budget / (2 * first) * ndtr(-start.score), 1)
        deviations = max(-ndtri(0.1 / math.sqrt(hits)), 2.5)
        margin = deviations * math.sqrt(start.inner_variance / first) if given.margin is None else given.margin
        going_on = ndtr((means - start.point + margin) / np.sqrt(variances / first)).mean()
        cost = first + (samples - first) * max(going_on, ndtr(-start.score)) + scenario_cost
        scenarios = min(budget / cost, given.scenarios or math.inf)
        errors = ((CAUTION * model.bias_bound(samples)) ** 2 + model.variance / scenarios for model in tails)
        lacks = max(least_scenarios - scenarios, 0), max(pilot.least_samples - samples, 0)
        return *lacks, sum(map(math.log, errors)), Plan(samples, first, start.point - margin)

    counts = [given.samples] if given.samples else inner_counts(budget, 2)[::4]
    shares = [given.first_share] if given.first_share else _SHARES
    return min(assess(count, share) for count in counts for share in shares)[-1]


def _typical_scenarios(pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """The losses and inner variances of some of the pilot's scenarios, with their own noise shrunk out."""
    moments = pilot.sample.moments
    step = len(moments.mean) // 512 + 1
    means, variances = moments.mean[::step].cpu().numpy(), moments.variance[::step].cpu().numpy()
    signal = max(1 - variances.mean() / pilot.sample.samples / means.var(), 0.1)
    return means.mean() + (means - means.mean()) * math.sqrt(signal), (variances + variances.mean()) / 2

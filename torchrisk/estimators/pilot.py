"""A pilot run, and the split of a budget that it suggests."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.estimators.base import Request
from torchrisk.estimators.error_models import ErrorModel, NestedSample
from torchrisk.measures import MeanLoss
from torchrisk.simulation import Sampler

LEAST_BUDGET = 1000

# A tenth of the budget costs 7% in mean squared error; a split that is off by two costs 40% or more.
_FIRST_SHARE, _SECOND_SHARE = 0.02, 0.08
_MOST_SAMPLES = 2**24
_MOST_SCENARIOS = 2**17
# The main run holds three numbers a scenario.
_MOST_MAIN_SCENARIOS = 2**26

CAUTION = 2.0
"""An estimator whose interval leaves out the bias plans as if the bias were this much larger."""

BiasRule = Callable[[ErrorModel, float], float]


@dataclass(frozen=True)
class Pilot:
    """What the pilot found. Its samples are not used again, so the estimate is independent of the choices."""

    sample: NestedSample
    models: list[ErrorModel]
    group_variances: Tensor | None
    """Each independently simulated group's inner variance in the tail [groups], if asked for."""
    inner_samples: int
    scenarios: int
    least_samples: float
    """The inner count from which the models hold."""


def check_pilot(name: str, request: Request, remedy: str) -> None:
    if request.budget < LEAST_BUDGET:
        raise InputError(
            f"a budget of {request.budget} leaves {name} no room for its pilot. "
            f"Use budget={LEAST_BUDGET} or more, or set {remedy}"
        )


def run_pilot(sampler: Sampler, request: Request, *, by_group: bool = False) -> Pilot:
    """Two stages: the first, with a cube-root split, only finds an inner count for the second."""
    usable = min(request.budget, _MOST_SAMPLES / _SECOND_SHARE)
    first, second = (max(int(share * usable), 60) for share in (_FIRST_SHARE, _SECOND_SHARE))
    samples = max(round(first ** (1 / 3)), 2)
    rough = NestedSample(
        sampler.nested_moments(first // samples, samples, sampler.stream.child("pilot", 1), stage=None)
    )
    spent, drawn = first // samples * samples, first // samples

    models = [rough.error_model(measure) for measure in request.measures]
    wanted = max(best_inner_samples(models, second, 0.0) // 2, math.ceil(rough.least_samples))
    samples = max(min(wanted, second // 60), 2)
    count, stream = min(second // samples, _MOST_SCENARIOS), sampler.stream.child("pilot", 2)
    variances = None
    if by_group:
        moments, variances = sampler.group_moments(count, samples, stream)
    else:
        moments = sampler.nested_moments(count, samples, stream, stage="Pilot")
    sample = NestedSample(moments)
    models = [sample.error_model(measure) for measure in request.measures]
    least = 0 if all(isinstance(measure, MeanLoss) for measure in request.measures) else sample.least_samples
    return Pilot(sample, models, variances, spent + count * samples, drawn + count, least)


def inner_counts(budget: float, step: int = 1) -> list[int]:
    """The multiples of `step` worth trying: about 5% apart, and leaving 30 scenarios or more."""
    least, most = max(budget / _MOST_MAIN_SCENARIOS / step, 1), max(budget / 30 / step, 1)
    return [step * count for count in np.unique(np.geomspace(least, most, 300).astype(int)).tolist()]


def best_inner_samples(
    models: Sequence[ErrorModel],
    budget: float,
    scenario_cost: float,
    *,
    step: int = 1,
    least: float = 0,
    bias: BiasRule = lambda model, samples: model.bias_bound(samples),
) -> int:
    """The inner count, of `least` or more, that minimises the mean squared error of the measure that needs most.

    Serving the others too then costs them variance, which their intervals show, rather than bias.
    """
    counts = inner_counts(budget, step)
    most = budget / max(model.least_scenarios for model in models) - scenario_cost
    counts = [count for count in counts if count <= most] or counts[:1]
    counts = [count for count in counts if count >= least] or counts[-1:]

    def best(model: ErrorModel) -> int:
        if model.variance == 0:  # The pilot saw an atom or no noise, which says nothing about the split.
            return min(counts, key=lambda count: abs(count - budget ** (1 / 3)))
        return min(
            counts, key=lambda count: bias(model, count) ** 2 + model.variance * (count + scenario_cost) / budget
        )

    return max(map(best, models))

"""A proxy's error, measured with no true values.

If Y1 and Y2 are independent, unbiased samples of a scenario's loss L, then (Y1 - P)(Y2 - P) has the mean
(L - P)^2: the noise drops out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrisk.measures import normal_multiple
from torchrisk.simulation import Sampler
from torchrisk.training.normal_equations import require_finite

TAIL = 0.05
LEAST_SAMPLES = 200
_MOST_SCENARIOS = 2**15
_PLOTTED = 2000


@dataclass(frozen=True)
class Validation:
    """Errors over all scenarios, and over the 5% in which the proxy's value is lowest. `_error` is a standard error.

    An MSE can come out below zero by chance. A bias is the proxy's value less the true one.
    """

    mse: float
    mse_error: float
    bias: float
    bias_error: float
    tail_mse: float
    tail_mse_error: float
    tail_bias: float
    tail_bias_error: float
    scenarios: int
    inner_samples: int
    includes_noise: bool
    """Whether there was one value a scenario, so that the MSEs hold its noise too."""
    values: list[float] = field(repr=False)
    """The proxy's value in some of the scenarios, in rising order."""
    residuals: list[float] = field(repr=False)
    """The samples' mean less that value."""

    def loss_margin(self, confidence: float) -> float:
        """By how much the proxy's losses in the tail may be off on average."""
        return abs(self.tail_bias) + normal_multiple(confidence) * self.tail_bias_error

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("values", "residuals")}


def compare(values: Tensor, samples: Tensor, inner_samples: int = 0, weights: Tensor | None = None) -> Validation:
    """The proxy's `values` [scenarios] against one or two independent `samples` of each [1 or 2, scenarios].

    `weights` [scenarios] say what each scenario stands for, if they were not drawn from their own law.
    """
    require_finite(values, samples)
    values, order = values.double().sort(stable=True)
    residuals = samples[:, order].double() - values
    weights = torch.ones_like(values) if weights is None else weights[order]
    tail = max(int((weights.cumsum(0) <= TAIL * weights.sum()).sum()), 2)
    squares, means = residuals[0] * residuals[-1], residuals.mean(dim=0)
    figures: dict[str, float] = {}
    for name, column in {
        "mse": squares,
        "bias": -means,
        "tail_mse": squares[:tail],
        "tail_bias": -means[:tail],
    }.items():
        shares = weights[: len(column)] / weights[: len(column)].sum()
        mean = column @ shares
        variance = float(((column - mean) * shares).square().sum()) * len(column) / (len(column) - 1)
        figures |= {name: float(mean), f"{name}_error": math.sqrt(variance)}
    step = math.ceil(len(values) / _PLOTTED)
    return Validation(
        **figures,
        scenarios=len(values),
        inner_samples=inner_samples,
        includes_noise=len(samples) == 1,
        values=values[::step].tolist(),
        residuals=means[::step].tolist(),
    )


def validate_on(sampler: Sampler, value: Callable[[Tensor], Tensor], today: float, budget: int) -> Validation:
    """Compare `value` with two means of inner samples in each of some fresh scenarios, as `today` less a loss."""
    # For a fixed budget, fewer scenarios with more samples each take out more of the noise.
    count = min(max(int(4 * math.sqrt(budget)), 100), _MOST_SCENARIOS, budget // 2)
    samples = budget // (2 * count) if sampler.problem.parts else 0
    stream = sampler.stream.child("validation")
    scenarios = sampler.scenarios(count, stream.child("outer"))
    known, means = today - sampler.known_losses(scenarios), []
    for half in range(2):
        means.append(
            known - sampler.simulated_moments(scenarios, samples, stream.child(half)).mean if samples else known
        )
        sampler.progress("Validating", (half + 1) / 2)
    return compare(value(scenarios), torch.stack(means), 2 * count * samples)

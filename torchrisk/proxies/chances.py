"""What a monitor is made of: fits of the chance of passing a threshold, over a grid of dates."""

import bisect
import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

# Extremes of a sample fall short of what the next one reaches, and a fit is still good a little beyond them.
_RANGE_MARGIN = 0.05


class Chances(NamedTuple):
    """Each is [states]."""

    probability: Tensor
    low: Tensor
    high: Tensor
    deviation: Tensor
    """The standard error of the logit."""


class ChanceFit(nn.Module):
    """A fit that holds from the first of its `times` to the `horizon`.

    `states` gives, for each date, those that it is trained on [states, factors]. A subclass answers batches in
    torch, and one state in NumPy, whose calls cost a tenth as much.
    """

    times: Tensor
    low: Tensor
    high: Tensor
    """The range of each factor, at a date or the next [dates, factors]."""
    means: Tensor
    deviations: Tensor
    """[dates, factors]"""
    whitenings: Tensor
    """Take the trained states of a date, less their mean, into the unit ball [dates, factors, factors]."""

    def __init__(self, times: Tensor, horizon: float, states: Iterable[Tensor]) -> None:
        super().__init__()
        self.horizon = horizon
        low, high, means, deviations, whitenings = map(torch.stack, zip(*map(_summary, states), strict=True))
        later = torch.arange(1, len(times) + 1).clamp(max=len(times) - 1).to(times.device)
        self.register_buffer("times", times.double())
        self.register_buffer("low", low.minimum(low[later]))
        self.register_buffer("high", high.maximum(high[later]))
        self.register_buffer("means", means)
        self.register_buffer("deviations", deviations)
        self.register_buffer("whitenings", whitenings)

    def forward(self, times: Tensor, states: Tensor, multiple: float) -> Chances:
        """For `times` [states] before the horizon and `states` [states, factors], with `multiple` standard errors."""
        raise NotImplementedError

    def single(self, time: float, state: NDArray[np.float64], multiple: float) -> tuple[float, float, float]:
        """The probability and its interval for one state [factors]."""
        raise NotImplementedError

    def dates(self, times: Tensor) -> Tensor:
        """The last date at or before each time."""
        return (torch.searchsorted(self.times, times + 1e-12, right=True) - 1).clamp(min=0)

    def date(self, time: float) -> int:
        return max(bisect.bisect_right(self._arrays["grid"], time + 1e-12) - 1, 0)

    def outside(self, times: Tensor, states: Tensor) -> Tensor:
        """Whether a factor is out of its range, or all together are far out at the dates on both sides [states]."""
        dates = self.dates(times)
        result = ((states < self.low[dates]) | (states > self.high[dates])).any(dim=1)
        for date in dates.unique().tolist():
            rows, both = dates == date, slice(date, date + 2)
            distances = ((states[rows] - self.means[both, None]) @ self.whitenings[both]).norm(dim=2)
            result[rows] |= distances.amin(dim=0) > 1
        return result

    def is_outside(self, time: float, state: NDArray[np.float64]) -> bool:
        arrays, date = self._arrays, self.date(time)
        if np.count_nonzero((state < arrays["low"][date]) | (state > arrays["high"][date])):
            return True
        for own in range(date, min(date + 2, len(arrays["grid"]))):
            whitened = (state - arrays["means"][own]).dot(arrays["whitenings"][own])
            if whitened.dot(whitened) <= 1:
                return False
        return True

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        arrays = {name: tensor.double().cpu().numpy() for name, tensor in self.state_dict().items()}
        return arrays | {"grid": self.times.tolist()}


def _summary(states: Tensor) -> tuple[Tensor, ...]:
    low, high = states.aminmax(dim=0)
    margin, mean = _RANGE_MARGIN * (high - low) + 1e-6 * high.abs(), states.mean(dim=0)
    deviation = states.std(dim=0, correction=0) * (low < high)
    inverse = torch.where(deviation > 0, 1 / deviation, 0)
    scores = (states - mean) * inverse
    variances, axes = torch.linalg.eigh(scores.T @ scores / len(states))
    whitening = axes / (variances + 1e-3).sqrt()
    radius = (1 + 2 * _RANGE_MARGIN) * (scores @ whitening).norm(dim=1).max().clamp(min=1)
    return low - margin, high + margin, mean, deviation, inverse[:, None] * whitening / radius


def sigmoid(logit: float) -> float:
    return 1 / (1 + math.exp(min(-logit, 700)))

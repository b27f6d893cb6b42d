"""A logistic regression at each date: Jiang, Hong and Nelson, section 3."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchrisk.proxies.chances import ChanceFit, Chances, sigmoid

_ROOT_HALF = math.sqrt(0.5)


class LogisticFit(ChanceFit):
    """The basis is 1, the standardised factors z, and with `degree` 2 each z^2 / sqrt 2, which varies as much.

    A logit grows like one over the root of the time left. Its product with that root is what is interpolated between
    dates, and held after the last.
    """

    scales: Tensor
    """[dates, factors]"""
    covariances: Tensor
    """Of the coefficients: the inverse of the Fisher information [dates, functions, functions]."""
    penalties: Tensor
    """The lasso's, on the sum of the log likelihoods [dates]."""

    def __init__(self, times: Tensor, horizon: float, states: Iterable[Tensor], degree: int) -> None:
        super().__init__(times, horizon, states)
        self.degree = degree
        zeros = self.times.new_zeros(len(times), 1 + degree * self.means.shape[1])
        self.coefficients = nn.Parameter(zeros)
        # A factor that is constant at a date keeps a scale, so that other values of it get wide intervals.
        usual = self.deviations.amax(dim=0).maximum(1e-3 * self.means.abs().amax(dim=0))
        self.register_buffer("scales", self.deviations.where(self.deviations > 0, usual.where(usual > 0, 1)))
        self.register_buffer("covariances", torch.diag_embed(zeros))
        self.register_buffer("penalties", zeros[:, 0].clone())

    def design(self, date: int, states: Tensor) -> Tensor:
        """The basis functions [states, functions] at one date."""
        scores = (states - self.means[date]) / self.scales[date]
        squares = [scores**2 * _ROOT_HALF] if self.degree > 1 else []
        return torch.cat([torch.ones_like(scores[:, :1]), scores, *squares], dim=1)

    def forward(self, times: Tensor, states: Tensor, multiple: float) -> Chances:
        first = self.dates(times)
        second = (first + 1).clamp(max=len(self.times) - 1)
        share = ((times - self.times[first]) / (self.times[second] - self.times[first])).nan_to_num(0, 0, 0).clamp(0, 1)
        logits, deviations = torch.zeros_like(times), torch.zeros_like(times)
        for dates, weights in ((first, 1 - share), (second, share)):
            weights = weights * ((self.horizon - self.times[dates]) / (self.horizon - times)).sqrt()
            for date in dates.unique().tolist():
                rows = (dates == date).nonzero()[:, 0]
                design = self.design(date, states[rows])
                variances = ((design @ self.covariances[date]) * design).sum(dim=1).clamp(min=0)
                logits = logits.index_add(0, rows, weights[rows] * (design @ self.coefficients[date]))
                deviations = deviations.index_add(0, rows, weights[rows] * variances.sqrt())
        margins = multiple * deviations
        return Chances(logits.sigmoid(), (logits - margins).sigmoid(), (logits + margins).sigmoid(), deviations)

    def single(self, time: float, state: NDArray[np.float64], multiple: float) -> tuple[float, float, float]:
        arrays, date = self._arrays, self.date(time)
        grid, both = arrays["grid"][date : date + 2], slice(date, date + 2)
        scores = (state - arrays["means"][both]) / arrays["scales"][both]
        squares = [scores * scores * _ROOT_HALF] if self.degree > 1 else []
        design = np.concatenate([_ONES[: len(grid)], scores, *squares], axis=1)[:, None]
        rows = np.concatenate([arrays["coefficients"][both, None], design @ arrays["covariances"][both]], axis=1)
        share = max((time - grid[0]) / (grid[1] - grid[0]), 0) if len(grid) > 1 else 0
        logit = margin = 0.0
        for weight, at, ((own,), (variance,)) in zip(
            (1 - share, share), grid, (rows @ design.swapaxes(1, 2)).tolist(), strict=False
        ):
            weight *= math.sqrt((self.horizon - at) / (self.horizon - time))
            logit, margin = logit + weight * own, margin + weight * multiple * math.sqrt(max(variance, 0))
        return sigmoid(logit), sigmoid(logit - margin), sigmoid(logit + margin)


_ONES = np.ones((2, 1))

"""Filtered historical simulation, after Hull and White, and Barone-Adesi, Giannopoulos and Vosper."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrisk.errors import InputError, number
from torchrisk.models.base import Model
from torchrisk.names import Symbols
from torchrisk.noise import Noise

# After a run of stale prices the variance would near zero, and the next move would be a shock of any size.
_LEAST_SHARE_OF_VARIANCE = 0.05


@dataclass(frozen=True)
class Historical:
    """Scenarios of past days, each rescaled from its own volatility to today's. Give it to `calibrate`.

    A variance is a moving average of squared returns, in which a day's weight is `decay` times the next day's.
    With a `decay` of 1 this is plain historical simulation.
    """

    decay: float = 0.94

    def __post_init__(self) -> None:
        object.__setattr__(self, "decay", number("decay", self.decay, least=0.5, most=1))

    def __str__(self) -> str:
        return f"Filtered historical, with a decay of {self.decay:g}"

    def sampler(self, model: Model, horizon: float, device: torch.device) -> Callable[[int, Noise], Tensor]:
        raise InputError("historical scenarios need a history: give prices=FILE, or in Python calibrate(law=...)")

    def fitted(
        self, symbols: Sequence[str], returns: NDArray[np.float64], periods: NDArray[np.intp], frequency: float
    ) -> "FilteredDays":
        """The law of these log `returns` [dates, symbols]. Each spans so many `periods`, and none where that is 0."""
        centred = returns - periods * returns.sum(axis=0) / periods.sum(axis=0)
        usual = np.square(centred).sum(axis=0) / periods.sum(axis=0)
        weights = np.where(periods > 0, 1 - self.decay, 0)
        news, kept = weights * np.square(centred) / periods.clip(min=1), 1 - weights
        variances = np.empty((len(returns) + 1, len(usual)))
        variances[0] = usual
        for day in range(len(returns)):
            variances[day + 1] = kept[day] * variances[day] + news[day]
        variances = np.maximum(variances, np.maximum(_LEAST_SHARE_OF_VARIANCE * usual, 1e-300))
        shocks = _backfilled(centred / np.sqrt(variances[:-1]), (periods > 0).argmax(axis=0))
        return FilteredDays(self.decay, tuple(symbols), shocks - shocks.mean(axis=0), variances[-1], frequency)


@dataclass(frozen=True, eq=False, repr=False)
class FilteredDays:
    """A path to the horizon is made of days drawn with replacement, and its variances move with it."""

    decay: float
    symbols: tuple[str, ...]
    shocks: NDArray[np.float64]
    """Each day's returns over the deviations known the day before [dates, symbols]."""
    variances: NDArray[np.float64]
    """Those of tomorrow's returns [symbols]."""
    frequency: float

    def __repr__(self) -> str:
        return f"Filtered historical, from {len(self.shocks)} returns with a decay of {self.decay:g}"

    def sampler(self, model: Model, horizon: float, device: torch.device) -> Callable[[int, Noise], Tensor]:
        columns = list(map(Symbols(self.symbols).find, model.symbols))
        if None in columns:
            raise InputError(f"the history has no returns of {model.symbols[columns.index(None)]!r}")
        own = self.shocks[:, np.array(columns)]
        # In order from bad days to good ones, neighbouring noise gives like days, which Sobol points gain from.
        shocks = torch.from_numpy(own[np.argsort(own.sum(axis=1), kind="stable")].T.copy()).to(device)
        # The filter's errors leave the shocks a variance above 1. It belongs in the returns, but must not compound.
        growths = self.decay + (1 - self.decay) * shocks**2 / (shocks**2).mean(dim=1, keepdim=True).clamp(min=1e-300)
        steps = max(round(horizon * self.frequency), 1)
        first = torch.from_numpy(self.variances[np.array(columns), None] * (horizon * self.frequency / steps)).to(
            device
        )
        means = (model.drift[:, None].to(device) * horizon - steps * first / 2).to(device)

        def sample(count: int, noise: Noise) -> Tensor:
            uniforms = noise.normals(steps, count).double().mul_(-math.sqrt(0.5)).erfc_().mul_(0.5)
            days = uniforms.mul_(len(own)).long().clamp_(max=len(own) - 1)
            total, variances = means, first
            for step, day in enumerate(days):
                total = torch.addcmul(total, variances.sqrt(), shocks.index_select(1, day))
                if step + 1 < steps:
                    variances = variances * growths.index_select(1, day)
            return total

        return sample


def _backfilled(shocks: NDArray[np.float64], firsts: NDArray[np.intp]) -> NDArray[np.float64]:
    """Before its first row, a late listing follows the mean of the older symbols, plus its own residuals in turn."""
    market = shocks[:, firsts == firsts.min()].mean(axis=1)
    for column in np.flatnonzero(firsts):
        first = firsts[column]
        beta = market[first:] @ shocks[first:, column] / max(market[first:] @ market[first:], 1e-300)
        shocks[:first, column] = beta * market[:first] + np.resize(
            shocks[first:, column] - beta * market[first:], first
        )
    return shocks

"""Filtered historical simulation, after Hull and White, and Barone-Adesi, Giannopoulos and Vosper."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrisk.errors import InputError, flag, number
from torchrisk.market.currencies import pair_of
from torchrisk.models.base import Model
from torchrisk.models.correlation import root_among
from torchrisk.models.vol_days import FEWEST_CHANGES, GROWTH, Doubles, VolDays, by_rule, residuals
from torchrisk.names import Symbols
from torchrisk.noise import Noise
from torchrisk.noise.compiled import kernel
from torchrisk.times import TRADING_DAYS

# After a run of stale prices the variance would near zero, and the next move would be a shock of any size.
_LEAST_SHARE_OF_VARIANCE = 0.05


@dataclass(frozen=True)
class Historical:
    """Scenarios of past days, each rescaled from its own volatility to today's. Give it to `calibrate`.

    A variance is a moving average of squared returns, in which a day's weight is `decay` times the next day's.
    With a `decay` of 1 this is plain historical simulation. Where a symbol has a history of implied vols, a day's
    change of those is drawn with its return, and rescaled likewise.
    """

    decay: float = 0.94
    has_rule: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "decay", number("decay", self.decay, least=0.5, most=1))

    def __str__(self) -> str:
        return f"Filtered historical, with a decay of {self.decay:g}"

    def sampler(self, model: Model, horizon: float, device: torch.device) -> Callable[[int, Noise], Tensor]:
        raise InputError("historical scenarios need a history: give prices=FILE, or in Python calibrate(law=...)")

    def fitted(
        self,
        symbols: Sequence[str],
        returns: Doubles,
        periods: NDArray[np.intp],
        frequency: float,
        vol_changes: Doubles | None = None,
    ) -> "FilteredDays":
        """The law of these log `returns` [dates, symbols]. Each spans so many `periods`, and none where that is 0.

        `vol_changes` are those of the logs of implied vols on the same dates, NaN where there is none.
        """
        vol_changes = vol_changes if getattr(self, "from_history", True) else None
        shocks, variances = _filtered(returns, periods, self.decay)
        shocks = shocks if periods[0].all() else _backfilled(shocks, (periods > 0).argmax(axis=0))
        shocks, vols = shocks - np.einsum("ij->j", shocks) / len(shocks), None
        is_seen = np.zeros((1, len(symbols)), bool) if vol_changes is None else ~np.isnan(vol_changes)
        if self.has_rule or is_seen.any():
            vols = by_rule(shocks, frequency, np.array([pair_of(own) is not None for own in symbols]))
            is_moved = is_seen.any(axis=0) | self.has_rule
            vols = vols._replace(changes=vols.changes * is_moved, variances=vols.variances * is_moved)
        if vols and vol_changes is not None and (own := is_seen.sum(axis=0) >= min(FEWEST_CHANGES, len(returns))).any():
            changes, tomorrow = _filtered(np.nan_to_num(vol_changes[:, own]), 1 * is_seen[:, own], self.decay)
            guesses = vols.changes[:, own] / vols.changes[:, own].std(axis=0).clip(min=1e-300)
            changes = np.where(is_seen[:, own], changes, guesses)
            vols.changes[:, own] = (changes - changes.mean(axis=0)) * np.sqrt(tomorrow)
            vols.variances[:, own], vols.is_observed[own] = 0.0, True
        return FilteredDays(self.decay, tuple(symbols), shocks, variances, frequency, vols)


@dataclass(frozen=True)
class Desk(Historical):
    """`Historical`, in which the implied vols of a symbol with no history of them move by a rule from its returns."""

    from_history: bool = True
    """If not, all move by the rule, and a history gives only their levels."""
    has_rule = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "from_history", flag("from_history", self.from_history))

    def __str__(self) -> str:
        return f"Filtered historical with moving vols, and a decay of {self.decay:g}"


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
    vols: VolDays | None = None

    def __repr__(self) -> str:
        return f"Filtered historical, from {len(self.shocks)} returns with a decay of {self.decay:g}"

    def by_rule(self, model: Model) -> list[int]:
        """The model's assets whose vols move by the rule, for want of a history."""
        if self.vols is None or not model.law_moves_vols:
            return []
        is_observed = self.vols.is_observed[self.columns(model)]
        return [asset for asset in model.vol_columns if not is_observed[asset]]

    def vol_of_vol(self, model: Model) -> Tensor | None:
        """The annual deviation of the log of each of the model's implied vols, if any moves."""
        if self.vols is None:
            return None
        return torch.from_numpy(self.vols.deviations[self.columns(model)] * math.sqrt(self.frequency))

    def columns(self, model: Model) -> NDArray[np.intp]:
        if model.symbols == self.symbols:
            return np.arange(len(self.symbols))
        columns = list(map(Symbols(self.symbols).find, model.symbols))
        if None in columns:
            raise InputError(f"the history has no returns of {model.symbols[columns.index(None)]!r}")
        return np.array(columns)

    def steps(self, horizon: float) -> int:
        return max(round(horizon * self.frequency), 1)

    def each_day(self, model: Model, horizon: float, normals: Tensor) -> Doubles:
        """The sampler's rows for a horizon of one step, with every day taken [rows, repeats x dates].

        It is repeated only if there are residuals, for which these are the `normals` [assets, repeats, dates].
        """
        columns, periods, scaled = self.columns(model), horizon * self.frequency, list(model.vol_columns)
        variances = self.variances[columns, None] * periods
        rows = self.shocks.T[columns] * np.sqrt(variances) + (model.drift.numpy()[:, None] * horizon - variances / 2)
        if not scaled or self.vols is None:
            return rows
        rows = np.concatenate([rows, self.vols.changes.T[columns[scaled]] * periods**GROWTH])
        if self.vols.is_observed[columns[scaled]].all():
            return rows
        own, root = normals[scaled, :, : len(self.shocks)], root_among(model.correlation, scaled, normals.device)
        drawn = residuals(own if root is None else torch.tensordot(root, own, 1), horizon * TRADING_DAYS).numpy()
        rows = rows[:, None].repeat(normals.shape[1], axis=1)
        rows[len(columns) :] += drawn * np.sqrt(self.vols.variances.T[columns[scaled], None]) * periods**GROWTH
        return rows.reshape(len(rows), -1)

    def sampler(self, model: Model, horizon: float, device: torch.device) -> Callable[[int, Noise], Tensor]:
        columns, steps = self.columns(model), self.steps(horizon)
        # In order from bad days to good ones, neighbouring noise gives like days, which Sobol points gain from.
        order, periods = np.argsort(self.shocks.T[columns].sum(axis=0), kind="stable"), horizon * self.frequency

        def held(table: Doubles, chosen: NDArray[np.intp]) -> Tensor:
            return torch.from_numpy(table.T[chosen].take(order, axis=1)).to(device)

        shocks = held(self.shocks, columns)
        # The filter's errors leave the shocks a variance above 1. It belongs in the returns, but must not compound.
        growths = self.decay + (1 - self.decay) * shocks**2 / (shocks**2).mean(dim=1, keepdim=True).clamp(min=1e-300)
        first = torch.from_numpy(self.variances[columns, None] * (periods / steps)).to(device)
        means = (model.drift[:, None].to(device) * horizon - steps * first / 2).to(device)
        scaled, changes, spreads, root = list(model.vol_columns) * model.law_moves_vols, None, None, None
        if scaled and self.vols:
            size = periods**GROWTH / math.sqrt(steps)
            changes = held(self.vols.changes, columns[scaled]) * size
            if not self.vols.is_observed[columns[scaled]].all():
                spreads = held(self.vols.variances, columns[scaled]) * size**2
                root = root_among(model.correlation, scaled, device)

        def summed(table: Tensor, days: Tensor) -> Tensor:
            return functools.reduce(Tensor.add_, (table.index_select(1, day) for day in days))

        def sample(count: int, noise: Noise) -> Tensor:
            uniforms = noise.normals(steps, count).double().mul_(-math.sqrt(0.5)).erfc_().mul_(0.5)
            days = uniforms.mul_(len(order)).long().clamp_(max=len(order) - 1)
            total, variances = means, first
            for step, day in enumerate(days):
                total = torch.addcmul(total, variances.sqrt(), shocks.index_select(1, day))
                if step + 1 < steps:
                    variances = variances * growths.index_select(1, day)
            if changes is None:
                return total
            moves = summed(changes, days)
            if spreads is not None:
                normals = noise.normals(*moves.shape).double()
                own = residuals(normals if root is None else root @ normals, horizon * TRADING_DAYS)
                moves = moves.addcmul_(summed(spreads, days).sqrt_(), own)
            return torch.cat([total, moves])

        return sample


def _filtered(returns: Doubles, periods: NDArray[np.intp], decay: float) -> tuple[Doubles, Doubles]:
    """Each return less the mean, over the deviation that was known the day before; and tomorrow's variances."""
    shocks, variances = np.empty(returns.shape), np.empty(returns.shape[1])
    _filter(np.ascontiguousarray(returns), np.ascontiguousarray(periods), decay, shocks, variances)
    return shocks, variances


@kernel
def _filter(returns: Doubles, periods: NDArray[np.intp], decay: float, shocks: Doubles, variances: Doubles) -> None:
    for column in range(len(variances)):
        total = spans = usual = 0.0
        for day in range(len(returns)):
            total, spans = total + returns[day, column], spans + periods[day, column]
        for day in range(len(returns)):
            shocks[day, column] = returns[day, column] - periods[day, column] * (total / spans)
            usual += shocks[day, column] ** 2 / spans
        variance, least = usual, max(_LEAST_SHARE_OF_VARIANCE * usual, 1e-300)
        for day in range(len(returns)):
            move = shocks[day, column]
            shocks[day, column] = move / math.sqrt(max(variance, least))
            if periods[day, column]:
                variance = decay * variance + (1 - decay) * move * move / periods[day, column]
        variances[column] = max(variance, least)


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

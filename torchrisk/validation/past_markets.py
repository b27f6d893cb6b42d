"""The market of each past date, as a backtest sees it: at today's spots, and from earlier prices only."""

import copy
import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.models import Dividends, Historical, Model, StudentT, ZeroCurve
from torchrisk.models.base import VOL_DECAY, PerAsset
from torchrisk.models.stepping import with_terms
from torchrisk.noise import Noise
from torchrisk.tables.calibration import fitted_gbm, vol_series, with_fitted_law
from torchrisk.tables.history import PriceHistory, carried_forward
from torchrisk.tables.moments import correlations, vols_and_growths
from torchrisk.tables.vol_history import Doubles, ImpliedVols
from torchrisk.tables.yields import holds_dividends


class Fitting(NamedTuple):
    """As `calibrate` takes them."""

    law: StudentT | Historical | None
    rate: float | ZeroCurve
    window: int | None
    shrinkage: float | str | None
    drift: PerAsset | None
    dividend: PerAsset | None
    dividends: Dividends | None
    implied_vols: ImpliedVols | None
    vol_decay: float | None


class PastMarkets:
    """Those of the rows of a `history`. The rate, the yields and the cash dividends are those of `today`.

    `dressed` gives a model its currencies and rates.
    """

    def __init__(
        self, history: PriceHistory, asof: datetime.date, fitting: Fitting, dressed: Callable[[Model], Model]
    ) -> None:
        self.history, self.fitting = history, fitting
        now = history.until(asof, fitting.window)
        model = fitted_gbm(now, now.spots, fitting.shrinkage, fitting.drift, fitting.dividend, rate=fitting.rate)
        model = model if fitting.dividends is None else model.with_dividends(fitting.dividends)
        self.today = dressed(model).subset(model.symbols)
        self._order = np.array([history.symbols.index(symbol) for symbol in self.today.symbols])
        self._logs = np.log(carried_forward(history.adjusted))[:, self._order]
        self._has_dividends = np.array(holds_dividends(history), dtype=bool)[self._order]
        self.series = None if fitting.implied_vols is None else vol_series(fitting.implied_vols, history)
        self.levels = np.zeros_like(self._logs)
        """Each symbol's last implied vol, or 0 [dates, symbols]. Symbols are in today's order, as in all else here."""
        if self.series is not None:
            self.levels = np.nan_to_num(self.series.levels[:, self._order])
        self.today_row = history.dates.index(now.dates[-1])
        self.today.vol_levels = torch.from_numpy(self.levels[self.today_row])
        self.decay = self.today.with_vol_response(decay=VOL_DECAY).with_vol_response(decay=fitting.vol_decay).vol_decay

    def model(self, row: int, *, is_correlated: bool = True) -> Model:
        """Unless it `is_correlated`, it keeps today's correlations, for a caller that reads none."""
        fitting, past = self.fitting, self.history.until(self.history.dates[row], self.fitting.window)
        model, (vol, growth) = copy.copy(self.today), vols_and_growths(past)
        model.vol, model.vol_levels = torch.from_numpy(vol[self._order]), torch.from_numpy(self.levels[row])
        if isinstance(fitting.drift, str):
            model.drift = torch.from_numpy(growth[self._order]) - model.dividend * model.drift_follows_yield
            model.drift = torch.where(torch.tensor(list(map(bool, model.tenors))), self.today.drift, model.drift)
        if len(vol) > 1 and is_correlated:
            model.correlation = torch.from_numpy(correlations(past, fitting.shrinkage)[self._order][:, self._order])
        changes = None
        if self.series is not None and isinstance(fitting.law, Historical):
            rows = np.searchsorted(self.history.days, past.in_common().days)
            changes = np.diff(np.log(self.series.vols[rows]), axis=0)
        model = with_fitted_law(model, fitting.law, past, changes)
        model.vol_decay = self.decay
        return model

    def own_vol_scales(self, row: int) -> Doubles:
        """What a position's own vol is multiplied by: it keeps its ratio to its symbol's implied vol."""
        today = self.today.vol_levels.numpy()
        return np.where(today * self.levels[row] > 0, self.levels[row] / today.clip(min=1e-300), 1.0)

    def book(self, portfolio: Portfolio, row: int) -> Portfolio:
        scales, positions = self.own_vol_scales(row).tolist(), list(portfolio)
        for at, position in enumerate(positions if self.series is not None else ()):
            if (item := position.instrument).implied_vol is not None:
                vol = item.implied_vol * scales[self.today.index(item.symbols[0])]
                positions[at] = replace(position, instrument=with_terms(item, {"implied_vol": vol}))
        return Portfolio(positions, asof=portfolio.asof, warnings=portfolio.warnings)

    def realised(self, row: int, step: int, horizon: float) -> "Realised":
        # A share earns its yield besides its price's move, so that comes out of a return that has dividends in it.
        returns = self._logs[row + step] - self._logs[row] - self.today.dividend.numpy() * horizon * self._has_dividends
        first, last = self.levels[[row, row + step]]
        return Realised(returns, np.log(np.where(first > 0, last / first.clip(min=1e-300), 1.0)), horizon)


@dataclass(frozen=True, eq=False)
class Realised:
    """The law under which these changes of the log prices and the log vols [assets] are certain."""

    returns: Doubles
    vol_changes: Doubles
    horizon: float

    def vol_of_vol(self, model: Model) -> Tensor:
        """Enough for the grid's tables to reach them."""
        return model.vol_of_vol.maximum(torch.from_numpy(np.abs(self.vol_changes)) / (4 * math.sqrt(self.horizon)))

    def sampler(self, model: Model, horizon: float, device: torch.device) -> Callable[[int, Noise], Tensor]:
        rows = torch.from_numpy(np.concatenate([self.returns, self.vol_changes[list(model.vol_columns)]])).to(device)
        return lambda count, noise: rows[:, None].repeat(1, count)

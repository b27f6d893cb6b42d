"""A currency's curve at a later time, as a function of the points that are among the model's assets."""

import numpy as np
from torch import Tensor

from torchrisk.market.schedules import Doubles
from torchrisk.models import Model
from torchrisk.models.currencies import curve_assets, hull_white_of
from torchrisk.models.hull_white import HullWhite
from torchrisk.pricing.rate_options import durations

_PARALLEL = HullWhite(mean_reversion=0, vol=0)
_SMOOTH_KNOTS = (2.0, 5.0, 10.0, 20.0, 30.0, 50.0)


class MovedCurve:
    """The log of what 1 at some time is worth `now` is its `logs`, plus its `loadings` times the points' moves.

    A move is a point's log less its centre: its forward, or its value in `factors` [factors]. Between several points
    moves are straight. One point moves the rest as Hull and White's short rate does.
    """

    def __init__(self, model: Model, currency: str, now: float, factors: Tensor | None = None) -> None:
        self.now, self.rates = now, hull_white_of(model, currency) or _PARALLEL
        self.assets, years = curve_assets(model, currency)
        self._years, self._interest = np.array(years), model.curve_of(currency).interest
        self.knots = now + np.array([0.0, *(years if len(years) > 1 else _SMOOTH_KNOTS)])
        """Between these times, loadings are smooth."""
        forwards = self._interest(self._years) + self._interest(now) - self._interest(now + self._years)
        forwards = np.log(model.spot.numpy()[self.assets]) + forwards
        self.centres = forwards if factors is None else np.log(factors.numpy()[self.assets])
        self._moves = self.centres - forwards
        deviations = model.vol.numpy()[self.assets] * (now if model.clock is None else model.clock(now)) ** 0.5
        self._covariance = model.correlation.numpy()[self.assets][:, self.assets] * np.outer(deviations, deviations)
        self.deviation = float((deviations / self.rates.duration(self._years)).max(initial=0))
        """About that of the short rate by now."""

    def loadings(self, times: Doubles) -> Doubles:
        """[times, points]"""
        if len(self._years) < 2:
            return durations(self.rates, times, self.now)[:, None] / self.rates.duration(self._years)
        left, knots = durations(_PARALLEL, times, self.now), np.append(0.0, self._years)
        loadings = np.stack([np.interp(left, knots, row) for row in np.eye(len(knots))[1:]], axis=1)
        loadings[:, 0] += left.clip(max=0) / knots[1]
        loadings[:, -1] += (left / knots[-1] - 1).clip(min=0)
        return loadings

    def logs(self, times: Doubles) -> Doubles:
        """With the convexity that makes each bond's mean its forward, as it is for the points."""
        logs = self._interest(self.now) - self._interest(times)
        if not self._covariance.any() and not self._moves.any():
            return logs
        loadings = self.loadings(times)
        convexity = loadings @ self._covariance.diagonal() - ((loadings @ self._covariance) * loadings).sum(axis=1)
        return logs + convexity / 2 + loadings @ self._moves

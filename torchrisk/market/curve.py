"""A curve of zero rates."""

import datetime
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchrisk.errors import InputError, number
from torchrisk.times import years


class ZeroCurve:
    """Continuously compounded zero `rates` by maturity in years.

    Forward rates are constant between maturities, and the last one goes on for ever.

    >>> ZeroCurve({1: 0.03, 2: 0.04}).interest([0.5, 1.5, 3]).round(4).tolist()
    [0.015, 0.055, 0.13]
    """

    asof: datetime.date | None = None
    """The date of its quotes, if it has one."""
    warnings: tuple[str, ...] = ()

    def __init__(self, rates: Mapping[float, float]) -> None:
        if not isinstance(rates, Mapping) or not rates:
            raise InputError(f"a curve needs a mapping from maturities to rates, such as {{1: 0.04}}, not {rates!r}")
        points = [
            (number("a maturity", years("a maturity", time), positive=True), number(f"the rate at {time}", rate))
            for time, rate in rates.items()
        ]
        self.rates = dict(sorted(points))
        if len(self.rates) < len(points):
            raise InputError("the curve has two rates for one maturity. Keep one")
        self._times = np.array([0.0, *self.rates])
        self._interest = self._times * [0.0, *self.rates.values()]

    def __repr__(self) -> str:
        return f"ZeroCurve({self.rates})"

    @property
    def short_rate(self) -> float:
        return next(iter(self.rates.values()))

    @property
    def pillars(self) -> dict[str, "ZeroCurve"]:
        """For each maturity, by the name of its Greek, the curve of a change of 1 in its rate alone."""
        return {f"rho_{own:.6g}y": ZeroCurve({time: float(time == own) for time in self.rates}) for own in self.rates}

    def shifted(self, change: float) -> "ZeroCurve":
        return ZeroCurve({time: rate + change for time, rate in self.rates.items()}) if change else self

    def interest(self, time: ArrayLike) -> NDArray[np.float64]:
        """The log of what 1 grows to from today."""
        last = (self._interest[-1] - self._interest[-2]) / (self._times[-1] - self._times[-2])
        at = np.asarray(time, dtype=float)
        return np.interp(at, self._times, self._interest) + last * (at - self._times[-1]).clip(min=0)

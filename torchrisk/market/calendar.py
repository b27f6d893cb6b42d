"""An exchange's trading days, and the clock that they make."""

import datetime
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrisk.errors import InputError, suggest
from torchrisk.times import TRADING_DAYS, year_fraction

DEFAULT_CALENDAR = "NYSE"


@functools.cache
def _holidays(calendar: str) -> Any:
    import holidays

    names = holidays.list_supported_financial()
    if str(calendar).upper() not in names:
        raise InputError(f"unknown calendar {calendar!r}. {suggest(calendar, ['NYSE', 'LSE', 'XETR', *names])}")
    return holidays.financial_holidays(str(calendar).upper())


@functools.lru_cache(1024)
def trading_dates(calendar: str, asof: datetime.date, count: int) -> tuple[datetime.date, ...]:
    """The first `count` trading days after `asof`.

    >>> [str(date) for date in trading_dates("NYSE", datetime.date(2025, 12, 31), 2)]
    ['2026-01-02', '2026-01-05']
    """
    if count > 100 * TRADING_DAYS:
        raise InputError(f"{count:,} trading days are more than a hundred years. Give fewer")
    dates = [asof]
    for _ in range(count):
        dates.append(_holidays(calendar).get_nth_working_day(dates[-1], 1))
    return tuple(dates[1:])


@dataclass(frozen=True)
class TradingClock:
    """Contracts age by the date, ACT/365, but prices move by trading days: 1/252 of a year from close to close."""

    closes: tuple[float, ...]
    """Years from today to each trading day's close."""

    @classmethod
    def over(cls, calendar: str, asof: datetime.date, days: int) -> "TradingClock":
        return cls(tuple(year_fraction(asof, date) for date in trading_dates(calendar, asof, days)))

    def __call__(self, time: float) -> float:
        """The trading years that have passed by `time`, which is no later than the last close."""
        return float(np.interp(time, [0.0, *self.closes], range(len(self.closes) + 1))) / TRADING_DAYS

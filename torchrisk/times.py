"""Time is measured in years from today. These are its spellings and conventions."""

import datetime
import re
from typing import Any

from torchrisk.errors import InputError, number

TRADING_DAYS = 252
CALENDAR_DAYS = 365

INSTANT = 1e-9
"""Times closer than this, 0.03 seconds, are the same time: 3/10 of a year equals 0.1 * 3."""


class TradingDays(float):
    """Years that were given as a whole number of trading days. Where there are dates, they stand for one."""

    __slots__ = ()

    @property
    def count(self) -> int:
        return round(self * TRADING_DAYS)


def years(name: str, value: Any) -> float:
    """Years from a number, or from trading days written like "10d".

    >>> years("horizon", "63d")
    0.25
    """
    if isinstance(value, TradingDays):
        return value
    if not isinstance(value, str):
        return number(name, value, least=0)
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(d?)\s*", value, re.IGNORECASE)
    if match is None:
        raise InputError(f"{name} must be years, such as 0.04, or trading days, such as 10d, not {value!r}")
    if not match[2]:
        return float(match[1])
    return (TradingDays if float(match[1]).is_integer() else float)(float(match[1]) / TRADING_DAYS)


def as_date(name: str, value: Any) -> datetime.date:
    """A date from a date, a datetime or ISO text."""
    if isinstance(value, datetime.datetime):
        return value.date()
    try:
        return value if isinstance(value, datetime.date) else datetime.date.fromisoformat(str(value))
    except ValueError:
        raise InputError(f"{name} must be a date such as 2024-12-31, not {value!r}") from None


def year_fraction(start: datetime.date, end: datetime.date) -> float:
    """ACT/365."""
    return (end - start).days / CALENDAR_DAYS


def date_at(asof: datetime.date | None, time: float) -> datetime.date | None:
    """The date that is `time` years after `asof`, if that is a whole number of days."""
    days = round(time * CALENDAR_DAYS) if abs(time) < 1000 else 0
    return asof + datetime.timedelta(days) if asof and abs(days / CALENDAR_DAYS - time) <= INSTANT else None


def even_dates(expiry: float, count: int) -> tuple[float, ...]:
    """`count` evenly spaced times after today, the last exactly at `expiry`."""
    return (*(expiry * date / count for date in range(1, count)), expiry)

"""The periods of a leg: its calendar, stub and day count."""

import datetime
import functools
import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError, one_of, suggest
from torchrisk.times import CALENDAR_DAYS

Doubles = NDArray[np.float64]
When = float | datetime.date
"""Years from today, or a date."""

ACT_360, ACT_365, ICMA, ISDA, BOND_BASIS, EUROBOND = (
    "ACT/360",
    "ACT/365",
    "ACT/ACT",
    "ACT/ACT ISDA",
    "30/360",
    "30E/360",
)
NO_CALENDAR = "none"
_DAY_COUNTS = {
    **{"A360": ACT_360, "A365": ACT_365, "A365F": ACT_365, "A365FIXED": ACT_365, "AAISDA": ISDA},
    **dict.fromkeys(("AA", "AAICMA", "AAISMA", "AABOND"), ICMA),
    **dict.fromkeys(("30360", "30360BONDBASIS", "BONDBASIS", "30360ISDA"), BOND_BASIS),
    **dict.fromkeys(("30E360", "EUROBONDBASIS"), EUROBOND),
}
_YEARS_OF_365 = ("GBP", "JPY", "CAD", "AUD", "NZD", "HKD", "SGD", "ZAR", "INR", "NOK", "PLN", "KRW", "THB", "CNY")
_YEARS = range(1985, 2100)
_EPOCH = datetime.date(1970, 1, 1).toordinal()


class Periods(NamedTuple):
    """Times are years from today, ACT/365."""

    times: Doubles
    """The start, and then each period's end [periods + 1]."""
    accruals: Doubles
    """[periods]"""
    payments: Doubles
    """[periods]"""
    accrued: float = 0.0
    """Of the period that is running, up to today."""


def day_count_of(text: str) -> str:
    """
    >>> day_count_of("Actual/365 (Fixed)")
    'ACT/365'
    """
    plain = re.sub(r"ACT(UAL)?", "A", re.sub(r"[^A-Z\d]", "", str(text).upper()))
    return one_of("day_count", _DAY_COUNTS.get(plain, text), dict.fromkeys(_DAY_COUNTS.values()))


def money_market(currency: str) -> str:
    """The day count of its overnight rate."""
    return ACT_365 if currency in _YEARS_OF_365 else ACT_360


@functools.cache
def business_days(calendar: str) -> np.busdaycalendar:
    """Those of a currency, of an exchange, or with "none" all days. A currency with no known holidays has weekends."""
    import holidays

    if (name := calendar.upper()) == NO_CALENDAR.upper():
        return np.busdaycalendar("1111111")
    exchanges, country = holidays.list_supported_financial(), name[:2]
    days: Any = ()
    if name in ("EUR", "TARGET", *exchanges):
        days = holidays.financial_holidays(name if name in exchanges else "ECB", years=_YEARS)
    elif name == "USD":
        # The bond market closes on Good Friday, and not on the Friday before New Year's Day or Veterans Day.
        federal = holidays.country_holidays("US", years=_YEARS)
        closed = holidays.financial_holidays("NYSE", years=_YEARS).get_named("Good Friday")
        days = [*closed, *(day for day in federal if (day.month, day.day) not in ((12, 31), (11, 10)))]
    elif len(name) != 3:
        raise InputError(f"unknown calendar {calendar!r}. {suggest(calendar, ['USD', 'EUR', NO_CALENDAR, *exchanges])}")
    elif country in holidays.list_supported_countries():
        more: Any = {"GB": {"subdiv": "ENG"}, "CH": {"subdiv": "ZH"}, "JP": {"categories": ("public", "bank")}}
        days = holidays.country_holidays(country, years=_YEARS, **more.get(country, {}))
    return np.busdaycalendar(holidays=sorted(days))


def periods(
    start: When,
    end: When,
    frequency: float,
    asof: datetime.date | None,
    *,
    day_count: str,
    calendar: str,
    stub: str = "front",
    is_bond: bool = False,
) -> Periods:
    """With a short `stub` at the "front" or the "back". Times in years have no calendar, and exact periods.

    Dates move to business days, modified following. A bond's accrue as they are, and keep to the month's end.
    """
    if not isinstance(start, datetime.date) and not isinstance(end, datetime.date):
        steps = np.arange(max(math.ceil((end - start) * frequency - 1e-6), 1)) / frequency
        times = np.append(start, end - steps[::-1]) if stub == "front" else np.append(start + steps, end)
        return Periods(times, np.diff(times), times[1:], -times[times <= 0].max(initial=min(start, 0)))
    if asof is None:
        raise InputError("it has dates, but nothing says what today's is. Give asof")
    today = asof.toordinal() - _EPOCH
    first, last = (
        own.toordinal() - _EPOCH if isinstance(own, datetime.date) else today + round(own * CALENDAR_DAYS)
        for own in (start, end)
    )
    if last <= first:
        raise InputError("its end is not after its start. Correct one")
    # The regular dates reach past the stub, whose share of a whole period is then known.
    months, count = round(12 / frequency), math.ceil((last - first) / 365 * frequency) + 2
    moves = months * (np.arange(-count, 1) if stub == "front" else np.arange(count + 1))
    regular = months_on(last if stub == "front" else first, moves, keeps_end=is_bond)
    regular = regular[np.searchsorted(regular, first, "right") - 1 : np.searchsorted(regular, last) + 1]
    days = regular.clip(first, last)
    roll: Any = "following" if is_bond else "modifiedfollowing"
    paid = np.busday_offset(days.view("M8[D]"), 0, roll, busdaycal=business_days(calendar)).view(np.int64)
    lengths = frequency * np.diff(regular)
    shares = np.diff(days) / lengths
    days = days if is_bond else paid
    accruals = shares if day_count == ICMA else year_fractions(days[:-1], days[1:], day_count)
    accrued = 0.0
    if is_bond and 0 <= (at := int(np.searchsorted(days, today, "right")) - 1) < len(accruals):
        own = year_fractions(days[at : at + 1], np.array([today]), day_count)[0]
        accrued = float((today - days[at]) / lengths[at] if day_count == ICMA else own)
    return Periods((days - today) / CALENDAR_DAYS, accruals, (paid[1:] - today) / CALENDAR_DAYS, accrued)


def months_on(day: int, months: NDArray[np.int64], *, keeps_end: bool = False) -> NDArray[np.int64]:
    """Days since 1970, so many `months` from one. A short month ends them early."""
    date = datetime.date.fromordinal(day + _EPOCH)
    month = months + (12 * (date.year - 1970) + date.month - 1)
    firsts, nexts = (own.view("M8[M]").astype("M8[D]").view(np.int64) for own in (month, month + 1))
    is_end = keeps_end and (date + datetime.timedelta(1)).day == 1
    return np.minimum(firsts + (31 if is_end else date.day) - 1, nexts - 1)


def date_after(date: datetime.date, years: float) -> datetime.date:
    """By whole months if the years are so many, and else by days."""
    if abs(12 * years - round(12 * years)) > 1e-3:
        return date + datetime.timedelta(max(round(years * CALENDAR_DAYS), 1))
    day = months_on(date.toordinal() - _EPOCH, np.array([round(12 * years)]))[0]
    return datetime.date.fromordinal(int(day) + _EPOCH)


def year_fractions(starts: NDArray[np.int64], ends: NDArray[np.int64], day_count: str) -> Doubles:
    """Between days since 1970."""
    if day_count in (ACT_360, ACT_365, ICMA):
        return (ends - starts) / (360 if day_count == ACT_360 else 365)
    days = np.stack([starts, ends])
    wholes = days.view("M8[D]").astype("M8[Y]" if day_count == ISDA else "M8[M]")
    firsts, nexts = (own.astype("M8[D]").view(np.int64) for own in (wholes, wholes + 1))
    if day_count == ISDA:
        return np.diff(wholes.view(np.int64) + (days - firsts) / (nexts - firsts), axis=0)[0]
    first, last = days - firsts + 1
    last = np.where((first >= 30) | (day_count == EUROBOND), last.clip(max=30), last)
    return (30 * np.diff(wholes.view(np.int64), axis=0)[0] + last - first.clip(max=30)) / 360

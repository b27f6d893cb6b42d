"""One calendar: where a book has dates, a horizon in trading days ends on one."""

import copy
import datetime
import math
from dataclasses import replace
from typing import NamedTuple

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Portfolio, Position
from torchrisk.market.calendar import TradingClock, trading_dates
from torchrisk.models import Model
from torchrisk.times import INSTANT, TRADING_DAYS, TradingDays, date_at, year_fraction, years

_MATERIAL = 0.1


class Horizon(NamedTuple):
    years: float
    date: datetime.date | None
    """On which it ends, if that is known."""
    days: int | None
    """Trading days, if it was given in them."""
    clock: TradingClock | None = None

    def __str__(self) -> str:
        days = self.days or self.years * TRADING_DAYS
        is_whole = abs(days - round(days)) < 1e-9 and (self.days is not None or days < TRADING_DAYS)
        length = (
            f"{days:g} trading day{'s' * (days > 1.5)}" if is_whole else f"{self.years:g} year{'s' * (self.years != 1)}"
        )
        return f"{length}, to {self.date}" if self.date else length


def checked_horizon(horizon: float | str) -> float:
    if (time := years("horizon", horizon)) <= INSTANT:
        raise InputError("horizon must be above zero, such as 10d or 0.04")
    return time


def horizon_warnings(horizon: object) -> list[str]:
    """A bare whole number is often meant as days."""
    text = str(horizon).strip()
    length = f"{text} year{'s' * (text != '1')}"
    return [f"horizon={text} is {length}. For trading days write {text}d, and for years {text}.0."] * text.isdecimal()


def horizon_of(time: float, model: Model, portfolio: Portfolio, calendar: str | None) -> Horizon:
    """With no dated contract or dividend, a date would change nothing, so trading days stay 1/252 of a year each."""
    asof = portfolio.asof or model.asof
    if not isinstance(time, TradingDays) or asof is None or calendar is None:
        return Horizon(float(time), date_at(asof, time), time.count if isinstance(time, TradingDays) else None)
    end = trading_dates(calendar, asof, time.count)[-1]
    held = {symbol for position in portfolio if position.quantity for symbol in position.instrument.symbols}
    if portfolio.asof is None and not any(model.schedules[model.index(symbol)] for symbol in held):
        return Horizon(float(time), end, time.count)
    return Horizon(year_fraction(asof, end), end, time.count, TradingClock.over(calendar, asof, time.count))


def on_the_calendar(model: Model, portfolio: Portfolio, calendar: str) -> Portfolio:
    """The book with each term that is in trading days moved to its date."""
    asof = portfolio.asof or model.asof
    assert asof is not None

    def dated(position: Position) -> Position:
        terms = vars(position.instrument).items()
        if not (days := {name: term.count for name, term in terms if isinstance(term, TradingDays) and term}):
            return position
        item = copy.copy(position.instrument)
        for name, count in days.items():
            item._set(name, year_fraction(asof, trading_dates(calendar, asof, count)[-1]))
        return replace(position, instrument=item)

    return Portfolio(map(dated, portfolio), asof=portfolio.asof, warnings=portfolio.warnings)


def at_trading_variance(model: Model, portfolio: Portfolio, horizon: float) -> Portfolio:
    """An option that ends by the horizon, and has no quote, is priced on the variance that its scenarios have.

    Otherwise one vol would give it three days of premium from Friday to Monday, against one day of risk.
    """
    assert model.clock is not None
    positions, changed = list(portfolio), []
    for index, position in enumerate(positions):
        item = position.instrument
        if vars(item).get("implied_vol", 0) is None and item.legs == 1 and INSTANT < item.expiry <= horizon + INSTANT:
            asset, ratio = model.index(item.symbols[0]), model.clock(item.expiry) / item.expiry
            if model.dynamics[asset] is None and model.vol[asset] > 0:
                item = copy.copy(item)
                item._set("implied_vol", float(model.vol[asset]) * math.sqrt(ratio))
                positions[index] = replace(position, instrument=item)
                changed += [portfolio.describe(index)] * (abs(math.sqrt(ratio) - 1) > _MATERIAL)
    note = (
        "Options that expire by the horizon and have no price or implied vol are priced on the variance of their "
        f"trading days, 1/252 of a year each, and not ACT/365: {listing(changed)}."
    )
    return Portfolio(positions, asof=portfolio.asof, warnings=[*portfolio.warnings, *[note] * bool(changed)])

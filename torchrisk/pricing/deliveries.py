"""Options that turn into shares before the horizon.

Whether one did follows from its underlying's price on a few dates. Those prices are the only state, and all the
options on that underlying share them.
"""

import math
from typing import NamedTuple

from torchrisk.instruments import Instrument, Portfolio
from torchrisk.models import Model
from torchrisk.models.currencies import seen_by
from torchrisk.pricing.batches import Fixing, StateColumns
from torchrisk.times import INSTANT, date_at


class Delivery(NamedTuple):
    """If the factor `column` is between `low` and `high`, one option is so many `shares` and `cash` at the horizon."""

    column: int
    low: float
    high: float
    shares: float
    cash: float


def fixings(model: Model, portfolio: Portfolio, horizon: float) -> tuple[list[Fixing], dict[Fixing, list[int]]]:
    """The past prices that a scenario needs, after the model's factors, and the column for each date of delivery."""
    needed = {
        Fixing(model.index(position.instrument.symbols[0]), date.time)
        for position in portfolio
        for date in position.instrument.delivery_dates(model, horizon)
        if date.time > INSTANT
    }
    kept: list[Fixing] = []
    columns, first = {}, len(model.factors)
    for fixing in sorted(needed):
        is_past = fixing.time < horizon - INSTANT
        if is_past and not (kept and kept[-1].asset == fixing.asset and fixing.time - kept[-1].time <= INSTANT):
            kept.append(fixing)
        columns[fixing] = [first + len(kept) - 1 if is_past else fixing.asset]
    return kept, columns


def fixing_name(model: Model, portfolio: Portfolio, fixing: Fixing) -> str:
    when = date_at(portfolio.asof or model.asof, fixing.time) or round(fixing.time, 9)
    return f"{model.symbols[fixing.asset]}.at_{when}"


def deliveries(item: Instrument, model: Model, time: float, states: StateColumns) -> list[Delivery]:
    """Its chances of exercise by `time`, in order. The shares earn their dividends, and the cash the rate."""
    found, model = [], seen_by(model, item)
    for date in item.delivery_dates(model, time) if time else ():
        asset, low, high = model.index(item.symbols[0]), date.low, date.high
        if date.time <= INSTANT:
            # Today's price is known, so any column will do for a test that is always met, or never.
            low, high = (-math.inf if low < model.spot[asset] < high else math.inf), math.inf
        shares = date.shares * math.exp(float(model.dividend[asset]) * (time - date.time))
        cash = date.cash * math.exp(model.interest(date.time, time))
        cash += date.shares * model.dividends_earned(asset, date.time, time)
        found.append(Delivery(states.get(Fixing(asset, date.time), [asset])[0], low, high, shares, cash))
    return found

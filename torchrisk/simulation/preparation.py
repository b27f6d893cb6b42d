"""What a book needs from its model before it can be valued: implied vols from prices, and exercise policies."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Instrument, Portfolio, Position
from torchrisk.instruments.american import JUST_BEFORE
from torchrisk.instruments.base import stated_terms
from torchrisk.instruments.european import CASH
from torchrisk.instruments.exercise import Policy
from torchrisk.models import Model
from torchrisk.models.currencies import seen_by, seen_in, with_drifts
from torchrisk.models.stepping import with_terms
from torchrisk.pricing.batches import by_currency
from torchrisk.pricing.exercise import with_regressed_policy
from torchrisk.pricing.grid import Grid, GridOption
from torchrisk.pricing.implied_vols import implied_vols
from torchrisk.pricing.marks import at_quoted_vols
from torchrisk.pricing.seasoning import seasoned
from torchrisk.simulation.currencies import own_market, with_flows
from torchrisk.simulation.horizon import Horizon, at_trading_variance, horizon_of, on_the_calendar
from torchrisk.times import INSTANT

_HIGH_VOL = 3.0


def understood(
    model: Model, portfolio: Portfolio, time: float, calendar: str | None, threads: int
) -> tuple[Model, Portfolio, Horizon]:
    """The model of the book's own symbols, the book in its units and on its calendar, and the horizon."""
    model, portfolio = own_market(model, portfolio)
    period = horizon_of(time, model, portfolio, calendar)
    model.clock = period.clock
    model, portfolio = with_drifts(model, period.years), with_flows(model, portfolio)
    if model.clock is None or calendar is None:
        return model, at_quoted_vols(model, with_implied_vols(model, seasoned(model, portfolio), threads)), period
    portfolio = with_implied_vols(model, seasoned(model, on_the_calendar(model, portfolio, calendar)), threads)
    return model, at_trading_variance(model, at_quoted_vols(model, portfolio), period.years), period


def with_implied_vols(model: Model, portfolio: Portfolio, threads: int = 1) -> Portfolio:
    """The book with each price turned into the vol that gives it. Its warnings tell of those that gave none."""
    positions = list(portfolio)
    several = [at for at, own in enumerate(positions) if own.instrument.implied_vol and "|" in own.instrument.symbol]
    for index in several:
        positions[index] = replace(
            positions[index], instrument=with_terms(positions[index].instrument, {"implied_vol": None})
        )
    quoted = [
        (index, item.instrument, item.price)
        for index, item in enumerate(positions)
        if item.price is not None and item.instrument.implied_vol is None and len(item.instrument.dates())
    ]
    usable = {
        index: (model.index(item.symbols[0]), terms, price)
        for index, item, price in quoted
        if (terms := with_least_policy(item, model).grid_terms(model)) is not None
    }
    vols: dict[int, float | None] = {}
    for currency, own in by_currency(portfolio, usable).items():
        vols |= zip(own, implied_vols(seen_in(model, currency), [usable[at] for at in own], threads), strict=True)
    for index, item, _ in quoted:
        terms_with_vol: dict[str, Any] = {"implied_vol": vols.get(index)}
        positions[index] = replace(
            positions[index], instrument=with_terms(item, terms_with_vol) if vols.get(index) else item, price=None
        )
    reasons = {
        "One implied vol cannot price a contract on several symbols, which takes theirs, in: {}.": several,
        "No vol gives the price at today's spot, so the market's vol is used, in: {}.": [
            index for index, vol in vols.items() if vol is None
        ],
        "A price gives a vol only for a plain option on a GBM asset, and was not used in: {}.": [
            index for index, _, _ in quoted if index not in usable
        ],
        "The implied vol is above 300% in: {}. Write 25% as 0.25, and a price for one share.": [
            index for index, item in enumerate(positions) if (item.instrument.implied_vol or 0) > _HIGH_VOL
        ],
    }
    warnings = [text.format(listing(map(portfolio.describe, rows), 50)) for text, rows in reasons.items() if rows]
    return _changed(portfolio, positions, warnings)


def prepared(
    model: Model, portfolio: Portfolio, horizon: float = 0.0, pricing: str = "auto", *, is_bounded: bool = True
) -> Portfolio:
    """The book with each contract `prepared` for the model, and with a policy if it may be exercised.

    An option that the grid values gets only the exercise boundaries that scenarios need, up to the `horizon`.
    """
    positions, fitted, on_grid = list(portfolio), dict[Hashable, Any](), list[int]()
    is_lognormal = model.is_lognormal
    for index, position in enumerate(positions):
        item: Any = position.instrument
        try:
            if item.implied_vol is not None and not is_lognormal and any(model.dynamics_of(item.symbols)):
                raise InputError("a Heston, Merton or local vol asset sets its own implied vols. Leave implied_vol out")
            if (
                item.has_exercise_boundary
                and pricing == "auto"
                and (ready := item.with_least_policy(model)).grid_terms(model)
            ):
                on_grid += [index] * (not ready.has_closed_form(model, 0.0))
            else:
                own, known = seen_by(model, item), fitted.setdefault(item.paid_in, {})
                ready = _with_policy(item.prepared(own, known), own, horizon, known, is_bounded)
        except InputError as error:
            raise InputError(f"{portfolio.describe(index)}: {error}") from None
        if ready is not item:
            positions[index] = replace(position, instrument=ready)
    _add_boundaries(model, positions, on_grid, horizon)
    return _changed(portfolio, positions, [])


def with_least_policy(item: Any, model: Model) -> Instrument:
    return item.with_least_policy(model) if item.has_exercise_boundary else item


def _with_policy(item: Any, model: Model, horizon: float, fitted: dict[Hashable, Any], is_bounded: bool) -> Instrument:
    """Equal contracts are fitted once, so they cancel exactly."""
    if item.has_exercise_boundary and item.policy is None:
        dates, is_bounded = item.exercise_dates(model, float(model.vol[model.index(item.symbols[0])])), False
    elif not item.has_exercise_boundary and item.is_stepped and item.traits().is_exercisable and len(item.dates()) > 1:
        dates = item.dates()
    else:
        return item
    key: Any = (type(item), repr(stated_terms(item)))
    if key not in fitted:
        fitted[key] = with_regressed_policy(item, model, dates, is_bounded=is_bounded, horizon=horizon)
    return fitted[key]


def _add_boundaries(model: Model, positions: list[Position], members: list[int], horizon: float) -> None:
    """Give those `members` that may be exercised by the horizon a policy for that time, from the grid."""
    wanted, options = [], []
    for member in members if horizon else ():
        item: Any = positions[member].instrument
        asset, terms = model.index(item.symbols[0]), item.grid_terms(model)
        vol = model.pricing_vol(asset, item.implied_vol)
        if terms is None or not item.may_gain_early(model):
            continue
        if item.settlement == CASH:
            terms = terms._replace(is_american=False, exercise_dates=item.exercise_dates(model, vol)[:-1])
            dates = [(date, date) for date in terms.exercise_dates if date <= horizon + INSTANT]
        else:
            dates = [(time, time - JUST_BEFORE * bool(paid)) for time, paid in item.last_chances(model, horizon)]
        if dates:
            wanted.append((member, item, dates))
            options.append(GridOption(asset, vol, terms, item.paid_in))
    for (member, item, dates), events in zip(wanted, Grid(model, options).regions() if options else (), strict=True):
        times, own = np.array(dates).T
        prices = torch.from_numpy(events[np.searchsorted(events[:, 0], times - INSTANT), 1:])
        policy = Policy.of_prices(own.tolist(), prices, item.expiry, item.strike, item.sign)
        positions[member] = replace(positions[member], instrument=item.with_policy(policy))


def _changed(portfolio: Portfolio, positions: list[Position], warnings: list[str]) -> Portfolio:
    if not warnings and all(new is old for new, old in zip(positions, portfolio, strict=True)):
        return portfolio
    return Portfolio(positions, asof=portfolio.asof, warnings=[*portfolio.warnings, *warnings])

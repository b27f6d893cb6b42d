"""What a book needs from its model before it can be valued: implied vols from prices, and exercise policies."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Instrument, Portfolio, Position
from torchrisk.instruments.american import JUST_BEFORE, EarlyExercise
from torchrisk.instruments.european import CASH
from torchrisk.instruments.exercise import Policy
from torchrisk.models import Model
from torchrisk.pricing.grid import Grid, GridOption
from torchrisk.pricing.implied_vols import implied_vols
from torchrisk.simulation.horizon import Horizon, at_trading_variance, horizon_of, on_the_calendar
from torchrisk.simulation.stated_units import in_market_units
from torchrisk.times import INSTANT

_HIGH_VOL = 3.0


def understood(
    model: Model, portfolio: Portfolio, time: float, calendar: str | None, threads: int
) -> tuple[Model, Portfolio, Horizon]:
    """The model of the book's own symbols, the book in its units and on its calendar, and the horizon."""
    portfolio.require_symbols(model.symbols, "the model")
    model = model.subset(portfolio.symbols or model.symbols[:1])
    period, portfolio = horizon_of(time, model, portfolio, calendar), in_market_units(model, portfolio)
    model.clock = period.clock
    if model.clock is None or calendar is None:
        return model, with_implied_vols(model, portfolio, threads), period
    portfolio = with_implied_vols(model, on_the_calendar(model, portfolio, calendar), threads)
    return model, at_trading_variance(model, portfolio, period.years), period


def with_implied_vols(model: Model, portfolio: Portfolio, threads: int = 1) -> Portfolio:
    """The book with each price turned into the vol that gives it. Its warnings tell of those that gave none."""
    positions = list(portfolio)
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
    vols = dict(zip(usable, implied_vols(model, list(usable.values()), threads), strict=True)) if usable else {}
    for index, item, _ in quoted:
        terms_with_vol: dict[str, Any] = {"implied_vol": vols.get(index)}
        positions[index] = replace(
            positions[index], instrument=replace(item, **terms_with_vol) if vols.get(index) else item, price=None
        )
    reasons = {
        "No vol gives the price at today's spot, so the model's vol is used, in: {}.": [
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


def prepared(model: Model, portfolio: Portfolio, horizon: float = 0.0, pricing: str = "auto") -> Portfolio:
    """The book with each contract `prepared` for the model.

    An option that the grid values gets only the exercise boundaries that scenarios need, up to the `horizon`.
    """
    positions, fitted, on_grid, as_european = list(portfolio), dict[Hashable, Any](), [], []
    for index, position in enumerate(positions):
        item = position.instrument
        try:
            dynamics = model.dynamics_of(item.symbols) if not model.is_lognormal else ()
            if item.implied_vol is not None and any(dynamics):
                raise InputError("a Heston or Merton asset sets its own implied vols. Leave implied_vol out")
            if not isinstance(item, EarlyExercise):
                ready = item.prepared(model, fitted)
            elif pricing == "auto" and (ready := with_least_policy(item, model)).grid_terms(model) is not None:
                on_grid += [index] * (not ready.has_closed_form(model, 0.0))
            elif position.is_style_assumed and _is_heston(item, model) and item.may_gain_early(model):
                ready = item.as_european()
                as_european.append(portfolio.describe(index))
            else:
                ready = item.prepared(model, fitted)
        except InputError as error:
            raise InputError(f"{portfolio.describe(index)}: {error}") from None
        if ready is not item:
            positions[index] = replace(position, instrument=ready)
    _add_boundaries(model, positions, on_grid, horizon)
    note = f"Early exercise is not priced on a Heston asset, so these are taken as European: {listing(as_european)}."
    return _changed(portfolio, positions, [note] * bool(as_european))


def with_least_policy(item: Instrument, model: Model) -> Instrument:
    """Only whether it is ever exercised early is decided, which takes no fit."""
    if not isinstance(item, EarlyExercise):
        return item
    return item.with_policy(None if item.may_gain_early(model) else Policy.at_expiry(item.expiry))


def _is_heston(item: Instrument, model: Model) -> bool:
    return model.index(item.symbols[0]) in model.variance_columns


def _add_boundaries(model: Model, positions: list[Position], members: list[int], horizon: float) -> None:
    """Give those `members` that may be exercised by the horizon a policy for that time, from the grid."""
    wanted, options = [], []
    for member in members if horizon else ():
        item = positions[member].instrument
        assert isinstance(item, EarlyExercise)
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
            options.append(GridOption(asset, vol, terms))
    for (member, item, dates), events in zip(wanted, Grid(model, options).regions() if options else (), strict=True):
        times, own = np.array(dates).T
        prices = torch.from_numpy(events[np.searchsorted(events[:, 0], times - INSTANT), 1:])
        policy = Policy.of_prices(own.tolist(), prices, item.expiry, item.strike, item.sign)
        positions[member] = replace(positions[member], instrument=item.with_policy(policy))


def _changed(portfolio: Portfolio, positions: list[Position], warnings: list[str]) -> Portfolio:
    if not warnings and all(new is old for new, old in zip(positions, portfolio, strict=True)):
        return portfolio
    return Portfolio(positions, asof=portfolio.asof, warnings=[*portfolio.warnings, *warnings])

"""Today's book in the markets of the past: days replayed as stresses, and a period for stressed VaR."""

import bisect
import copy
import datetime
import re
from collections.abc import Iterable

import numpy as np

from torchrisk.errors import InputError, listing
from torchrisk.market.currencies import pair_of
from torchrisk.models import Desk, Historical, Model
from torchrisk.models.vol_days import BEND, SLOPE
from torchrisk.simulation import Stress
from torchrisk.tables.calibration import vol_series, with_fitted_law
from torchrisk.tables.history import FEW_RETURNS, PriceHistory, carried_forward
from torchrisk.tables.prices import Prices
from torchrisk.tables.vol_history import STALE_DAYS, ImpliedVols
from torchrisk.times import as_date

Period = str | int | datetime.date
"""A date, a year, a month such as "2020-03", or two of those joined by "..", which are both in it."""


def stressed_model(model: Model, prices: Prices, period: Period, implied_vols: ImpliedVols | None = None) -> Model:
    """Today's market, with scenarios made of the days of a `period` at their own size.

    Vols move as on those days if there are `implied_vols`, and otherwise by the rule if the model's law moves them.
    """
    whole = PriceHistory.of(prices, model.symbols)
    rows = _rows(whole, period)
    history = whole.rows(slice(rows.start - 1, rows.stop)).until(whole.dates[rows.stop - 1], None).in_common()
    changes = None if implied_vols is None else vol_series(implied_vols, history).changes()
    result = copy.copy(
        with_fitted_law(model, (Desk if model.law_moves_vols else Historical)(decay=1), history, changes)
    )
    count = len(history.returns)
    result.warnings = (
        f"The stressed scenarios are made of the {count} returns from {history.dates[1]} to {history.dates[-1]}, "
        f"less their mean. The intervals leave out the sample's own error"
        f"{', which is large' * (count < FEW_RETURNS)}.",
        *history.warnings(history.dates[-1]),
    )
    return result


def replayed(
    model: Model, prices: Prices, periods: Period | Iterable[Period], implied_vols: ImpliedVols | None = None
) -> list[Stress]:
    """A stress for each period: the prices' moves from the close before it to its last. Give them to `stress`.

    A symbol's vols rise by the points that take today's up in the same proportion as its `implied_vols` then. With
    none, they follow the rule's mean if the model's law moves them.
    """
    history = PriceHistory.of(prices, model.symbols)
    logs, stresses = np.log(carried_forward(history.adjusted)), []
    series = None if implied_vols is None else vol_series(implied_vols, history)
    today = np.array([model.pricing_vol(model.index(symbol), None) for symbol in history.symbols])
    for period in [periods] if isinstance(periods, str | int | datetime.date) else periods:
        rows = _rows(history, period)
        first, last = rows.start - 1, rows.stop - 1
        if lacking := [repr(name) for name, own in zip(history.symbols, logs[first], strict=True) if np.isnan(own)]:
            raise InputError(f"{prices.source} has no price of {listing(lacking)} before {period}. Choose a later date")
        changes = _by_rule(history, rows) * model.law_moves_vols
        if series is not None:
            is_known = (series.ages[[first, last]] <= STALE_DAYS).all(axis=0)
            changes = np.where(is_known, np.log(series.levels[last] / series.levels[first]), changes)
        moves = np.expm1(logs[last] - logs[first]), today * np.expm1(changes)
        price, vol = (dict(zip(history.symbols, own.round(8).tolist(), strict=True)) for own in moves)
        stresses.append(Stress(str(period), price=price, vol=vol))
    return stresses


def _by_rule(history: PriceHistory, rows: range) -> np.ndarray:
    """The change of the log vols, with the period's return counted in deviations of the month before it."""
    before = slice(max(rows.start - 22, 0), max(rows.start - 1, 1))
    variances = np.square(history.returns[before]).sum(axis=0) / history.periods[before].sum(axis=0).clip(min=1)
    scores = (history.returns[rows.start - 1 : rows.stop - 1].sum(axis=0) / np.sqrt(variances).clip(min=2e-3)).clip(
        -15, 15
    )
    return SLOPE * scores * [not pair_of(own) for own in history.symbols] + BEND * np.abs(scores)


def _rows(history: PriceHistory, period: Period) -> range:
    """Those that end a return in the period."""
    first, _, last = str(period).partition("..")
    start, stop = _ends(first.strip())[0], _ends((last or first).strip())[1]
    rows = range(max(bisect.bisect_left(history.dates, start), 1), bisect.bisect_right(history.dates, stop))
    if not rows or (history.dates[0] - start).days > STALE_DAYS or (stop - history.dates[-1]).days > STALE_DAYS:
        raise InputError(
            f"{history.prices.source} runs from {history.dates[0]} to {history.dates[-1]}, and has "
            f"{'only a part of' if rows else 'no return in'} {period}. Name trading days within it"
        )
    return rows


def _ends(text: str) -> tuple[datetime.date, datetime.date]:
    if not (match := re.fullmatch(r"([12]\d{3})(?:-(0?[1-9]|1[012]))?", text)):
        return (as_date("a period's date", text),) * 2
    year, month = int(match[1]), int(match[2] or 12)
    after = datetime.date(year + month // 12, month % 12 + 1, 1)
    return datetime.date(year, int(match[2] or 1), 1), after - datetime.timedelta(1)

"""`reconcile`: a book as it was understood, beside what its file says. Nothing is simulated."""

from dataclasses import dataclass
from typing import NamedTuple

from torchrisk.instruments import Portfolio, Position
from torchrisk.market.calendar import DEFAULT_CALENDAR
from torchrisk.models import Model
from torchrisk.pricing.valuers import PATHS, valuer
from torchrisk.simulation.book_warnings import book_warnings
from torchrisk.simulation.currencies import rate_warnings
from torchrisk.simulation.doubts import doubt_warnings, doubts
from torchrisk.simulation.engine import Engine, LocalEngine, threads_of
from torchrisk.simulation.horizon import Horizon, checked_horizon, horizon_warnings
from torchrisk.simulation.preparation import prepared, understood, with_least_policy
from torchrisk.simulation.valuation import value_today


class Reconciled(NamedTuple):
    """One position. Prices are for one unit."""

    position: Position
    value: float | None
    """None if it takes paths."""
    stated_price: float | None
    stated_value: float | None
    doubts: list[str]
    """What does not fit: any of "touched", "price", "value", "level" and "vol"."""


@dataclass(frozen=True)
class Reconciliation:
    model: Model
    portfolio: Portfolio
    """In the market's units, and with the vols that its prices imply."""
    period: Horizon
    rows: list[Reconciled]
    warnings: list[str]


def reconcile(
    model: Model,
    portfolio: Portfolio,
    horizon: float | str = "10d",
    *,
    calendar: str | None = DEFAULT_CALENDAR,
    engine: Engine | None = None,
) -> Reconciliation:
    """Each position's value by formula or grid, beside its row's own, and the warnings that a run would begin with."""
    time, engine = checked_horizon(horizon), engine or LocalEngine()
    model, book, period = understood(model, portfolio, time, calendar, threads_of(engine))
    exact = [at for at, own in enumerate(book) if valuer(with_least_policy(own.instrument, model), model, 0.0) != PATHS]
    values: list[float | None] = [None] * len(book)
    if exact:
        part = prepared(model, Portfolio(book.positions[at] for at in exact))
        for at, value in zip(exact, value_today(model, part, 0, engine).positions.tolist(), strict=True):
            values[at] = value
    found = list(doubts(model, book, values))
    rows = [
        Reconciled(position, value, *(position.stated[:2] if position.stated else (None, None)), [])
        for position, value in zip(book, values, strict=True)
    ]
    for at, kind, _ in found:
        rows[at].doubts.extend({kind} - {*rows[at].doubts})
    first = [*doubt_warnings(book, found), *horizon_warnings(horizon)]
    return Reconciliation(
        model,
        book,
        period,
        rows,
        [
            *first,
            *model.warnings,
            *book.warnings,
            *book_warnings(model, book),
            *rate_warnings(model, book, period.years),
        ],
    )

"""`backtest`: a book's VaR and ES on past dates, against the losses that followed.

Scaling a book's strikes up with a price, and its quantities down, changes no loss. So today's book at today's spots,
under a past date's vols and returns, is that date's book of the same moneyness, maturities and weights.
"""

import bisect
import copy
import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchrisk.errors import InputError, SimulationError, listing, whole_number
from torchrisk.estimators.run import THIN_TAIL
from torchrisk.instruments import Portfolio, Position
from torchrisk.market import Surfaces
from torchrisk.market.calendar import DEFAULT_CALENDAR
from torchrisk.market.currencies import tenor_of
from torchrisk.market.overnight import Overnight
from torchrisk.measures import ExpectedShortfall, Measure, ValueAtRisk
from torchrisk.measures.coverage import tails_of
from torchrisk.models import Dividends, Historical, HullWhite, Model, StudentT, ZeroCurve
from torchrisk.models.base import PerAsset
from torchrisk.models.currencies import with_drifts
from torchrisk.models.stepping import with_terms
from torchrisk.noise.streams import CPU
from torchrisk.pricing.seasoning import seasoned
from torchrisk.simulation import Engine, LocalEngine, PortfolioProblem, Progress
from torchrisk.simulation.currencies import own_market
from torchrisk.simulation.horizon import horizon_warnings
from torchrisk.simulation.preparation import understood
from torchrisk.tables.calibration import DEFAULT_WINDOW
from torchrisk.tables.history import FEW_RETURNS, PriceHistory
from torchrisk.tables.joint_history import needed_symbols
from torchrisk.tables.prices import Prices
from torchrisk.tables.vol_history import STALE_DAYS, Doubles, ImpliedVols, gap_warnings
from torchrisk.tables.yields import unknown_adjustment
from torchrisk.tensors import spans
from torchrisk.times import as_date, years
from torchrisk.validation.backtest_results import Backtest
from torchrisk.validation.forecasts import PATHS_A_DATE, Forecaster, QuickForecaster, has_one_function
from torchrisk.validation.past_markets import Fitting, PastMarkets

DEFAULT_FORECASTS = 250
DEFAULT_BUDGET = 2**14


def backtest(
    prices: Prices,
    portfolio: Portfolio,
    horizon: float | str = "1d",
    measures: Measure | Iterable[Measure] | None = None,
    *,
    start: datetime.date | str | None = None,
    end: datetime.date | str | None = None,
    law: StudentT | Historical | None = None,
    rate: float | ZeroCurve | Mapping[str, float | ZeroCurve] = 0.0,
    window: int | None = DEFAULT_WINDOW,
    shrinkage: float | str | None = None,
    drift: PerAsset | None = None,
    dividend: PerAsset | None = None,
    dividends: Dividends | None = None,
    budget: float | None = None,
    seed: int = 0,
    engine: Engine | None = None,
    progress: Progress | None = None,
    implied_vols: ImpliedVols | None = None,
    vol_decay: float | None = None,
    surfaces: Surfaces | None = None,
    currency: str | None = None,
    hull_white: HullWhite | Mapping[str, HullWhite] | None = None,
    overnight: Overnight | Mapping[str, Overnight] | None = None,
    **settings: Any,
) -> Backtest:
    """Forecast `measures` (99% VaR and 97.5% ES) once a horizon from `start` to `end`, each from earlier prices only.

    By default these are the last 250 horizons. The model's arguments are `calibrate`'s, `budget` is the scenarios of
    each forecast, cash `dividends` keep their distance from each date, and further `settings`
    are those of `PortfolioProblem`. With `implied_vols`, options are priced at each date's, and a realised loss has
    their change, by `vol_decay` as in `with_vol_response`. `surfaces` give today's options their own vols.
    `currency`, a `rate` by currency, `hull_white` and `overnight` are as in `with_currencies` and `with_rates`.
    """
    wanted, time = _with_quantiles(measures), years("horizon", horizon)
    budget = whole_number("budget", DEFAULT_BUDGET if budget is None else budget, least=1000)
    engine, seed = engine or LocalEngine(), whole_number("seed", seed, least=0)
    portfolio.require_symbols(prices.symbols, prices.source)
    whole = PriceHistory.of(prices, needed_symbols(portfolio, prices, currency))
    for own in {own for position in portfolio if len(names := position.instrument.currencies) == 1 for own in names}:
        if not any(tenor and tenor[0] == own for tenor in map(tenor_of, whole.symbols)):
            raise InputError(f"a backtest of rates contracts needs a history of the curve of {own}. Give yields=FILE")
    if isinstance(rate, Mapping) and currency not in rate:
        raise InputError("a rate by currency needs the currency of the results, and a rate for it")
    rates, home = (rate, rate[currency or ""]) if isinstance(rate, Mapping) else ({}, rate)

    def dressed(model: Model) -> Model:
        model = model if currency is None else model.with_currencies(currency, rates)
        model = with_drifts(own_market(model, portfolio)[0] if currency else model, time)
        moving = {tenor[0] for tenor in model.tenors if tenor}
        given = hull_white if isinstance(hull_white, Mapping) else {"": hull_white}
        found = {key: own for key in moving if (own := given.get(key) or given.get(""))}
        return model.with_rates(found, overnight=overnight)

    fitting = Fitting(law, home, window, shrinkage, drift, dividend, dividends, implied_vols, vol_decay)
    markets = PastMarkets(whole, portfolio.asof or prices.asof, fitting, dressed)
    settings = {"valuation_samples": PATHS_A_DATE} | settings
    # The book's past is replayed once: like its strikes, its fixings are the same on every date.
    portfolio = seasoned(markets.today.with_history(prices), portfolio)
    portfolio = _with_own_vols(markets.today, portfolio, surfaces, time, settings.get("calendar", DEFAULT_CALENDAR))
    history = whole.until(min(prices.asof if end is None else as_date("end", end), _last_vols(markets)), None)
    rows, step, warnings = _forecast_rows(history, time, start, window)
    rows = _with_vols(markets, rows, step, warnings)

    problem = PortfolioProblem(markets.model(markets.today_row), portfolio, time, engine=engine, **settings)
    forecaster: Forecaster | QuickForecaster = Forecaster(
        markets, portfolio, step, budget, seed, engine, horizon=time, **settings
    )
    if has_one_function(problem):
        own_vols = [position.instrument.implied_vol is not None for position in portfolio]
        forecaster = QuickForecaster(markets, problem, own_vols, step, budget, seed)
    levels, tails, losses = list(dict.fromkeys(item.level for item in wanted)), [], []
    with LocalEngine(1).start(CPU) if has_one_function(problem) else nullcontext(), torch.no_grad():
        for span in spans(len(rows), forecaster.dates_together):
            for at, forecast in zip(span, forecaster(rows[span.start : span.stop]), strict=True):
                if not np.isfinite(forecast.losses.sum() + forecast.realised):
                    raise SimulationError(f"a loss on {history.dates[rows[at]]} is NaN or infinite. Check the book")
                tails.append(tails_of(forecast.losses, levels))
                losses.append(forecast.realised)
            if progress is not None:
                progress("Backtest", len(losses) / len(rows))
    first = history.until(history.dates[rows[0]], window)
    warnings += [*problem.warnings, *unknown_adjustment(first, _yields(markets)), *_thin_tails(wanted, budget)]
    warnings += _vol_warnings(markets, problem, rows[0], forecaster)
    used = history.until(
        history.dates[-1], len(history.dates) - 1 - (0 if window is None else max(rows[0] - window, 0))
    )
    by_level = {level: np.array(own) for level, own in zip(levels, zip(*tails, strict=True), strict=True)}
    shortfalls = [item.level for item in wanted if isinstance(item, ExpectedShortfall)]
    return Backtest(
        [history.dates[row] for row in rows],
        [history.dates[row + step] for row in rows],
        np.array(losses),
        {level: own[:, 0] for level, own in by_level.items()},
        {level: by_level[level][:, 1:].mean(axis=1) for level in shortfalls},
        "GBM" if law is None else str(law),
        list(dict.fromkeys([*horizon_warnings(horizon), *used.warnings(used.dates[-1]), *warnings])),
        {level: by_level[level][:, 1:] for level in shortfalls},
    )


def _yields(markets: PastMarkets) -> Doubles:
    return markets.today.dividend.numpy()[list(map(markets.today.index, markets.history.symbols))]


def _with_own_vols(
    today: Model, portfolio: Portfolio, surfaces: Surfaces | None, time: float, calendar: str | None
) -> Portfolio:
    """The book with the vols that today's prices and surfaces give, and none of today's marks."""
    model, positions, warnings = copy.copy(today), list(portfolio), portfolio.warnings
    model.vol_levels = torch.zeros_like(model.vol)
    if surfaces is not None or any(position.price is not None for position in portfolio):
        model = model if surfaces is None else model.with_surfaces(surfaces)
        marked = understood(model, portfolio, time, calendar, 1)[1]
        warnings = (*model.warnings, *marked.warnings)
        for at, (position, own) in enumerate(zip(portfolio, marked, strict=True)):
            is_quoted = position.price is not None or any(
                model.surfaces[model.index(x)] for x in own.instrument.symbols
            )
            terms = {"implied_vol": own.instrument.implied_vol} if is_quoted and own.instrument.implied_vol else {}
            positions[at] = replace(position, instrument=with_terms(position.instrument, terms), price=None)
    return Portfolio(map(_without_marks, positions), asof=portfolio.asof, warnings=warnings)


def _fresh_vols(markets: PastMarkets) -> NDArray[np.bool_]:
    """Whether every symbol that has any implied vols has a recent one [dates]."""
    if markets.series is None:
        return np.ones(len(markets.levels), bool)
    return np.asarray((markets.series.ages[:, ~np.isnan(markets.series.ages[-1])] <= STALE_DAYS).all(axis=1))


def _last_vols(markets: PastMarkets) -> datetime.date:
    if markets.series is None:
        return markets.history.dates[-1]
    if not len(rows := np.flatnonzero(_fresh_vols(markets) & ~np.isnan(markets.series.vols).all(axis=1))):
        raise InputError(f"the implied vols and {markets.history.prices.source} have no date in common")
    return markets.history.dates[rows[-1]]


def _with_vols(markets: PastMarkets, rows: Sequence[int], step: int, warnings: list[str]) -> list[int]:
    is_fresh = _fresh_vols(markets)
    if not (kept := [row for row in rows if is_fresh[row] and is_fresh[row + step]]):
        raise InputError("the implied vols leave no date to test. Give a longer history of them, or another start")
    if len(kept) < len(rows):
        warnings.append(f"{len(rows) - len(kept):,} dates were left out, since they have no implied vol of that week.")
    if (last := _last_vols(markets)) < markets.history.dates[-1]:
        warnings.append(f"The implied vols end on {last}, before the prices do.")
    return kept


def _vol_warnings(markets: PastMarkets, problem: PortfolioProblem, first_row: int, forecaster: object) -> Iterator[str]:
    model, history = problem.model, markets.history
    options = (
        own.instrument
        for own in problem.portfolio
        if own.quantity and len(own.instrument.dates()) and not own.instrument.is_linear
    )
    assets = sorted({model.index(symbol) for item in options for symbol in item.symbols})
    if lacking := [repr(model.symbols[asset]) for asset in assets if not markets.levels[-1, asset]]:
        yield (
            f"The realised losses hold no change of the implied vols of {listing(lacking)}, so this tests the risk of "
            "prices alone. implied_vols=FILE gives their history."
        )
    if markets.series is not None and markets.fitting.implied_vols is not None:
        yield from markets.series.warnings
        source, since = markets.fitting.implied_vols.source, history.dates[first_row]
        yield from gap_warnings(source, markets.series, history.dates, history.symbols, since, is_today=False)
    if getattr(forecaster, "is_out_of_reach", False):
        yield "On some dates a vol is over seven times today's or under a seventh, where the grid's values are rough."


def _without_marks(position: Position) -> Position:
    if position.stated is None or not position.instrument.dates():
        return position
    return replace(position, stated=position.stated._replace(price=None, value=None))


def _with_quantiles(measures: Measure | Iterable[Measure] | None) -> list[ValueAtRisk | ExpectedShortfall]:
    """The measures, and the VaR at the level of each ES, which picks the days to test it on."""
    given = [ValueAtRisk(0.99), ExpectedShortfall(0.975)] if measures is None else measures
    given = list(given) if isinstance(given, Iterable) else [given]
    tails = [item for item in given if isinstance(item, ValueAtRisk | ExpectedShortfall)]
    if not tails or len(tails) < len(given):
        raise InputError("a backtest takes only VaR and ES, such as 'measures.var=[0.99]'. Remove the other measures")
    levels = dict.fromkeys(item.level for item in tails)
    return [*map(ValueAtRisk, levels), *(item for item in tails if isinstance(item, ExpectedShortfall))]


def _forecast_rows(
    history: PriceHistory, horizon: float, start: datetime.date | str | None, window: int | None
) -> tuple[Sequence[int], int, list[str]]:
    """The rows to forecast from, how many rows a horizon is, and warnings. Horizons do not overlap."""
    periods, source = horizon * history.frequency, history.prices.source
    # A week is 5/252 of a year but 1/52 of it, and a day is 1/252 even where prices come on all seven.
    if (step := round(periods)) < 1 or abs(periods - step) > 0.1 * periods:
        raise InputError(
            f"a horizon of {horizon:.4g} years is {periods:.2f} of the periods between the dates of {source}. "
            f"Make it a whole number of them, such as horizon={max(step, 1) / history.frequency:.6g}"
        )
    needed = FEW_RETURNS if window is None else min(FEW_RETURNS, whole_number("window", window, least=2))
    earliest, last = int((~np.isnan(history.adjusted)).argmax(axis=0).max()) + needed, len(history.dates) - 1 - step
    if start is None:
        first = last - step * min(DEFAULT_FORECASTS - 1, (last - earliest) // step)
    else:
        first = bisect.bisect_left(history.dates, as_date("start", start))
    if not (rows := range(max(first, earliest), last + 1, step)):
        raise InputError(
            f"{source} leaves no date to test: each needs {needed} returns of every symbol before it, and a horizon "
            "after it. Give a longer history, or an earlier start"
        )
    warnings = [f"The backtest starts on {history.dates[rows[0]]}, once every symbol has {needed} returns."]
    warnings *= first < earliest
    if window is not None and rows[0] < window:
        warnings.append(f"The first forecasts rest on {rows[0]} returns, not the window's {window}.")
    if len(rows) < DEFAULT_FORECASTS:
        warnings.append(f"With only {len(rows)} forecasts, the tests can detect little.")
    return rows, step, warnings


def _thin_tails(measures: Iterable[Measure], scenarios: int) -> list[str]:
    thin = (item for item in measures if isinstance(item, ValueAtRisk) and (1 - item.level) * scenarios < THIN_TAIL)
    return [
        f"The tail is thin: {item.label} rests on few of {scenarios:,} scenarios. Raise the budget." for item in thin
    ]

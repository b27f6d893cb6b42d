"""`backtest`: a book's VaR and ES on past dates, against the losses that followed.

Scaling a book's strikes up with a price, and its quantities down, changes no loss. So today's book at today's spots,
under a past date's vols and returns, is that date's book of the same moneyness, maturities and weights.
"""

import bisect
import datetime
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError, whole_number
from torchrisk.estimators import Regression
from torchrisk.estimators.base import finite_distribution
from torchrisk.estimators.integration import sobol_losses
from torchrisk.estimators.run import THIN_TAIL
from torchrisk.instruments import Portfolio, Position
from torchrisk.measures import ExpectedShortfall, LossDistribution, Measure, ValueAtRisk
from torchrisk.models import GBM, Dividends, Historical, Model, StudentT, ZeroCurve
from torchrisk.models.base import PerAsset
from torchrisk.noise import Noise, Sobol, Stream
from torchrisk.pricing.seasoning import seasoned
from torchrisk.simulation import Engine, LocalEngine, PortfolioProblem, Progress, Sampler
from torchrisk.simulation.horizon import horizon_warnings
from torchrisk.simulation.sampler import root_stream
from torchrisk.simulation.scenarios import ScenarioSource
from torchrisk.simulation.training_targets import training_targets
from torchrisk.tables.calibration import DEFAULT_WINDOW, fitted_gbm, with_fitted_law
from torchrisk.tables.history import FEW_RETURNS, PriceHistory, carried_forward
from torchrisk.tables.prices import Prices
from torchrisk.tables.yields import holds_dividends, unknown_adjustment
from torchrisk.tensors import spans
from torchrisk.times import as_date, years
from torchrisk.training.fitting import fit_context, sample_source
from torchrisk.validation.backtest_results import Backtest

DEFAULT_FORECASTS = 250
DEFAULT_BUDGET = 2**14
_PATHS = 2**12


def backtest(
    prices: Prices,
    portfolio: Portfolio,
    horizon: float | str = "1d",
    measures: Measure | Iterable[Measure] | None = None,
    *,
    start: datetime.date | str | None = None,
    end: datetime.date | str | None = None,
    law: StudentT | Historical | None = None,
    rate: float | ZeroCurve = 0.0,
    window: int | None = DEFAULT_WINDOW,
    shrinkage: float | str | None = None,
    drift: PerAsset | None = None,
    dividend: PerAsset | None = None,
    dividends: Dividends | None = None,
    budget: float | None = None,
    seed: int = 0,
    engine: Engine | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Backtest:
    """Forecast `measures` (99% VaR and 97.5% ES) once a horizon from `start` to `end`, each from earlier prices only.

    By default these are the last 250 horizons. The model's arguments are `calibrate`'s, `budget` is the scenarios of
    each forecast, cash `dividends` keep their distance from each date, and further `settings`
    are those of `PortfolioProblem`.
    """
    wanted, time = _with_quantiles(measures), years("horizon", horizon)
    budget = whole_number("budget", DEFAULT_BUDGET if budget is None else budget, least=1000)
    engine, seed = engine or LocalEngine(), whole_number("seed", seed, least=0)
    portfolio.require_symbols(prices.symbols, prices.source)
    portfolio, whole = _at_model_vols(portfolio), PriceHistory.of(prices, portfolio.symbols)
    spots = whole.until(portfolio.asof or prices.asof, None).spots
    # The book's past is replayed once: like its strikes, its fixings are the same on every date.
    portfolio = seasoned(GBM(whole.symbols, spot=spots, vol=0.0, rate=rate).with_history(prices), portfolio)
    history = whole.until(prices.asof if end is None else as_date("end", end), None)
    rows, step, warnings = _forecast_rows(history, time, start, window)
    logs, first_row = np.log(carried_forward(history.adjusted)), 0 if window is None else max(rows[0] - window, 0)
    settings.setdefault("valuation_samples", _PATHS)
    found, losses, has_dividends = [], [], np.array(holds_dividends(history), dtype=bool)
    for row in rows:
        past = history.until(history.dates[row], window)
        model = fitted_gbm(past, spots, shrinkage, drift, dividend, rate=rate)
        fitted = with_fitted_law(model if dividends is None else model.with_dividends(dividends), law, past)
        problem = PortfolioProblem(fitted, portfolio, time, engine=engine, **settings)
        # Noise by date, so that a forecast does not depend on which others are made.
        stream = root_stream(problem, seed).child("backtest", history.dates[row].toordinal())
        # A share earns its yield besides its price's move, so that comes out of a return that has dividends in it.
        paid = fitted.dividend.numpy() * problem.horizon * has_dividends
        moves = dict(zip(past.symbols, (logs[row + step] - logs[row] - paid).tolist(), strict=True))
        with engine.start(problem.device) as workers, torch.no_grad():
            distribution = _forecast(problem, Sampler(problem, stream, workers), budget)
            found.append([item.evaluate(distribution) for item in wanted])
            losses.append(_realised_loss(problem, moves, stream.child("realised")))
        if row == rows[0]:
            unknown = unknown_adjustment(past, fitted.dividend.numpy())
            warnings += dict.fromkeys([*problem.warnings, *unknown, *_thin_tails(wanted, budget)])
        if progress is not None:
            progress("Backtest", len(losses) / len(rows))
    used = history.until(history.dates[-1], len(history.dates) - 1 - first_row)
    series = list(zip(wanted, np.array(found).T, strict=True))
    return Backtest(
        [history.dates[row] for row in rows],
        [history.dates[row + step] for row in rows],
        np.array(losses),
        {item.level: values for item, values in series if isinstance(item, ValueAtRisk)},
        {item.level: values for item, values in series if isinstance(item, ExpectedShortfall)},
        "GBM" if law is None else str(law),
        [*horizon_warnings(horizon), *used.warnings(used.dates[-1]), *warnings],
    )


def _at_model_vols(portfolio: Portfolio) -> Portfolio:
    """Today's implied vols and prices say nothing of a past date's, and nor does an option's value."""
    portfolio = Portfolio(map(_without_marks, portfolio), asof=portfolio.asof, warnings=portfolio.warnings)
    if all(item.price is None and item.instrument.implied_vol is None for item in portfolio):
        return portfolio
    plain: dict[str, Any] = {"implied_vol": None}
    contracts = (
        replace(item.instrument, **plain) if item.instrument.implied_vol else item.instrument for item in portfolio
    )
    positions = (replace(item, instrument=own, price=None) for item, own in zip(portfolio, contracts, strict=True))
    note = "The positions' own implied vols and prices were not used: each date prices at its fitted vols."
    return Portfolio(positions, asof=portfolio.asof, warnings=[*portfolio.warnings, note])


def _without_marks(position: Position) -> Position:
    if position.stated is None or not position.instrument.dates():
        return position
    return replace(position, stated=position.stated._replace(price=None, value=None))


def _with_quantiles(measures: Measure | Iterable[Measure] | None) -> list[Measure]:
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
) -> tuple[range, int, list[str]]:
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


def _forecast(problem: PortfolioProblem, sampler: Sampler, scenarios: int) -> LossDistribution:
    """The loss in Sobol scenarios, with splines for simulated positions. Intervals would cost more than it does."""
    loss = problem.known_loss
    if problem.parts:
        regression, parts = Regression(), training_targets(problem, sampler.stream)
        proxy = regression.unfitted(sampler, parts, scenarios)
        regression.fitter.fit_linear(proxy, sample_source(sampler, parts, scenarios), fit_context(sampler))

        def loss(scenarios: Tensor) -> Tensor:
            return problem.known_loss(scenarios) + proxy(scenarios)

    return finite_distribution(sobol_losses(sampler, loss, scenarios, [sampler.stream.child("forecast")], "Forecast"))


def _thin_tails(measures: Iterable[Measure], scenarios: int) -> list[str]:
    thin = (item for item in measures if isinstance(item, ValueAtRisk) and (1 - item.level) * scenarios < THIN_TAIL)
    return [
        f"The tail is thin: {item.label} rests on few of {scenarios:,} scenarios. Raise the budget." for item in thin
    ]


@dataclass(frozen=True)
class _Realised:
    """The law under which these log returns are certain."""

    moves: dict[str, float]

    def sampler(self, model: Model, horizon: float, device: torch.device) -> Callable[[int, Noise], Tensor]:
        returns = torch.tensor([[self.moves[symbol]] for symbol in model.symbols], dtype=torch.float64, device=device)
        return lambda count, noise: returns.repeat(1, count)


def _realised_loss(problem: PortfolioProblem, moves: dict[str, float], stream: Stream) -> float:
    """The loss given the returns, averaged over any path between the two closes and any path after."""
    source = ScenarioSource(
        problem.model.with_law(_Realised(moves)), problem.portfolio, problem.horizon, problem.device
    )
    count = _PATHS if problem.parts or len(source.names) > len(problem.model.symbols) else 1
    size = min(count, max(int(2**22 / max(problem.width, problem.scenario_width)), 1))
    total = 0.0
    for span in spans(count, size):
        noise = Sobol(stream, span)
        total += float(problem.inner_losses(source.sample(len(span), noise).T, 1, noise).sum())
    return total / count

"""Vol risk against the market: python benchmarks/vols.py PRICES VIX CHAIN, all of the S&P 500."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql
from common import machine, print_table

import torchrisk as tr
from torchrisk.instruments import Call, Put, Share
from torchrisk.market.surface import VolSurface
from torchrisk.models.transform_fit import fitted_quotes
from torchrisk.tables.history import PriceHistory
from torchrisk.tables.prices import Prices
from torchrisk.tables.vol_history import ImpliedVols

MONTH = 30 / 365


def rule(prices: Prices, vols: ImpliedVols) -> None:
    """The parameters in models/vol_days.py, from 2007 on."""
    history = PriceHistory.of(prices, None)
    days = tr.Historical().fitted(history.symbols, history.returns, history.periods, history.frequency)
    changes = vols.on(history.dates, history.symbols).changes()[:, 0]
    is_used = ~np.isnan(changes) & np.array([date.year >= 2007 for date in history.dates[1:]])
    scores, changes = days.shocks[is_used, 0], changes[is_used]
    terms = np.stack([scores, np.abs(scores) - np.abs(scores).mean()], axis=1)
    line = np.linalg.lstsq(terms, changes, rcond=None)[0]
    squares, terms, weights = (changes - terms @ line) ** 2, np.stack([scores**0, scores**2], axis=1), scores**0
    for _ in range(20):
        variances = np.linalg.lstsq(terms * weights[:, None], squares * weights, rcond=None)[0]
        weights = 1 / (terms @ variances)
    growth = np.log10(np.convolve(changes, np.ones(10), "valid").std() / changes.std())
    print_table(["slope", "bend", "calm", "stormy", "growth"], [np.round([*line, *np.sqrt(variances), growth], 4)])


def backtests(prices: Prices, vols: ImpliedVols) -> None:
    (symbol,), spot = prices.symbols, prices.closes(prices.symbols)[-1, 0]

    def option(kind: Any, share: float) -> Any:
        return kind(symbol, strike=share * spot, expiry=MONTH)

    books = {
        "long straddle": [(option(Call, 1), 1), (option(Put, 1), 1)],
        "short straddle": [(option(Call, 1), -1), (option(Put, 1), -1)],
        "short put": [(option(Put, 1), -1)],
        "short 95% put": [(option(Put, 0.95), -1)],
        "covered 102% call": [(Share(symbol), 1), (option(Call, 1.02), -1)],
    }
    laws = {"`gbm`": None, "`desk`": tr.Desk(), "`desk`, levels only": tr.Desk(from_history=False)}

    def cell(book: Any, law: Any) -> str:
        started = time.perf_counter()
        portfolio = tr.Portfolio(tr.Position(*pair) for pair in book)
        result = tr.backtest(prices, portfolio, start="1992-01-01", law=law, implied_vols=vols)
        each = 1e3 * (time.perf_counter() - started) / len(result.dates)
        p_value = result.es_test(0.975).p_value or float("nan")
        return f"{result.exceptions(0.99).mean():.2%} (ES p {p_value:.2g}, {each:.1f} ms)"

    print_table(["book", *laws], ([name, *(cell(book, law) for law in laws.values())] for name, book in books.items()))


def chain(path: str) -> None:
    started = time.perf_counter()
    quotes = tr.read_quotes(path)
    surfaces = tr.fit_surfaces(quotes)
    seconds, (surface,), prices = time.perf_counter() - started, surfaces.values(), dict(surfaces.repriced)
    wanted = [
        own
        for own in quotes.rows
        if own.bid > 0 and (own.expiry - quotes.asof).days >= 7 and (own.type == "call") == (own.strike > surface.spot)
    ]
    inside = np.mean([own.bid <= prices.get(own, np.nan) <= own.ask for own in wanted])
    print_table(["quotes", "inside their spreads", "seconds"], [[len(wanted), f"{inside:.1%}", f"{seconds:.1f}"]])

    model = tr.fit_dynamics(tr.model_of(surfaces), tr.LocalVol)
    chosen = [own for own in wanted if (own.expiry - quotes.asof).days < 400 and own.symbol == "SPXW"][::10]
    kinds = {"call": Call, "put": Put}
    items = (
        kinds[own.type](model.symbols[0], strike=own.strike, expiry=(own.expiry - quotes.asof).days / 365)
        for own in chosen
    )
    values = tr.PortfolioProblem(
        model, tr.Portfolio(map(tr.Position, items)), "1d", valuation_samples=2**17
    ).position_values
    errors = np.abs(values.numpy() / [prices[own] for own in chosen] - 1)
    inside = np.mean([own.bid <= value <= own.ask for own, value in zip(chosen, values, strict=True)])
    row = [len(chosen), f"{inside:.0%}", f"{errors.mean():.2%}", f"{errors.max():.2%}"]
    print_table(["options on local vol paths", "inside their spreads", "mean error", "worst"], [row])
    heston(surface)


def heston(surface: VolSurface) -> None:
    """Both fit the same quotes from the same start, and QuantLib's helpers measure both fits' errors."""
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2026)
    flat, spot = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed())), 100.0
    # QuantLib counts whole days.
    surface = type(surface)(
        surface.spot, [own for own in surface.smiles if abs(own.time * 365 - round(own.time * 365)) < 1e-6]
    )
    rows = [(round(time * 365), *pair) for time, *own in fitted_quotes(surface) for pair in zip(*own, strict=True)]

    def peer(*parameters: float, error: int = ql.BlackCalibrationHelper.ImpliedVolError) -> Any:
        quote = ql.QuoteHandle(ql.SimpleQuote(spot))
        model = ql.HestonModel(ql.HestonProcess(flat, flat, quote, *parameters))
        engine, helpers = ql.AnalyticHestonEngine(model), []
        for days, log, vol in rows:
            terms = spot, spot * np.exp(log), ql.QuoteHandle(ql.SimpleQuote(vol)), flat, flat, error
            helpers.append(ql.HestonModelHelper(ql.Period(days, ql.Days), ql.NullCalendar(), *terms))
            helpers[-1].setPricingEngine(engine)
        return model, helpers

    def misfit(*terms: float) -> str:
        return f"{100 * np.sqrt(np.mean([own.calibrationError() ** 2 for own in peer(*terms)[1]])):.4f}"

    def ours() -> Any:
        fit = tr.Heston.fitted(surface, surface.spot)
        return fit.vol**2, *vars(fit.process).values()

    def theirs(error: int, start: tuple[float, ...] = (2.0, 0.7, -0.5)) -> Any:
        first, last = (np.interp(0, own.strikes, own.vols) ** 2 for own in (surface.smiles[0], surface.smiles[-1]))
        model, helpers = peer(first, start[0], last, *start[1:], error=error)
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(1000, 100, 1e-8, 1e-8, 1e-8))
        return model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()

    def row(name: str, fit: Callable[[], Any]) -> list[Any]:
        times = []
        for _ in range(1 if "QuantLib" in name else 5):
            started, terms = time.perf_counter(), fit()
            times.append(time.perf_counter() - started)
        return [name, len(rows), misfit(*terms), f"{np.median(times):.3f}"]

    found = ours()
    near = 0.9 * found[1], 0.9 * found[3], 0.9 * found[4]
    fits = {
        "torchrisk": ours,
        "QuantLib, by implied vol": lambda: theirs(ql.BlackCalibrationHelper.ImpliedVolError),
        "QuantLib, by price": lambda: theirs(ql.BlackCalibrationHelper.PriceError),
        "QuantLib, from a start near the answer": lambda: theirs(ql.BlackCalibrationHelper.ImpliedVolError, near),
    }
    print_table(["Heston", "quotes", "RMSE, vol points", "seconds"], (row(*pair) for pair in fits.items()))


if __name__ == "__main__":
    print(machine())
    history = tr.read_prices(sys.argv[1]), tr.read_implied_vols(sys.argv[2])
    rule(*history)
    chain(sys.argv[3])
    backtests(*history)

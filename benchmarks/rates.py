"""Rates at scale beside QuantLib, and against history: python benchmarks/rates.py TREASURY_YIELDS."""

import datetime
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import QuantLib as ql
from common import machine, print_table

import torchrisk as tr
from torchrisk.instruments import Bond, Swap

ASOF, SWAPS, BERMUDANS, BUMP = datetime.date(2025, 7, 11), 10_000, 100, 1e-6
TENORS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 20, 25, 30, 40])
QUOTES = 0.04 + 0.002 * np.sin(TENORS / 5)


def trades(currencies: list[str], bermudans: int) -> pd.DataFrame:
    generator, count = np.random.default_rng(0), SWAPS + bermudans
    is_option = np.arange(count) >= SWAPS
    starts = pd.Timestamp(ASOF) + pd.to_timedelta(generator.integers(0, 700, count) + 90 * is_option, "D")
    lengths = np.where(is_option, generator.integers(4, 20, count), generator.integers(1, 31, count))
    sides = generator.choice(["bermudan_payer_swaption", "bermudan_receiver_swaption"], count)
    columns = {"symbol": generator.choice(currencies, count), "type": np.where(is_option, sides, "swap")}
    columns |= {"quantity": 1e6 * generator.integers(-9, 10, count), "fixed_rate": generator.uniform(0.03, 0.05, count)}
    ends = [start + pd.DateOffset(years=int(length)) for start, length in zip(starts, lengths, strict=True)]
    return pd.DataFrame(columns | {"start": starts.where(~is_option), "expiry": starts.where(is_option), "end": ends})


def dv01() -> None:
    """Both begin with their trades made. Each bootstraps its curve within its time, and QuantLib bumps one way."""
    table, today = trades(["USD"], 0), ql.Date.from_date(ASOF)
    ql.Settings.instance().evaluationDate, quotes = today, list(map(ql.SimpleQuote, QUOTES))
    pairs = zip(TENORS.tolist(), quotes, strict=True)
    helpers = [
        ql.OISRateHelper(0, ql.Period(own, ql.Years), ql.QuoteHandle(x), ql.Sofr(), telescopicValueDates=True)
        for own, x in pairs
    ]
    handle = ql.YieldTermStructureHandle(ql.PiecewiseLogLinearDiscount(today, helpers, ql.Actual365Fixed()))
    index, engine, swaps, started = ql.Sofr(handle), ql.DiscountingSwapEngine(handle), [], time.perf_counter()
    for row in table.itertuples():
        rules = index.fixingCalendar(), ql.ModifiedFollowing, ql.ModifiedFollowing, ql.DateGeneration.Backward, False
        dates = ql.Schedule(*(ql.Date.from_date(own.date()) for own in (row.start, row.end)), ql.Period("1Y"), *rules)
        terms = 0.0, 0, ql.Following, ql.NullCalendar(), True
        swaps.append(ql.OvernightIndexedSwap(ql.Swap.Payer, 1.0, dates, row.fixed_rate, ql.Actual360(), index, *terms))
        swaps[-1].setPricingEngine(engine)
    making, started = time.perf_counter() - started, time.perf_counter()
    base, theirs = table.quantity @ [own.NPV() for own in swaps], []
    for quote in quotes:
        quote.setValue(quote.value() + BUMP)
        theirs.append((table.quantity @ [own.NPV() for own in swaps] - base) / BUMP)
        quote.setValue(quote.value() - BUMP)
    rows, book, times = [["QuantLib", making, time.perf_counter() - started]], tr.read_positions(table, asof=ASOF), []
    for _ in range(5):
        started = time.perf_counter()
        curve = tr.QuotedCurve(dict(zip(TENORS.tolist(), QUOTES, strict=True)), "swap_rates", asof=ASOF)
        booted = time.perf_counter()
        problem = tr.PortfolioProblem(tr.rates_model("USD", curve), book, "1d")
        made = time.perf_counter()
        ours = [own.estimate for own in tr.greeks(problem, names=["value", "rho_by_pillar"]).totals]
        times.append([made - booted, time.perf_counter() - made + booted - started])
    np.testing.assert_allclose(ours, [base, *theirs], atol=1e-4 * np.abs(theirs).max())
    rows.append(["torchrisk", *np.median(times, axis=0)])
    header = [f"{SWAPS:,} swaps, {len(TENORS)} quotes", "schedules, s", "value and DV01s, s", "QuantLib over this"]
    print_table(header, ([name, f"{a:.2f}", f"{b:.3f}", f"{rows[0][2] / b:.0f}"] for name, a, b in rows))


def risk(treasury: str) -> None:
    """Whole processes. Every currency takes the Treasury's history, and the pairs are made up."""

    def row(name: str, *more: str) -> list[Any]:
        common = (
            f"positions={folder}/book.csv",
            "currency=USD",
            "model.rates.mean_reversion=0.03",
            "model.rates.vol=0.01",
        )
        command = [
            sys.executable,
            "-m",
            "torchrisk",
            "estimate",
            f"fx={folder}/fx.csv",
            *common,
            *more,
            f"out={folder}/out",
        ]
        started, process = (
            time.perf_counter(),
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
        )
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0, command
        seconds, found = time.perf_counter() - started, tr.Result.load(f"{folder}/out/result.json")["var"]
        return [name, f"{seconds:.1f}", usage.ru_maxrss // 1024, f"{(found.high - found.low) / 2 / found.estimate:.2%}"]

    with tempfile.TemporaryDirectory() as folder:
        trades(["USD", "EUR", "GBP"], BERMUDANS).to_csv(Path(folder) / "book.csv", index=False)
        dates = tr.read_yields(treasury).dates
        pairs = np.exp(0.005 * np.random.default_rng(1).standard_normal((len(dates), 2)).cumsum(axis=0))
        pd.DataFrame(pairs, pd.Index(dates, name="date"), ["EURUSD", "GBPUSD"]).to_csv(Path(folder) / "fx.csv")
        curves = "yields={" + ",".join(f"{own}:{treasury}" for own in ("USD", "EUR", "GBP")) + "}"
        runs = {"Hull-White": ["rate={USD:0.04,EUR:0.04,GBP:0.04}"], "whole curves": [curves]}
        runs |= {"whole curves, `desk`": [curves, "model=desk"]}
        rows = (
            row(name + ", no report" * (own == "false"), *more, f"report={own}")
            for name, more in runs.items()
            for own in ("false", "true")
        )
        print_table([f"{SWAPS:,} swaps and {BERMUDANS} Bermudans", "seconds", "peak MB", "half-width of VaR"], rows)


def backtests(treasury: str) -> None:
    yields = tr.read_yields(treasury)
    books = {"ten-year bond": [(Bond("USD", coupon=0.04, end=10), 1)]}
    books["2s10s steepener"] = [
        (Swap("USD", fixed_rate=0.039, end=2), -4.3),
        (Swap("USD", fixed_rate=0.044, end=10), 1),
    ]

    def cell(held: Any, law: Any) -> str:
        book, history = tr.Portfolio(tr.Position(*own) for own in held), tr.joint_history(yields=yields)
        found = tr.backtest(history, book, start=yields.dates[0], rate=yields.curve(), law=law)
        test = found.var_test(0.99)
        return f"{test.exceptions} of {len(found.dates):,} (p {test.exact_p_values['kupiec']:.2g})"

    print_table(
        ["book", "`gbm`", "`historical`"],
        ([name, cell(own, None), cell(own, tr.Historical())] for name, own in books.items()),
    )


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[2:] or ("dv01", "risk", "backtests"):
        {"dv01": lambda _: dv01(), "risk": risk, "backtests": backtests}[part](sys.argv[1])

"""American and Bermudan prices of random contracts, against QuantLib's finite differences."""

import time

import numpy as np
import QuantLib as ql
from common import machine, print_table

import torchrisk as tr
from torchrisk.instruments import TYPES

CONTRACTS = 200
TODAY = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2026)


def quantlib(name: str, spot: float, vol: float, rate: float, dividend: float, days: int) -> float:
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, ql.Actual365Fixed())) for r in (dividend, rate))
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vols)
    exercise = ql.BermudanExercise([TODAY + days * count // 6 for count in range(1, 7)])
    exercise = ql.AmericanExercise(TODAY, TODAY + days) if name.startswith("american") else exercise
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call if "call" in name else ql.Option.Put, 100), exercise)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 1500, 1000))
    return option.NPV()


def row(name: str) -> list[str]:
    generator, errors, seconds = np.random.default_rng(0), [], 0.0
    for _ in range(CONTRACTS):
        vol, rate, dividend = generator.uniform([0.08, -0.01, 0], [0.8, 0.1, 0.08])
        days = 6 * round(np.exp(generator.uniform(0, np.log(180))))
        spot = 100 * np.exp(generator.uniform(-1.5, 1.5) * vol * (days / 365) ** 0.5)
        contract = TYPES[name]("A", strike=100, expiry=days / 365, **{"exercises": 6} if "bermudan" in name else {})
        model, book = (
            tr.GBM("A", spot=spot, vol=vol, rate=rate, dividend=dividend),
            tr.Portfolio([tr.Position(contract)]),
        )
        started = time.process_time()
        value = tr.PortfolioProblem(model, book, "1d", valuation_samples=2**14, engine=tr.LocalEngine(1)).value
        seconds += time.process_time() - started
        errors.append(value / quantlib(name, spot, vol, rate, dividend, days) - 1)
    return [f"`{name}`", *(f"{figure(errors):+.3%}" for figure in (np.mean, min, max)), f"{seconds / CONTRACTS:.2f}"]


if __name__ == "__main__":
    print(machine())
    names = [name for name in TYPES if name.startswith(("american", "bermudan"))]
    print_table(["type", "mean error", "lowest", "highest", "seconds each"], map(row, names))

"""QuantLib's Monte Carlo engines, on pseudo-random numbers. Its Himalayan pays differently, and is left out."""

from collections.abc import Callable
from functools import partial

import numpy as np
import QuantLib as ql

from peers import books as b

TODAY = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2024)
SPOT = ql.SimpleQuote(100.0)


def _curve(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual364()))


def _process(vol: float, rate: float, left: float) -> tuple[ql.BlackScholesProcess, ql.EuropeanExercise]:
    """An expiry is a whole day, so the vol and rate are scaled to make up for its rounding."""
    days = round(364 * left)
    scale = 364 * left / days
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol * scale**0.5, ql.Actual364())
    )
    return ql.BlackScholesProcess(ql.QuoteHandle(SPOT), _curve(rate * scale), vols), ql.EuropeanExercise(TODAY + days)


def _values(
    option: ql.Option, engine: Callable[..., ql.PricingEngine], spots: np.ndarray, seed: int, **settings: int
) -> np.ndarray:
    values = []
    for index, spot in enumerate(spots, 1 + (seed << 20)):
        SPOT.setValue(float(spot))
        option.setPricingEngine(engine("pseudorandom", seed=index, **settings))
        values.append(option.NPV())
    return np.array(values)


def _european(
    sign: int, strike: float, market: tuple[float, float, float], spots: np.ndarray, inner: int, seed: int
) -> np.ndarray:
    process, exercise = _process(*market)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(sign, strike), exercise)
    return _values(option, partial(ql.MCEuropeanEngine, process), spots, seed, timeSteps=1, requiredSamples=inner)


def put(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    return _european(-1, b.PUT_STRIKE, (b.VOL, b.RATE, b.PUT_LEFT), scenarios[:, 0], inner, seed)


def barrier(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    (process, exercise), values = _process(b.VOL, b.RATE, b.BARRIER_LEFT), np.zeros(len(scenarios))
    for quantity, strike, level in b.BARRIERS:
        option = ql.BarrierOption(ql.Barrier.DownOut, level, 0, ql.PlainVanillaPayoff(-1, strike), exercise)
        alive, engine = scenarios[:, 0] > level, partial(ql.MCBarrierEngine, process)
        values[alive] += quantity * _values(
            option, engine, scenarios[alive, 0], seed, timeSteps=1, requiredSamples=inner
        )
    return values


def asian(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    process, exercise = _process(b.VOL, b.RATE, b.ASIAN_STEPS.sum())
    dates = [TODAY + round(364 * time) for time in b.ASIAN_STEPS.cumsum()]
    payoff = ql.PlainVanillaPayoff(1, b.ASIAN_STRIKE)
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    engine = partial(ql.MCDiscreteArithmeticAPEngine, process)
    return _values(option, engine, scenarios[:, 0], seed, requiredSamples=inner, brownianBridge=False)


def heston(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    option, values = (
        ql.VanillaOption(ql.PlainVanillaPayoff(-1, b.PUT_STRIKE), _process(b.VOL, b.RATE, b.PUT_LEFT)[1]),
        [],
    )
    for index, (spot, variance) in enumerate(scenarios):
        terms = max(variance, 1e-12), b.KAPPA, b.THETA, b.ETA, b.RHO, ql.HestonProcess.QuadraticExponential
        engine = partial(
            ql.MCEuropeanHestonEngine, ql.HestonProcess(_curve(b.RATE), _curve(0), ql.QuoteHandle(SPOT), *terms)
        )
        values += [
            *_values(option, engine, [spot], 1000 * seed + index, timeSteps=b.HESTON_STEPS, requiredSamples=inner)
        ]
    return np.array(values)


def ex100(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    """By parity a straddle is two puts and a forward, so each asset is simulated once."""
    markets = ((vol, b.WIDE_RATE, b.STRADDLE_LEFT) for vol in b.STRADDLE_VOLS)
    puts = sum(
        _european(-1, 100, market, scenarios[:, at], inner, 100 * seed + at) for at, market in enumerate(markets)
    )
    return -10 * (2 * puts + (scenarios - 100 * np.exp(-b.WIDE_RATE * b.STRADDLE_LEFT)).sum(axis=1))

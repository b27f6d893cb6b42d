"""Closed forms against QuantLib, to 1e-8 over a grid."""

import itertools
import math

import numpy as np
import pytest
import QuantLib as ql

import torchrisk as tr
from tests.support import BARRIERS, price, problem_of, sample_contract
from torchrisk.instruments import TYPES, AsianCall, Exchange
from torchrisk.noise import Stream

TODAY = ql.Date(2, 1, 2024)
ql.Settings.instance().evaluationDate = TODAY
STRIKES, DAYS, VOLS = (70, 100, 135), (3, 91, 1100), (0.06, 0.3, 0.9)
RATES = ((0.05, 0.0), (0.0, 0.0), (0.03, 0.03), (-0.01, 0.04))
GRID = list(itertools.product(STRIKES, DAYS, VOLS, RATES))


def process(spot, vol, rate, dividend):
    def curve(level):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, ql.Actual365Fixed()))

    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed()))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), curve(dividend), curve(rate), surface)


def value(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def kind(name):
    return ql.Option.Call if name.endswith("call") else ql.Option.Put


def barrier_value(name, strike, barrier, days, market):
    style = getattr(ql.Barrier, "".join(word.title() for word in name.split("_")[:2]))
    payoff, exercise = ql.PlainVanillaPayoff(kind(name), strike), ql.EuropeanExercise(TODAY + days)
    return value(ql.BarrierOption(style, barrier, 0, payoff, exercise), ql.AnalyticBarrierEngine(market))


def european_value(payoff, days, market):
    return value(ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + days)), ql.AnalyticEuropeanEngine(market))


@pytest.mark.parametrize("name", ["call", "put", "digital_call", "digital_put"])
def test_europeans(name):
    for strike, days, vol, (rate, dividend) in GRID:
        digital = "digital" in name
        payoff = (
            ql.CashOrNothingPayoff(kind(name), strike, 10) if digital else ql.PlainVanillaPayoff(kind(name), strike)
        )
        model = tr.GBM(["A"], spot=100, vol=vol, rate=rate, dividend=dividend)
        ours = price(sample_contract(name, days / 365, strike=strike), model)
        assert ours == pytest.approx(european_value(payoff, days, process(100, vol, rate, dividend)), abs=1e-8, rel=0)


@pytest.mark.parametrize("name", BARRIERS)
def test_barriers(name):
    for (strike, days, vol, (rate, dividend)), gap in itertools.product(GRID, (0.5, 20)):
        barrier = 100 - gap if "down" in name else 100 + gap
        model = tr.GBM(["A"], spot=100, vol=vol, rate=rate, dividend=dividend)
        ours = price(TYPES[name]("A", strike=strike, barrier=barrier, expiry=days / 365), model)
        theirs = barrier_value(name, strike, barrier, days, process(100, vol, rate, dividend))
        assert ours == pytest.approx(theirs, abs=1e-8, rel=0)


def test_exchange_options():
    for (spot, days, vol, (rate, dividend)), rho in itertools.product(GRID, (-1, 0.4, 1)):
        model = tr.GBM(
            ["B", "A"], spot=[spot, 100], vol=[0.25, vol], rate=rate, dividend=[0.01, dividend], correlation=rho
        )
        engine = ql.AnalyticEuropeanMargrabeEngine(
            process(100, vol, rate, dividend), process(spot, 0.25, rate, 0.01), rho
        )
        theirs = value(ql.MargrabeOption(1, 1, ql.EuropeanExercise(TODAY + days)), engine)
        assert price(Exchange("A|B", expiry=days / 365), model) == pytest.approx(theirs, abs=1e-8, rel=0)


@pytest.mark.parametrize("name", [name for name in BARRIERS if "_out_" in name])
@pytest.mark.parametrize("strike", [85, 112])
@pytest.mark.parametrize("split", [1, 120, 364])
@pytest.mark.parametrize("window", ["watch_from", "watch_until"])
def test_partly_watched_barriers_are_quantlib_prices_averaged_over_the_split_date(name, strike, split, window):
    vol, rate, dividend, time = 0.25, 0.06, 0.01, split / 365
    side, barrier = (1, 92) if "down" in name else (-1, 107)
    start, deviation = side * math.log(100 / barrier), vol * math.sqrt(time)
    centre = start + side * (rate - dividend - vol**2 / 2) * time

    def integrand(distance):
        market = process(barrier * math.exp(side * distance), vol, rate, dividend)
        density = math.exp(-0.5 * ((distance - centre) / deviation) ** 2) / (deviation * math.sqrt(2 * math.pi))
        if window == "watch_from":
            return density * barrier_value(name, strike, barrier, 365 - split, market)
        survival = -math.expm1(-2 * start * distance / deviation**2)
        return density * survival * european_value(ql.PlainVanillaPayoff(kind(name), strike), 365 - split, market)

    corners = [at + step for at in (0, side * math.log(strike / barrier)) for step in (-0.08, 0, 0.08)]
    edges = np.unique(np.clip([*corners, *(centre + deviation * np.arange(-9, 10, 3))], 0, None))
    nodes, weights = np.polynomial.legendre.leggauss(20)
    halves = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + halves * (nodes + 1)
    theirs = math.exp(-rate * time) * np.sum(halves * weights * np.vectorize(integrand)(points))
    contract = TYPES[name]("A", strike=strike, barrier=barrier, expiry=1, **{window: time})
    problem = problem_of(tr.GBM(["A"], spot=100, vol=vol, rate=rate, dividend=dividend), contract)
    assert problem.value_error == 0
    assert problem.value == pytest.approx(theirs, abs=1e-8, rel=0)


def test_the_simulated_value_of_an_asian_agrees_with_chois_method():
    dates = [TODAY + 30 * fixing for fixing in range(1, 7)]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 102), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    theirs = value(option, ql.ChoiAsianEngine(process(100, 0.3, 0.05, 0.02)))
    model = tr.GBM(["A"], spot=100, vol=0.3, rate=0.05, dividend=0.02)
    problem = problem_of(model, AsianCall("A", strike=102, expiry=180 / 365, fixings=6))
    assert 0 < problem.value_error < 2e-4
    assert problem.value == pytest.approx(theirs, abs=4 * problem.value_error)


def test_two_barriers_are_touched_together_as_often_as_a_double_barrier_says():
    model = tr.GBM(["A"], spot=100, vol=0.3)
    contracts = sample_contract("down_out_call", 1, barrier=94), sample_contract("up_out_call", 1, barrier=106)
    problem = problem_of(model, *contracts, horizon=15 / 365)
    untouched = problem.scenarios(400_000, Stream(1).noise())[:, 1:].prod(dim=1).mean()
    payoff, exercise = ql.CashOrNothingPayoff(ql.Option.Call, 1, 1), ql.EuropeanExercise(TODAY + 15)
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 94, 106, 0, payoff, exercise)
    theirs = value(option, ql.AnalyticDoubleBarrierBinaryEngine(process(100, 0.3, 0, 0)))
    assert untouched == pytest.approx(theirs, abs=4 * 0.5 / 400_000**0.5)

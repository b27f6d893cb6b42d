"""Heston and Merton assets: formulas against QuantLib, and paths against the formulas."""

import itertools
import math

import pytest
import QuantLib as ql
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrisk as tr
from tests.simulation.test_devices import OneDevice
from tests.support import assert_covers, price, problem_of
from torchrisk.instruments import AsianCall, Call, DigitalPut, DownOutCall, Exchange, Put, Share, UpInPut
from torchrisk.noise import Stream

TODAY = ql.Date(2, 1, 2024)
MILD = tr.Heston(kappa=2, theta=0.06, vol_of_vol=0.4, rho=-0.6)
WILD = tr.Heston(kappa=0.5, theta=0.04, vol_of_vol=1, rho=-0.9)
JUMPS = tr.Merton(intensity=3, mean=-0.08, deviation=0.1)


def market(dynamics, **changes):
    return tr.Model("A", dynamics=dynamics, **{"spot": 100, "vol": 0.2, "rate": 0.04, "dividend": 0.01, **changes})


def quantlib_model(dynamics, spot=100.0, vol=0.2):
    ql.Settings.instance().evaluationDate = TODAY
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, ql.Actual365Fixed())) for level in (0.04, 0.01)]
    start = *curves, ql.QuoteHandle(ql.SimpleQuote(spot)), vol**2
    if isinstance(dynamics, tr.Heston):
        terms = dynamics.kappa, dynamics.theta, dynamics.vol_of_vol, dynamics.rho
        return ql.HestonModel(ql.HestonProcess(*start, *terms))
    return ql.BatesModel(
        ql.BatesProcess(*start, 1, vol**2, 1e-4, 0, dynamics.intensity, dynamics.mean, dynamics.deviation)
    )


def quantlib_put(dynamics, strike, days, **start):
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(TODAY + days))
    engine = ql.AnalyticHestonEngine if isinstance(dynamics, tr.Heston) else ql.BatesEngine
    option.setPricingEngine(engine(quantlib_model(dynamics, **start), 1e-11, 10**6))
    return option.NPV()


def assert_mean(samples, truth, slack=0.0):
    assert abs(samples.mean() - truth) < 4 * samples.std() / math.sqrt(samples.numel()) + slack


def inner_values(problem, factors, samples=2**16):
    scenario = torch.tensor([factors], dtype=torch.float64)
    return problem.value - problem.inner_losses(scenario, samples, Stream(1).noise())


@pytest.mark.parametrize("dynamics", [MILD, WILD, JUMPS])
def test_formulas_agree_with_quantlib(dynamics):
    for strike, days in itertools.product((75, 100, 120), (7, 365, 2000)):
        put = quantlib_put(dynamics, strike, days)
        slope = (quantlib_put(dynamics, strike + 0.005, days) - quantlib_put(dynamics, strike - 0.005, days)) / 0.01
        terms = {"strike": strike, "expiry": days / 365}
        assert price(Put("A", **terms), market(dynamics)) == pytest.approx(put, abs=2e-6)
        assert price(DigitalPut("A", **terms), market(dynamics)) == pytest.approx(slope, abs=2e-5)


@pytest.mark.parametrize("dynamics", [MILD, WILD, JUMPS])
def test_inner_paths_agree_with_the_formula(dynamics):
    problem = problem_of(market(dynamics), Put("A", strike=95, expiry=0.6), horizon=0.2, pricing="simulate")
    is_heston = isinstance(dynamics, tr.Heston)
    assert problem.factor_names == ("A", "A.variance")[: 1 + is_heston]
    values = inner_values(problem, [97, 0.09][: 1 + is_heston], 2**17)
    assert values.isfinite().all()
    assert_mean(values, quantlib_put(dynamics, 95, 146, spot=97, vol=0.3 if is_heston else 0.2))


@pytest.mark.parametrize("dynamics", [WILD, JUMPS])
def test_a_book_earns_the_rate_when_its_drift_is_risk_neutral(dynamics):
    book = (
        Put("A", strike=95, expiry=0.3),
        Call("A", strike=100, expiry=0.1),
        DownOutCall("A", strike=98, barrier=92, expiry=0.3),
    )
    problem = problem_of(market(dynamics), *book, horizon=0.15, discount=True, valuation_samples=2**15)
    noise = Stream(2).noise()
    assert_mean(problem.inner_losses(problem.scenarios(2**16, noise), 1, noise), 0, 4 * problem.value_error)


def test_a_heston_barrier_agrees_with_finite_differences():
    option = ql.BarrierOption(
        ql.Barrier.UpIn, 108, 0, ql.PlainVanillaPayoff(ql.Option.Put, 105), ql.EuropeanExercise(TODAY + 73)
    )
    option.setPricingEngine(ql.FdHestonBarrierEngine(quantlib_model(MILD), 40, 160, 40))
    problem = problem_of(
        market(MILD, steps_per_year=400), UpInPut("A", strike=105, barrier=108, expiry=0.2), valuation_samples=2**17
    )
    assert "steps_per_year from 400" in problem.warnings[0]
    assert problem.value == pytest.approx(option.NPV(), abs=4 * problem.value_error, rel=0.02)


def test_a_mixed_model_keeps_its_correlations_and_drifts():
    dynamics = {"B": tr.Merton(intensity=0, mean=0, deviation=0), "C": MILD}
    correlation = torch.tensor([[1, 0.3, 0.6], [0.3, 1, -0.4], [0.6, -0.4, 1]])
    model = tr.Model(
        list("ABC"), spot=[1, 2, 3], vol=0.25, drift=[0.5, 0, -0.5], correlation=correlation, dynamics=dynamics
    )
    scenarios = problem_of(model, *map(Share, "ABC")).scenarios(2**16, Stream(3).noise())
    torch.testing.assert_close(scenarios[:, :3].log().T.corrcoef(), correlation.double(), atol=0.02, rtol=0)
    assert scenarios[:, 2:].T.corrcoef()[0, 1] == pytest.approx(MILD.rho, abs=0.02)
    for asset in range(3):
        assert_mean(scenarios[:, asset], model.spot[asset] * math.exp(model.drift[asset] * 0.04))


@pytest.mark.parametrize("dynamics", [MILD, JUMPS])
def test_greeks_by_paths_agree_with_those_of_the_formula(dynamics):
    book = (Put("A", strike=100, expiry=0.1), 2), Call("A", strike=104, expiry=0.05)
    exact, sampled = (
        tr.greeks(problem_of(market(dynamics), *book, pricing=pricing), budget=2**15)
        for pricing in ("auto", "simulate")
    )
    for truth, row in zip(exact.rows, sampled.rows, strict=True):
        assert truth.low == truth.high
        assert row.high - row.low < 0.2 * abs(truth.estimate)
        assert_covers(row, truth.estimate, slack=0.01 * abs(truth.estimate))


def test_cross_greeks_of_assets_that_never_jump_are_margrabes():
    plain = tr.GBM(["A", "B"], spot=[100, 98], vol=[0.3, 0.2], correlation=0.4)
    models = plain, plain.with_dynamics({"B": tr.Merton(intensity=0, mean=0, deviation=0)})
    exact, sampled = (tr.greeks(problem_of(model, Exchange("A|B", expiry=0.5)), budget=2**17) for model in models)
    for truth, row in zip(exact.rows, sampled.rows, strict=True):
        assert_covers(row, truth.estimate, slack=0.01 * abs(truth.estimate) + 1e-9)


def mixed_book(**settings):
    model = tr.Model(list("ABC"), spot=100, vol=0.2, correlation=0.3, dynamics={"A": MILD, "B": JUMPS})
    book = [(Put(symbol, strike=100, expiry=0.08), -1) for symbol in "ABC"]
    book += [AsianCall("A", strike=100, expiry=0.08, fixings=3), DownOutCall("B", strike=100, barrier=95, expiry=0.07)]
    return problem_of(model, *book, **{"valuation_samples": 2**13, **settings})


def test_every_estimator_agrees_on_a_mixed_book():
    problem = mixed_book()
    measure = tr.LossProbability(10)
    reference = tr.estimate(problem, measure, estimator=tr.Regression(scenarios=2**15), budget=1e5)["prob_loss"]
    for estimator in (
        tr.Nested(),
        tr.Jackknife(),
        tr.Dynamic(),
        tr.Sequential(),
        tr.Adaptive(),
        tr.Weighted(scenarios=2**15),
    ):
        found = tr.estimate(problem, measure, estimator=estimator, budget=1e5)["prob_loss"]
        assert_covers(found, reference.estimate, slack=reference.high - reference.low)
    rough = tr.estimate(problem, measure, estimator=tr.DeltaGamma(scenarios=2**13), budget=2**12)["prob_loss"]
    assert rough.estimate == pytest.approx(reference.estimate, rel=0.5)


def test_walks_stay_on_the_device_and_never_sync():
    problem, noise = mixed_book(device="meta"), Stream(1, device=torch.device("meta")).noise()
    with OneDevice():
        assert problem.inner_losses(problem.scenarios(8, noise), 4, noise).device.type == "meta"


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.01, 20), st.floats(1e-4, 1), st.floats(0.01, 4), st.floats(-1, 1), st.floats(0, 1))
def test_any_heston_price_is_finite_and_a_martingale(kappa, theta, vol_of_vol, rho, vol):
    model = market(tr.Heston(kappa=kappa, theta=theta, vol_of_vol=vol_of_vol, rho=rho), vol=vol, dividend=0.04)
    problem = problem_of(model, Call("A", strike=1e-6, expiry=0.1), horizon=0.05)
    values = inner_values(problem, [100, vol**2], 2**12)
    assert_mean(values, 100 * math.exp(-0.002), 1e-3)


def test_bad_dynamics_are_refused():
    with pytest.raises(tr.InputError, match="rho must be between -1 and 1"):
        tr.Heston(kappa=1, theta=0.04, vol_of_vol=0.3, rho=-70)
    with pytest.raises(tr.InputError, match="no symbol 'B'"):
        market({"B": JUMPS})
    with pytest.raises(tr.InputError, match="dynamics must be"):
        market("heston")

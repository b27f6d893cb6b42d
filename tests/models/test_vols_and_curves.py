"""Positions' own implied vols, implied vols that move, and zero curves."""

import math
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import torchrisk as tr
from tests.instruments.test_quantlib import TODAY
from tests.simulation.test_portfolio_problem import assert_same_mean, draw
from tests.support import assert_covers, price, problem_of, sample_contract, two_assets
from torchrisk.instruments import Call, Cash, Put
from torchrisk.noise import Stream

CURVE = tr.ZeroCurve({0.2: 0.01, 1: 0.06, 2: 0.05})


@pytest.mark.parametrize("name", ["put", "down_out_call", "asian_call"])
def test_an_own_vol_prices_as_the_models_would_but_moves_no_scenario(name):
    contract, plain = sample_contract(name, implied_vol=0.45), sample_contract(name)
    own, other = (
        problem_of(model, item, pricing="simulate", valuation_samples=2**10)
        for model, item in ((two_assets(), contract), (two_assets(vol=0.45), plain))
    )
    scenarios = draw(own, 2000)
    assert scenarios[:, 0].log().std() == pytest.approx(0.3 * 0.2, rel=0.07)
    np.testing.assert_allclose(*(item.inner_losses(scenarios, 2, Stream(2).noise()) for item in (own, other)))
    assert tr.greeks(own, budget=256).rows == tr.greeks(other, budget=256).rows
    up = [tr.Stress("Up", vol=0.1)]
    assert tr.stress(own, up, samples=64)[0].estimate == pytest.approx(tr.stress(other, up, samples=64)[0].estimate)


def test_prices_in_a_table_give_back_their_vols_or_a_warning(write):
    quotes = [price(kind("A", strike=110, expiry=0.5), two_assets(vol=vol)) for kind, vol in ((Call, 0.17), (Put, 0.8))]
    rows = f"call,{quotes[0]},\n", f"put,{quotes[1]},\n", "put,3,\n", "put,3,25%\n", "digital_put,0.5,\n"
    text = "symbol,quantity,strike,expiry,type,Mark,IV\n" + "".join(f"A,1,110,0.5,{row}" for row in rows)
    problem = tr.PortfolioProblem(two_assets(), tr.read_positions(write(text)), "1d")
    assert [item.instrument.implied_vol for item in problem.portfolio] == pytest.approx([0.17, 0.8, None, 0.25, None])
    doubt, *others = problem.warnings
    assert [text.split(", ")[-1] for text in others] == ["row 4.", "row 6."]
    assert [f"row {row} (" in doubt for row in range(2, 6)] == [False, False, True, True]


def test_a_short_option_shows_its_vega_risk():
    # With a price that cannot move, the loss is that of the vol's own quantile.
    model = tr.GBM("A", spot=100, vol=0).with_moving_vols(0.9, correlation=0)
    call = Call("A", strike=100, expiry=1, implied_vol=0.3)
    result = tr.estimate(problem_of(model, (call, -1)), tr.ValueAtRisk(0.99), estimator=tr.Regression(scenarios=2**16))
    vol = 0.3 * math.exp(0.18 * stats.norm.ppf(0.99) - 0.18**2 / 2)
    assert_covers(result["var"], ql.blackFormula(1, 100, 100, vol * 0.96**0.5) - ql.blackFormula(1, 100, 100, 0.3))


def test_vols_move_with_the_given_correlations():
    book = [sample_contract("put", symbol=symbol) for symbol in "AB"]
    problem = problem_of(two_assets().with_moving_vols([0.5, 1], correlation=-0.6), *book)
    logs = draw(problem, 2**15).log().numpy()
    assert np.corrcoef(logs.T)[2] == pytest.approx([-0.6, -0.3, 1, 0.5], abs=4 / 2**7.5)
    assert logs[:, 2:].std(axis=0) == pytest.approx([0.1, 0.2], rel=4 / 2**8)


def test_paths_and_formulas_agree_under_moving_vols_and_a_curve():
    book = [sample_contract(name) for name in ("exchange", "digital_call", "share")]
    book += [sample_contract("down_out_call", implied_vol=0.2), sample_contract("put", implied_vol=0.4)]
    model = two_assets(rate=CURVE).with_moving_vols({"A": 1.5})
    exact, simulated = (problem_of(model, *book, horizon=0.1, pricing=pricing) for pricing in ("auto", "simulate"))
    scenarios = draw(exact, 8)
    assert_same_mean(simulated.inner_losses(scenarios, 40_000, Stream(2).noise()), exact.known_loss(scenarios))
    truths = tr.greeks(exact, scenarios[:2]).rows
    for ours, truth in zip(tr.greeks(simulated, scenarios[:2], budget=2**15).rows, truths, strict=True):
        assert_covers(ours, truth.estimate, widths=2.5, slack=1e-9)


@pytest.mark.parametrize("dynamics", [None, tr.Merton(intensity=0, mean=0, deviation=0)])
def test_a_curve_discounts_and_grows_as_quantlibs(dynamics):
    discounts = [1, *(math.exp(-time * rate) for time, rate in CURVE.rates.items())]
    curve = ql.DiscountCurve([TODAY + days for days in (0, 73, 365, 730)], discounts, ql.Actual365Fixed())
    model, call = two_assets(rate=CURVE, dividend=0).with_dynamics(dynamics), Call("A", strike=101, expiry=1.4)
    truth = ql.blackFormula(1, 101, 100 / curve.discount(1.4), 0.3 * 1.4**0.5, curve.discount(1.4))
    assert price(call, model) == pytest.approx(truth)
    twin = problem_of(model, replace(sample_contract("asian_call", 1.4), fixings=1), valuation_samples=2**14)
    assert twin.value == pytest.approx(truth, abs=4 * twin.value_error)
    cash = problem_of(model, Cash(), horizon=0.6)
    assert cash.known_loss(draw(cash, 1)).item() == pytest.approx(1 - 1 / curve.discount(0.6))


def test_a_curve_is_read_from_tenors_dates_or_years(write):
    curve = tr.read_curve(write("Tenor;Zero rate (%)\n73D;1\n2025-01-01;6,0\n2;5\n"), asof="2024-01-02")
    assert curve.rates == pytest.approx(CURVE.rates)
    with pytest.raises(tr.InputError, match="row 2, column rate: '4' would be 400%"):
        tr.read_curve(write("maturity,rate\n1Y,4\n"))

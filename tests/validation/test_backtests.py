import inspect

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from torchrisk.instruments import AsianPut, Put, Share
from torchrisk.measures import coverage

RETURNS = np.random.default_rng(1).normal(0, 0.015, (140, 2))
CLOSES = pd.DataFrame(100 * np.exp(RETURNS.cumsum(axis=0)), pd.bdate_range("2024-01-01", periods=140), ["A", "B"])
SPOT = CLOSES["A"].iloc[-1]


def run(*contracts, closes=CLOSES, horizon="1d", **settings):
    book = tr.Portfolio(map(tr.Position, contracts))
    settings = {"window": 60, "budget": 4096, "start": closes.index[-6]} | settings
    return tr.backtest(tr.read_prices(closes), book, horizon, **settings)


def test_a_shares_forecasts_and_losses_are_the_textbooks():
    result = run(Share("A"), horizon="2d", start=CLOSES.index[-8])
    rows = [132, 134, 136]
    assert (result.dates, result.ends) == (list(CLOSES.index[rows].date), list(CLOSES.index[[134, 136, 138]].date))
    assert result.losses == pytest.approx([-SPOT * np.expm1(RETURNS[row + 1 : row + 3, 0].sum()) for row in rows])
    deviations = np.array([RETURNS[row - 59 : row + 1, 0].std(ddof=1) * 2**0.5 for row in rows])
    assert result.var[0.99] == pytest.approx(-SPOT * np.expm1(-2.3263 * deviations - deviations**2 / 2), rel=0.005)


@pytest.mark.parametrize("law", [None, tr.Historical()])
def test_no_forecast_sees_a_later_price(law):
    changed = CLOSES.copy()
    changed.iloc[-3:-1] *= [0.7, 1.2]
    first, second = (run(Share("A"), Share("B"), closes=closes, law=law) for closes in (CLOSES, changed))
    assert (first.var[0.99] == second.var[0.99]).tolist() == [True, True, True, False, False]
    assert np.isclose(first.losses, second.losses).tolist() == [True, True, False, True, False]


def test_an_option_keeps_its_moneyness_and_maturity_whether_priced_or_simulated():
    terms = {"strike": 0.95 * SPOT, "expiry": 0.25}
    exact, simulated = (
        run(item, start=CLOSES.index[-3]) for item in (Put("A", **terms), AsianPut("A", fixings=1, **terms))
    )

    def value(row, later):
        then, vol = CLOSES["A"].iloc[row], RETURNS[row - 59 : row + 1, 0].std(ddof=1) * 252**0.5
        price = CLOSES["A"].iloc[row + later]
        return SPOT / then * ql.blackFormula(ql.Option.Put, 0.95 * then, price, vol * (0.25 - later / 252) ** 0.5)

    assert exact.losses == pytest.approx([value(row, 0) - value(row, 1) for row in (137, 138)])
    assert simulated.losses == pytest.approx(exact.losses, abs=0.01)
    assert simulated.var[0.99] == pytest.approx(exact.var[0.99], rel=0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0.006}, "whole number"),
        ({"start": "2030-01-01"}, "no date to test"),
        ({"measures": tr.MeanLoss()}, "only VaR and ES"),
    ],
)
def test_what_cannot_be_tested_is_refused(settings, message):
    with pytest.raises(tr.InputError, match=message):
        run(Share("A"), **settings)


@given(st.lists(st.booleans(), min_size=2, max_size=60), st.floats(0.5, 0.999))
def test_the_statistics_are_scipys_g_tests(hits, level):
    count, table = sum(hits), np.zeros((2, 2))
    np.add.at(table, (np.array(hits[:-1], int), np.array(hits[1:], int)), 1)
    independence = (0, 1)
    if table.sum(axis=0).all() and table.sum(axis=1).all():
        independence = stats.chi2_contingency(table, correction=False, lambda_=0)[:2]
    kupiec = stats.power_divergence([count, len(hits) - count], len(hits) * np.array([1 - level, level]), lambda_=0)
    assert coverage.kupiec(hits, level) == pytest.approx(tuple(kupiec), abs=1e-6)
    assert coverage.independence(hits) == pytest.approx(independence, abs=1e-6)
    both = kupiec[0] + independence[0]
    assert coverage.conditional_coverage(hits, level) == pytest.approx((both, stats.chi2.sf(both, 2)), abs=1e-6)


def test_the_summary_agrees_with_vartests_and_a_right_es_passes():
    vartests = pytest.importorskip("vartests")
    if "risk_conf_level" not in inspect.signature(vartests.kupiec_test).parameters:
        pytest.skip("the lowest versions bring an older vartests")
    losses, ones = np.random.default_rng(1).normal(size=4000), np.ones(4000)
    losses[-10:] = 2.5
    result = tr.Backtest([], [], losses, {0.99: 2.3263 * ones}, {0.99: 2.6652 * ones}, "", [])
    test, shortfall = result.var_test(0.99), result.es_test(0.99)
    theirs = vartests.kupiec_test((losses > 2.3263).astype(int), risk_conf_level=0.99)
    assert test.kupiec.statistic == pytest.approx(theirs["statistic"])
    assert (test.zone, test.zone_exceptions) == ("red", (losses[-250:] > 2.3263).sum())
    assert abs(shortfall.ratio - 1) < 3 * shortfall.standard_error < 0.06

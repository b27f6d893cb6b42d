"""Books of shares and listed options: hedges, delivery, dividends and the calendar."""

import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import torchrisk as tr
from tests.simulation.test_portfolio_problem import assert_same_mean, draw
from tests.support import assert_covers, listed_book, problem_of, shared_file
from torchrisk.instruments import AmericanCall, AmericanPut, Call, Put, Share
from torchrisk.noise import Stream

VAR = tr.ValueAtRisk(0.99)


def losses(problem, count=2**12):
    return problem.inner_losses(draw(problem, count), 1, Stream(2).noise())[:, 0]


def listed_problem(write, rows, horizon="10d", asof="2026-01-02", vol=0.25, rate=0.04, dividend=0.0, **reading):
    book = tr.read_positions(write(f"symbol,type,quantity,strike,expiry,multiplier\n{rows}"), asof=asof, **reading)
    return tr.PortfolioProblem(tr.GBM("A", spot=100, vol=vol, rate=rate, dividend=dividend, asof=asof), book, horizon)


@pytest.mark.parametrize(("strike", "protective", "short"), [(105, 146, 945), (115, 4, 1087), (125, 0, 1091)])
def test_exercise_does_not_undo_a_hedge(write, strike, protective, short):
    # The truths are QuantLib's, at the spot's 1% quantile.
    put = f"A260220P00{strike}000,option"
    for rows, truth in ((f"A,share,100,,,\n{put},1,,,", protective), (f"{put},-1,,,", short)):
        assert tr.estimate(listed_problem(write, rows), VAR, budget=1e5)["var"].estimate == pytest.approx(truth, abs=3)


def test_settlement_in_cash_ends_the_risk(write):
    problem = listed_problem(write, "A260220P00125000,option,-1,,,", 10 / 252, settlement="cash")
    assert problem.factor_names[1:] == ("A260220P00125000.alive", "A260220P00125000.proceeds")
    # As in release 0.1.
    assert tr.estimate(problem, VAR, budget=1e5)["var"].estimate == pytest.approx(361, abs=3)


def spread(kind, low, high, expiry):
    return [(kind("A", strike=low, expiry=expiry), 1), (kind("A", strike=high, expiry=expiry), -1)]


@settings(max_examples=30)
@given(
    low=st.floats(50, 140),
    gap=st.floats(1, 40),
    expiry=st.sampled_from([0.01, 0.04, 0.05, 0.3, 2]),
    vol=st.floats(0.05, 1),
    rate=st.floats(0, 0.08),
    ex_date=st.sampled_from([0.005, 0.03, 0.04, 0.1]),
    amount=st.sampled_from([0, 0.4, 3]),
    vol_of_vol=st.sampled_from([0, 0, 1]),
)
def test_hedges_never_lose_more_than_they_can(low, gap, expiry, vol, rate, ex_date, amount, vol_of_vol):
    model = tr.GBM("A", spot=100, vol=vol, rate=rate).with_dividends({"A": {ex_date: amount}})
    model, high = model.with_moving_vols(vol_of_vol), low + gap
    put, call = (kind("A", strike=low, expiry=expiry) for kind in (AmericanPut, AmericanCall))
    calls, puts = spread(AmericanCall, low, high, expiry), spread(AmericanPut, high, low, expiry)
    # The least that each is worth while it is whole. Early assignment can cost a dividend, or the strike's interest.
    discounted = low * math.exp(-rate * expiry)
    floors = [
        ([Share("A"), put], low),
        ([Share("A"), (call, -1)], 0),
        ([Share("A"), put, (call, -1)], discounted),
        (calls, 0),
        (puts, 0),
        ([*calls, *puts], gap - high * -math.expm1(-rate * expiry) - amount),
        ([(item, -size) for item, size in calls], -gap * math.exp(rate * 0.04) - amount),
    ]
    # An option that has expired or been exercised leaves shares, which have their own risk from then on.
    # Exercise follows the boundary at today's vol, so at the horizon it is the best choice only if vols are still.
    is_whole = expiry >= 0.04 and not (amount and (ex_date < 0.04 or (ex_date == 0.04 and vol_of_vol)))
    for book, floor in floors if is_whole else floors[:2]:
        problem = problem_of(model, *book, horizon=min(0.04, expiry))
        assert losses(problem).max() <= problem.value - floor + 0.01, book


def test_a_conversion_that_expires_leaves_no_risk_and_a_lone_put_leaves_shares():
    model, put = tr.GBM("A", spot=100, vol=0.3), AmericanPut("A", strike=104, expiry=0.01)
    conversion = problem_of(model, Share("A"), put, (AmericanCall("A", strike=104, expiry=0.01), -1))
    assert losses(conversion).abs().max() < 1e-9
    alone = problem_of(model, (put, -1))
    assert alone.factor_names == ("A", "A.at_0.01")
    later, then = draw(alone, 2**12).T
    torch.testing.assert_close(alone.value - losses(alone), (then < 104) * (later - 104))


def test_a_call_is_exercised_for_a_dividend_where_holding_is_worth_less():
    model = tr.GBM("A", spot=100, vol=0.3, rate=0.03).with_dividends({"A": {0.02: 3}})
    problem = problem_of(model, AmericanCall("A", strike=95, expiry=0.1))
    later, then = draw(problem, 2**12).T.numpy()

    def call(spot, left):
        upper = (np.log(spot / 95) + (0.03 + 0.045) * left) / (0.3 * left**0.5)
        return spot * norm.cdf(upper) - 95 * np.exp(-0.03 * left) * norm.cdf(upper - 0.3 * left**0.5)

    gain = then + 3 - 95 - call(then, 0.08)
    truth = np.where(gain > 0, later + (3 - 95) * np.exp(0.03 * 0.02), call(later, 0.06))
    assert 0.2 < (gain > 0).mean() < 0.8
    np.testing.assert_allclose((problem.value - losses(problem))[abs(gain) > 0.01], truth[abs(gain) > 0.01], atol=0.003)


def test_the_state_is_prices_and_only_the_fixings_that_cannot_be_avoided():
    assert listed_book().factor_names == ("A", "B", "A.at_0.01", "A.at_0.02", "A.at_0.03", "B.at_0.03")
    assert listed_book(horizon=0.005).factor_names == ("A", "B")


@pytest.mark.parametrize("settings", [{}, {"pricing": "simulate"}, {"settlement": "cash"}, {"vol_of_vol": 0.5}])
def test_each_position_earns_the_rate_on_average(settings):
    for position in listed_book(**settings).given[1]:
        model = listed_book(**settings).given[0]
        own = {"pricing": settings.get("pricing", "auto"), "valuation_samples": 2**12}
        problem = problem_of(model, position.instrument, discount=True, **own)
        found = losses(problem, 2**14)
        assert abs(found.mean()) < 4 * found.std() / 2**7 + 4 * problem.value_error + 0.004, position


def test_a_book_is_the_sum_of_its_positions_however_many_share_a_table():
    model = tr.GBM("A", spot=100, vol=0.3, rate=0.05)
    kinds = [Call, Put, AmericanPut] * 6
    book = [(kind("A", strike=82 + 2 * n, expiry=0.06 + n / 30), (-1) ** n * n) for n, kind in enumerate(kinds)]
    whole, spots = problem_of(model, *book), torch.linspace(60, 150, 41, dtype=torch.float64)[:, None]
    assert whole.known_terms == 1
    apart = sum(problem_of(model, item).known_loss(spots) for item in book)
    torch.testing.assert_close(whole.known_loss(spots), apart, atol=1e-3, rtol=0)


def test_paths_agree_with_the_grid_and_say_that_they_are_a_lower_bound():
    grid, paths = listed_book(), listed_book(pricing="simulate")
    assert paths.position_values.tolist() == pytest.approx(grid.position_values.tolist(), rel=0.01)
    assert ["fitted on paths" in " ".join(own.warnings) for own in (grid, paths)] == [False, True]
    scenarios = draw(grid, 2**13)
    gaps = paths.inner_losses(scenarios, 1, Stream(2).noise())[:, 0] - grid.known_loss(scenarios)
    assert_same_mean(gaps, 0)


def test_the_listed_book_has_its_true_value_and_risk():
    truth = json.loads(shared_file("../reference/listed.json").read_text())
    model = tr.read_market(shared_file("listed_market.csv"), rate=0.04, correlation=0.4)
    model = model.with_dividends(tr.read_dividends(shared_file("listed_dividends.csv"), asof="2022-12-28"))
    problem = tr.PortfolioProblem(model, tr.read_positions(shared_file("listed_book.csv"), asof=model.asof), 0.03968254)
    result = tr.estimate(problem, [VAR, tr.ExpectedShortfall(0.975)])
    assert problem.factor_names == model.symbols
    assert result.value == pytest.approx(truth["value"], rel=1e-4)
    assert [own.estimate for own in result.measures] == pytest.approx(
        [truth["var"]["0.99"], truth["es"]["0.975"]], rel=0.003
    )


@pytest.mark.parametrize(
    ("asof", "expiry"),
    [("2026-01-05", "1d"), ("2026-01-05", "2026-01-06"), ("2026-01-09", "2026-01-12"), ("2026-01-16", "2026-01-20")],
    ids=["days", "overnight", "weekend", "holiday"],
)
def test_a_straddle_that_ends_on_the_next_trading_day_has_one_risk(write, asof, expiry):
    rows = f"A,call,-1,100,{expiry},100\nA,put,-1,100,{expiry},100"
    problem = listed_problem(write, rows, "1d", asof, vol=0.3, rate=0)
    deviation = 0.3 / 252**0.5
    truth = 1e4 * deviation * (norm.ppf(0.995) - (2 / math.pi) ** 0.5)
    assert problem.settled == [0, 1]
    assert_covers(tr.estimate(problem, VAR, budget=1e5)["var"], truth, slack=1)


def test_the_calendar_is_the_exchanges_and_years_have_none(write):
    row = "A,call,1,100,2026-06-19,1"
    book, model = listed_problem(write, row, asof="2026-04-02").given[1], tr.GBM("A", spot=100, vol=0.2)
    ends = [str(tr.PortfolioProblem(model, book, "1d", calendar=name).period.date) for name in ("NYSE", "LSE")]
    assert ends == ["2026-04-06", "2026-04-07"]
    assert listed_problem(write, row, 0.04).horizon == 0.04
    assert tr.PortfolioProblem(model, book, "10d", calendar=None).horizon == 10 / 252
    with pytest.raises(tr.InputError, match="unknown calendar 'NYSEE'"):
        tr.PortfolioProblem(model, book, "1d", calendar="NYSEE")

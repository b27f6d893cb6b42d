"""Implied vols that move with history, and what rests on them."""

import functools
import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchrisk as tr
from tests.support import black_price, chain, problem_of, shared_file
from torchrisk.instruments import AmericanCall, AsianCall, Call, Put, Share
from torchrisk.measures import coverage
from torchrisk.noise import Stream

DATES, MONTH = pd.bdate_range(end="2025-12-31", periods=1500), 30 / 365


@functools.cache
def history():
    """B's price and vol. The vol's log changes by 0.05 a day, with a correlation of +0.6, unlike the rule's."""
    first, second = np.random.default_rng(1).standard_normal((2, len(DATES)))
    logs = np.array(list(itertools.accumulate(0.05 * (0.6 * first + 0.8 * second), lambda a, b: 0.98 * a + b)))
    closes = 100 * np.exp(0.015 * (first.cumsum() - first.sum()))
    return pd.DataFrame({"date": DATES, "B": closes}), pd.DataFrame(
        {"date": DATES, "B": 0.25 * np.exp(logs - logs[-1])}
    )


def inputs(vols=None):
    return tr.read_prices(history()[0]), tr.read_implied_vols(history()[1] if vols is None else vols)


def desk(vols=None, **settings):
    prices, vols = inputs(vols)
    return tr.calibrate(prices, law=tr.Desk(**settings), implied_vols=vols)


def straddle(size):
    return [(kind("B", strike=100, expiry=MONTH), size) for kind in (Call, Put)]


def moves(model):
    logs = problem_of(model, *straddle(1), horizon="1d").scenarios(2**14, Stream(0).noise()).log()
    return float(logs[:, 1].std()), float(logs.T.corrcoef()[0, 1])


def test_scenarios_follow_the_history_or_else_the_rule():
    assert moves(desk()) == pytest.approx((0.05, 0.6), rel=0.25)
    assert moves(desk(from_history=False)) == pytest.approx((0.073, -0.8), rel=0.1)
    warned = [
        any("by a rule" in text for text in problem_of(desk(from_history=own), *straddle(1)).warnings)
        for own in (True, False)
    ]
    assert warned == [False, True]


def test_points_and_mixed_units_read_as_fractions():
    table = history()[1]
    points, mixed = (desk(table.assign(B=table.B * np.where(table.index < last, 100, 1))) for last in (9999, 1300))
    assert moves(points) == pytest.approx(moves(desk())) == moves(mixed)
    assert [any("both fractions and points" in text for text in own.warnings) for own in (points, mixed)] == [
        False,
        True,
    ]


def test_histories_with_other_dates_are_warned_of_or_refused():
    table = history()[1]
    text = " ".join(desk(table[table.index % 7 > 0][:-3]).warnings)
    assert "lacks some of the prices' dates" in text
    assert "no vol on 2025-12-31" in text
    with pytest.raises(tr.InputError, match="has no vol by"):
        desk(table.assign(date=DATES + pd.Timedelta(days=3500)))


def test_a_short_expiry_moves_more_than_a_long_one():
    for expiry, power in (MONTH, 1.0), (2.0, (2 / MONTH) ** -0.4):
        problem = problem_of(desk(), Call("B", strike=100, expiry=expiry), horizon=1e-6, calendar=None)
        value = problem.value - float(problem.known_loss(torch.tensor([[100.0, 1.3]], dtype=torch.float64)))
        assert value == pytest.approx(black_price("call", 100, 100, expiry, 0.25 * 1.3**power, 0), rel=1e-4)


@pytest.mark.parametrize(("kind", "pricing"), [(Call, "auto"), (Call, "simulate"), (AmericanCall, "auto")])
def test_what_is_sticky_keeps_its_vol(kind, pricing):
    surfaces = tr.fit_surfaces(tr.read_quotes(chain(rate=0.0, dividend=1e-4)), rate=0.0)
    for sticky, strike in ("strike", 100), ("moneyness", 100 / 0.92):
        model = desk().with_surfaces(surfaces).with_vol_response(sticky=sticky)
        problem = problem_of(model, kind("B", strike=100, expiry=0.5), horizon=0.004, calendar=None, pricing=pricing)
        scenario = torch.tensor([[92.0, 1.0]], dtype=torch.float64)
        value = problem.value - float(problem.inner_losses(scenario, 2**18, Stream(0).noise()).mean())
        assert value == pytest.approx(black_price("call", 92, 100, 0.496, surfaces["B"].vol(strike, 0.5), 0), abs=0.07)


def test_still_vols_are_warned_of_where_they_matter():
    model = tr.GBM("B", spot=100, vol=0.25)

    def warnings(model, *book):
        return " ".join(tr.estimate(problem_of(model, *book, valuation_samples=2**10), budget=1e4).warnings)

    assert "held still" in warnings(model, *straddle(-1))
    assert "held still" in warnings(model, AsianCall("B", strike=100, expiry=1, fixings=4), (Share("B"), -0.5))
    assert "held still" not in warnings(model, (Share("B"), 1000), *straddle(-1))
    assert "held still" not in warnings(model.with_moving_vols(0), *straddle(-1))


def test_causes_and_groups_add_up():
    table = pd.DataFrame(
        {"symbol": "B", "type": ["call", "put", "share"], "quantity": [-1, -1, 0.1], "desk": ["x", "y", "x"]}
    )
    book = tr.read_positions(table.assign(strike=[100, 100, None], expiry=[0.5, 0.5, None]), group_by="desk")
    problem = tr.PortfolioProblem(desk(), book, 0.02, calendar=None, device="cpu")
    result = tr.estimate(problem, tr.ExpectedShortfall(0.975))
    causes = {own.cause: own.estimate for own in tr.risk_by_cause(problem, result)}
    decay = 2 * (black_price("call", 100, 100, 0.5, 0.25, 0) - black_price("call", 100, 100, 0.48, 0.25, 0))
    assert causes["time"] == pytest.approx(-decay, rel=1e-4)
    assert min(causes["vols"], causes["prices"]) > 0.1 * result["es"].estimate
    groups = {(own.by, own.group): own.estimate for own in tr.grouped_contributions(result, problem.portfolio)}
    assert groups["desk", "y"] == result.contributions[1].estimate
    totals = sum(causes.values()), groups["desk", "x"] + groups["desk", "y"], groups["underlying", "B"]
    assert totals == pytest.approx((result["es"].estimate,) * 3)


def test_vega_by_expiry_adds_up():
    problem = problem_of(desk(), Call("B", strike=100, expiry=0.05), Put("B", strike=100, expiry=3))
    found = {own.greek: own.estimate for own in tr.greeks(problem, names=["vega", "vega_by_expiry"]).rows}
    vegas = [100 * math.sqrt(time) * stats.norm.pdf(0.125 * math.sqrt(time)) for time in (0.05, 3)]
    assert sorted(found.values()) == pytest.approx([*vegas, sum(vegas)])


def test_a_past_day_is_replayed_and_a_stormy_period_raises_var():
    (closes, vols), model = history(), desk()
    (day,) = tr.replayed(model, inputs()[0], DATES[700].date(), inputs()[1])
    assert day.price["B"] == pytest.approx(closes.B[700] / closes.B[699] - 1, abs=1e-6)
    assert day.vol["B"] == pytest.approx(0.25 * (vols.B[700] / vols.B[699] - 1), abs=1e-6)
    returns = np.diff(np.log(closes.B), prepend=0) * np.where(DATES.year == 2021, 3, 1)
    prices = tr.read_prices(closes.assign(B=np.exp(returns.cumsum())))
    stressed = problem_of(tr.stressed_model(tr.calibrate(prices), prices, 2021), Share("B"), horizon="1d")
    own = returns[DATES.year == 2021]
    expected = -np.quantile(own - own.mean(), 0.1) * stressed.value
    assert tr.estimate(stressed, tr.ValueAtRisk(0.9))["var"].estimate == pytest.approx(expected, rel=0.05)
    with pytest.raises(tr.InputError, match="no return in 1987"):
        tr.replayed(model, prices, 1987)


def backtested(book, law, prices_and_vols=None, **settings):
    prices, vols = prices_and_vols or inputs()
    return tr.backtest(prices, tr.Portfolio(tr.Position(*own) for own in book), law=law, implied_vols=vols, **settings)


def test_a_realised_loss_has_the_change_of_a_positions_own_vol():
    (closes, vols), book = history(), [(Call("B", strike=100, expiry=MONTH, implied_vol=0.5), 1)]
    found = backtested(book, tr.Desk(), start=DATES[-9].date(), calendar=None)
    today = black_price("call", 100, 100, MONTH, 2 * vols.B[-9:-1].to_numpy(), 0)
    later = black_price(
        "call", 100 * (closes.B / closes.B.shift())[-8:].to_numpy(), 100, MONTH - 1 / 252, 2 * vols.B[-8:].to_numpy(), 0
    )
    assert found.losses == pytest.approx(today - later, abs=1e-6)


def test_both_ways_to_forecast_agree():
    quick, slow = (
        backtested(
            [*straddle(-1), (AsianCall("B", strike=100, expiry=1, fixings=2), size)][:count],
            tr.Desk(),
            start=DATES[-4].date(),
        )
        for size, count in ((0, 2), (1e-6, 3))
    )
    assert slow.losses == pytest.approx(quick.losses, abs=1e-4)
    assert slow.es[0.975] == pytest.approx(quick.es[0.975], rel=0.03)


def test_moving_vols_pass_the_backtest_that_still_ones_fail():
    still, moving = (backtested(straddle(1), law, start=DATES[500].date(), budget=2048) for law in (None, tr.Desk()))
    assert still.exceptions(0.99).mean() > 0.2
    assert moving.var_test(0.99).exact_p_values["kupiec"] > 0.05
    assert moving.es_test(0.975).p_value > 0.05


def test_a_short_straddle_on_the_vix():
    prices, vols = (
        tr.read_prices(shared_file("market/sp500_index.csv")),
        tr.read_implied_vols(shared_file("market/vix.csv")),
    )
    book = [(kind("SP500", strike=3783, expiry=MONTH), -1) for kind in (Call, Put)]
    assert 0.007 <= backtested(book, tr.Desk(), (prices, vols), start="2007-01-01").exceptions(0.99).mean() <= 0.014


def test_exact_p_values_are_those_of_counting_every_series():
    series = np.array(list(itertools.product([False, True], repeat=9)))
    chances = np.where(series, 0.2, 0.8).prod(axis=1)
    tests = {"kupiec": lambda own: coverage.kupiec(own, 0.8), "independence": coverage.independence}
    tests["conditional_coverage"] = lambda own: coverage.conditional_coverage(own, 0.8)
    for name, test in tests.items():
        ratios = np.array([test(own).statistic for own in series])
        for at in 0, 7, 73, 300, 511:
            expected = chances[ratios >= ratios[at] - 1e-9].sum()
            assert coverage.exact_p_values(series[at], 0.8)[name] == pytest.approx(expected)


def test_the_es_test_keeps_its_size_and_sees_a_fat_tail():
    generator = np.random.default_rng(0)
    (tail,) = coverage.tails_of(stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5), [0.975])

    def p_value(losses):
        return coverage.acerbi_szekely(losses, np.full(250, tail[0]), np.tile(tail[1:], (250, 1)), 0.975).p_value

    assert stats.kstest([p_value(generator.standard_normal(250)) for _ in range(100)], "uniform").pvalue > 0.01
    assert np.median([p_value(generator.standard_t(3, 250)) for _ in range(10)]) < 0.01

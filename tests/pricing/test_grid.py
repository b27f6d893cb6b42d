"""The grid's prices, against QuantLib, published figures and what must always hold."""

import csv

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrisk as tr
from benchmarks.peers.quantlib_grid import fine_price
from tests.support import problem_of, shared_file
from torchrisk.instruments import AmericanCall, AmericanPut, BermudanPut, Call, Put
from torchrisk.instruments.base import GridTerms
from torchrisk.pricing.grid import Grid, GridOption
from torchrisk.pricing.implied_vols import implied_vols

QUARTERLY = [(day, 1.2) for day in range(20, 1100, 91)]
CONTRACTS = [
    {"sign": -1, "strike": 100, "days": 1, "vol": 0.3, "rate": 0.05},
    {"sign": -1, "strike": 110, "days": 200, "vol": 0.25, "rate": 0.06, "dividends": QUARTERLY},
    {"sign": -1, "strike": 45, "days": 1095, "vol": 0.5, "rate": 0.04, "dividends": QUARTERLY},
    {"sign": -1, "strike": 125, "days": 365, "vol": 0.1, "rate": -0.01, "dividend": -0.05},
    {"sign": -1, "strike": 100, "days": 730, "vol": 0.3, "rate": 0.45},
    {"sign": 1, "strike": 60, "days": 120, "vol": 0.2, "rate": 0.03, "dividends": QUARTERLY},
    {"sign": 1, "strike": 95, "days": 21, "vol": 0.3, "rate": 0.03, "dividends": [(20, 4.0)]},
    {"sign": 1, "strike": 90, "days": 500, "vol": 0.15, "rate": -0.02},
    {"sign": 1, "strike": 100, "days": 400, "vol": 0.3, "rate": 0.03, "dividends": QUARTERLY, "exercises": 1},
    {"sign": -1, "strike": 108, "days": 360, "vol": 0.3, "rate": 0.08, "dividends": QUARTERLY, "exercises": 6},
]


def market(vol, rate, dividend=0.0, dividends=(), spot=100):
    model = tr.GBM("A", spot=spot, vol=vol, rate=rate, dividend=dividend)
    return model.with_dividends({"A": {day / 365: amount for day, amount in dividends}})


def grid(sign, strike, days, exercises=0, **own):
    dates = tuple(days * count / exercises / 365 for count in range(1, exercises))
    return Grid(market(**own), [GridOption(0, own["vol"], GridTerms(strike, sign, days / 365, not exercises, dates))])


@pytest.mark.parametrize("terms", CONTRACTS)
def test_prices_are_quantlibs_within_half_a_cent_in_a_hundred(terms):
    assert grid(**terms).solve().today[0] == pytest.approx(fine_price(spot=100, nodes=400, **terms), abs=0.005)


@pytest.mark.parametrize("terms", CONTRACTS[:4] + CONTRACTS[5:])
def test_the_measured_error_covers_the_distance_to_a_finer_grid(terms):
    usual, fine = grid(**terms).solve(), grid(**terms).solve(fineness=np.array([90.0]))
    assert abs(usual.today[0] - fine.today[0]) <= 2 * abs(usual.today_errors[0]) + 2e-4


def test_prices_are_longstaff_and_schwartzs():
    with shared_file("../reference/published/longstaff-schwartz-table1.csv").open() as file:
        rows = [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]
    for row in rows:
        contract = BermudanPut("A", strike=row["strike"], expiry=row["t"], exercises=round(50 * row["t"]))
        problem = problem_of(market(row["vol"], row["r"], spot=row["spot"]), contract, horizon=0.001)
        assert problem.value == pytest.approx(row["finite_difference"], abs=0.01)


def test_the_interval_of_a_value_holds_the_truth():
    # The truth is from QuantLib's QdFpAmericanEngine.
    problem = problem_of(market(0.2, 0, 0.06, spot=36), (AmericanCall("A", strike=40, expiry=1), 10_000))
    result = tr.estimate(problem, budget=1e4)
    assert result.value_low <= 9192.5 and result.value_high >= 9191.5  # noqa: PT018
    assert 0 < result.value_high - result.value_low < 20


@given(
    sign=st.sampled_from([1, -1]),
    strike=st.floats(1, 1000),
    days=st.integers(0, 2000),
    vol=st.sampled_from([0, 1e-6, 0.01, 0.3, 5]),
    rate=st.floats(-0.03, 0.15),
    amount=st.sampled_from([0, 0.5, 8]),
)
def test_more_rights_are_worth_more_and_no_more_than_what_they_can_get(sign, strike, days, vol, rate, amount):
    own = {"vol": vol, "rate": rate, "dividends": [(day, amount) for day, _ in QUARTERLY[:4]]}
    european, bermudan, american = (grid(sign, strike, days, count, **own).solve().today[0] for count in (1, 3, 0))
    most = 100 if sign > 0 else strike * max(1, np.exp(-rate * days / 365))
    assert 0 <= european <= bermudan + 0.01 <= american + 0.02 <= most + 0.03
    assert american >= sign * (100 - strike)


def test_parity_holds_with_cash_dividends_and_a_curve():
    curve = tr.ZeroCurve({0.2: 0.01, 1: 0.07})
    model = market(0.3, curve, dividends=QUARTERLY[:3])
    problem = problem_of(model, Call("A", strike=90, expiry=1), (Put("A", strike=90, expiry=1), -1))
    paid = sum(amount * np.exp(-float(model.interest(0.0, day / 365))) for day, amount in QUARTERLY[:3])
    assert problem.value == pytest.approx(100 - paid - 90 * np.exp(-0.07), abs=1e-5)


def test_threads_change_nothing():
    options = [GridOption(0, 0.3, GridTerms(strike, -1, 0.5, True)) for strike in range(50, 150)]
    given = market(0.3, 0.05, dividends=QUARTERLY), options, [0.1], np.linspace(50, 150, 9)[None]
    for one, two in zip(Grid(*given).solve(), Grid(*given, threads=2).solve(), strict=True):
        np.testing.assert_array_equal(one, two)


def test_prices_give_back_their_vols_and_impossible_ones_none():
    model, vols = market(0.2, 0.05, dividends=QUARTERLY), np.random.default_rng(0).uniform(0.15, 0.9, 24)
    terms = [GridTerms(80 + 2 * row, (-1) ** row, 0.3 + row / 20, row % 3 > 0) for row in range(24)]
    prices = Grid(model, [GridOption(0, *pair) for pair in zip(vols, terms, strict=True)]).solve().today
    stale = [(0, GridTerms(130, -1, 0.5, True), price) for price in (29.0, 131.0)]
    found = implied_vols(model, [(0, *pair) for pair in zip(terms, prices, strict=True)] + stale)
    assert found[:-2] == pytest.approx(vols, abs=1e-4)
    assert found[-2:] == [None, None]


def test_a_price_that_is_what_exercise_gives_is_met():
    book = tr.Portfolio([tr.Position(AmericanPut("A", strike=130, expiry=0.5), price=30.0)])
    problem = tr.PortfolioProblem(market(0.6, 0.05), book, "1d")
    assert problem.value == pytest.approx(30, abs=0.002)


@pytest.mark.parametrize("vol_of_vol", [0, 1.5])
def test_values_at_the_horizon_are_quantlibs_by_the_kernel_and_by_torch(vol_of_vol):
    model = market(0.25, 0.06, dividends=[(5, 1.0), (96, 1.0)]).with_moving_vols(vol_of_vol)
    problem = problem_of(model, AmericanPut("A", strike=105, expiry=160 / 365), horizon=10 / 365)
    rows = torch.tensor([(3, 1), (70, 1.2), (91, 0.6), (100, 1), (117, 1.7), (400, 1)], dtype=torch.float64)
    rows = rows if vol_of_vol else rows[:, :1]
    later = {"sign": -1, "strike": 105, "days": 150, "rate": 0.06, "dividends": [(86, 1.0)], "nodes": 300}
    truths = [fine_price(spot=row[0], vol=0.25 * (row[1] if vol_of_vol else 1), **later) for row in rows.tolist()]
    compiled = problem.known_loss(rows)
    assert (problem.value - compiled).tolist() == pytest.approx(truths, abs=0.005)
    torch.testing.assert_close(problem.known_loss(rows.requires_grad_()), compiled)

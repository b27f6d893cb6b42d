"""Exercise by regression: on several assets, under Heston, and of a user's contract."""

import csv
import re
from dataclasses import dataclass

import pytest
import QuantLib as ql
import torch

import torchrisk as tr
from tests.instruments.test_quantlib import TODAY
from tests.simulation.test_portfolio_problem import assert_same_mean, draw
from tests.support import price, problem_of, shared_file, two_assets
from torchrisk.instruments import AmericanPut, BermudanBasketPut, BermudanMaxCall, BermudanPut, Put, Share
from torchrisk.noise import Stream
from torchrisk.pricing import exercise

HESTON = tr.Heston(kappa=1.5, theta=0.08, vol_of_vol=0.6, rho=-0.6)


def gap(problem):
    return problem.portfolio.positions[0].instrument.policy.gap


@pytest.mark.parametrize("number", [1, 5, 6])
def test_max_calls_are_within_andersen_and_broadies_intervals(number):
    path = shared_file("book.csv").parent.parent / "reference" / "published" / "andersen-broadie-max-call.csv"
    with path.open() as file:
        row = {name: float(text) for name, text in list(csv.DictReader(file))[number].items()}
    symbols = "ABCDE"[: int(row["assets"])]
    model = tr.GBM(list(symbols), spot=row["spot"], vol=row["vol"], rate=row["r"], dividend=row["q"])
    problem = problem_of(model, BermudanMaxCall("|".join(symbols), strike=100, expiry=row["t"], exercises=9))
    assert row["low95"] < problem.value < row["high95"]
    assert 0 < gap(problem) < 0.004 * problem.value
    assert float(re.search(r"upper bound.*\((.*)\)", problem.warnings[0])[1]) == pytest.approx(gap(problem), rel=0.06)


@dataclass(frozen=True, kw_only=True)
class OwnPut(tr.Contract):
    fixings: int = 5

    def step(self, event, state):
        return tr.Step(cash=0.1, exercise=110 - event.price)


def test_the_bound_holds_the_true_value_even_of_a_poor_policy(monkeypatch):
    terms, model = {"strike": 110, "expiry": 1, "exercises": 5}, two_assets(rate=0.15)
    truth, good = price(BermudanPut("A", **terms), model), problem_of(model, BermudanBasketPut("A", **terms))
    assert good.value == pytest.approx(truth, rel=1e-3)
    fitted = exercise._fitted
    monkeypatch.setattr(exercise, "_fitted", lambda chance, realised: fitted(chance, 0.7 * realised))
    poor = problem_of(model, BermudanBasketPut("A", **terms))
    assert poor.value + 0.1 < truth < poor.value + gap(poor) < truth + 1


def test_a_users_contract_is_exercised_and_keeps_what_it_paid():
    problem = problem_of(two_assets(rate=0.15), OwnPut("A", expiry=1), horizon=0.5, discount=True)
    plain = price(BermudanPut("A", strike=110, expiry=1, exercises=5), two_assets(rate=0.15))
    assert plain + 0.1 < problem.value < plain + 0.5
    assert problem.factor_names == ("A", "position_1.alive", "position_1.proceeds")
    assert_same_mean(problem.inner_losses(draw(problem, 100_000), 1, Stream(2).noise())[:, 0], 0)


def on_a_heston_grid(spot, variance, days):
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed())) for rate in (0.08, 0))
    terms = HESTON.kappa, HESTON.theta, HESTON.vol_of_vol, HESTON.rho
    ql.Settings.instance().evaluationDate = TODAY
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), variance, *terms))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(-1, 105), ql.AmericanExercise(TODAY, TODAY + days))
    option.setPricingEngine(ql.FdHestonVanillaEngine(model, 100, 120, 40))
    return option.NPV()


def test_an_american_under_heston_is_quantlibs_today_and_at_the_horizon():
    model = tr.GBM("A", spot=100, vol=0.25, rate=0.08).with_dynamics(HESTON)
    problem = problem_of(model, AmericanPut("A", strike=105, expiry=0.6), horizon=0.04, valuation_samples=2**17)
    assert problem.value == pytest.approx(on_a_heston_grid(100, 0.0625, 219), rel=0.004)
    assert problem.value > 1.05 * price(Put("A", strike=105, expiry=0.6), model)
    rows = [(88, 0.12), (92, 0.02), (108, 0.05), (60, 0.06)]
    values = problem.value - problem.inner_losses(torch.tensor(rows).double(), 2**17, Stream(1).noise()).mean(dim=1)
    assert values.tolist() == pytest.approx([on_a_heston_grid(*row, 204) for row in rows], rel=0.01, abs=0.06)


def test_a_protective_put_under_heston_still_protects():
    model = tr.GBM("A", spot=100, vol=0.25, rate=0.03).with_dynamics(HESTON)
    put = BermudanPut("A", strike=150, expiry=0.12, exercises=6)
    problem = problem_of(model, Share("A"), put, horizon=0.05, valuation_samples=2**14)
    losses = problem.inner_losses(draw(problem, 64), 4000, Stream(1).noise()).mean(dim=1)
    assert losses.max() < 0.5

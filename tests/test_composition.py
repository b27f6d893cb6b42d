"""Every model, contract, law of scenarios and kind of vols works with every estimator, Greeks, monitors and files.

All the contracts are in one book. Each market is tried with each use, but the estimators take turns.
"""

import ast
import datetime
import functools
import itertools
from dataclasses import dataclass, replace
from unittest.mock import ANY

import numpy as np
import pandas as pd
import pytest
import torch

import torchrisk as tr
from examples.cliquet import Cliquet
from examples.lookback import LookbackPut
from tests.simulation.test_own_instruments import NoTouch, RememberingNoTouch
from tests.simulation.test_portfolio_problem import assert_same_mean
from tests.support import ROOT, assert_covers, chain, sample_contract
from torchrisk import instruments
from torchrisk.instruments import TYPES
from torchrisk.noise import Stream
from torchrisk.pricing.exercise import with_regressed_policy
from torchrisk.simulation import preparation

HORIZON = 0.04
HESTON, MERTON = (
    tr.Heston(kappa=2, theta=0.08, vol_of_vol=0.4, rho=-0.6),
    tr.Merton(intensity=2, mean=-0.04, deviation=0.05),
)
MODELS = {"gbm": None, "heston": HESTON, "merton": MERTON, "mixed": {"A": HESTON, "B": MERTON}}
MODELS |= {"local": None}
LAWS = {"own": None, "student": tr.StudentT(5), "historical": tr.Historical()}
VOLS = {"still": 0, "moving": {"B": 0.8}}
MARKETS = [own for own in itertools.product(MODELS, LAWS, VOLS) if own[0] != "local"]
MARKETS += [("local", "own", "still"), ("local", "desk", "own"), ("gbm", "desk", "own"), ("mixed", "desk", "own")]
LAWS |= {"desk": tr.Desk()}
REFUSALS = {"already moves its implied vols": lambda model, law, vols: model == "heston" and vols == "moving"}
"""Those of docs/models.md that a market can meet, and when."""
ESTIMATORS = [tr.Auto(), tr.Regression(scenarios=2**13), tr.Nested(), tr.Jackknife(), tr.Weighted(scenarios=2**13)]
ESTIMATORS += [tr.Sequential(), tr.Adaptive(), tr.Dynamic(), tr.Multilevel(), tr.DeltaGamma(scenarios=2**13)]


@dataclass(frozen=True, kw_only=True)
class DoubleNoTouch(tr.Contract):
    def begin(self, initials):
        return {"inside": 1.0}

    def watch(self, event, state):
        return tr.Step({"inside": state["inside"] * event.survival(80.0, 1) * event.survival(125.0, -1)})

    def step(self, event, state):
        return tr.Step(cash=state["inside"] if event.is_last else 0)


class ResumedNoTouch(RememberingNoTouch):
    def resume(self, state, path, dates):
        return state * self.carry(path)


@pytest.fixture(autouse=True)
def policies_fitted_once(monkeypatch, fitted={}):  # noqa: B006
    """A policy turns on the pricing model alone, and its fit is most of a problem's time."""

    def once(item, model, *dates, **settings):
        key = repr(item), model.dynamics_of(item.symbols), bool(model.vol_columns) and "B" in item.symbols
        if key not in fitted:
            fitted[key] = with_regressed_policy(item, model, *dates, **settings)
        return fitted[key]

    monkeypatch.setattr(preparation, "with_regressed_policy", once)


def contracts():
    short = {"expiry": 0.12, "strike": 101}
    book = [
        sample_contract(name, 0.12)
        for name in ("share", "call", "digital_put", "exchange", "himalayan", "forward", "future")
    ]
    book += [
        instruments.Put("B", strike=90, expiry=0.03, settlement="physical"),
        instruments.AsianCall("A", start=-0.05, fixings=6, **short),
        instruments.DownOutCall("A", barrier=85, rebate=1, start=-0.02, **short),
        instruments.UpInPut("B", strike=95, barrier=96, expiry=0.03),
        instruments.AmericanPut("A", **short),
        instruments.BermudanPut("B", strike=94, expiry=0.09, exercises=3, settlement="cash"),
        instruments.BasketPut("A|B", **short),
        instruments.BermudanMaxCall("A|B", exercises=2, **short),
        instruments.Autocallable(
            "A|B", expiry=0.12, fixings=4, coupon=0.02, barrier=0.9, coupon_barrier=0.95, memory=True
        ),
        Cliquet("B", expiry=0.12, start=-0.02, fixings=5, cap=0.03),
        DoubleNoTouch("A", expiry=0.12),
        LookbackPut("B", 4, expiry=0.12),
        ResumedNoTouch("A", 88, expiry=0.12),
        NoTouch("B", 80, expiry=0.12),
    ]
    sizes = (10 if item.symbol == "A|B" or not hasattr(item, "strike") else 1 for item in book[1:])
    return tr.Portfolio(map(tr.Position, book, [1, *(size * (-1) ** at for at, size in enumerate(sizes))]))


@functools.cache
def prices():
    returns = np.random.default_rng(3).multivariate_normal([0, 0], [[3.6e-4, 1.2e-4], [1.2e-4, 1.6e-4]], 300)
    levels = np.exp(returns.cumsum(axis=0) - returns.sum(axis=0)) * [100, 90]
    dates = pd.bdate_range(end=datetime.date(2025, 12, 31), periods=300)
    return tr.read_prices(pd.DataFrame({"date": dates, "A": levels[:, 0], "B": levels[:, 1]}))


def market(model, law, vols):
    fitted = tr.calibrate(prices(), rate=tr.ZeroCurve({0.05: 0.04, 1: 0.06}), law=LAWS[law])
    fitted = fitted.with_dividends({"A": {0.02: 1, 0.1: 1}}).with_dynamics(MODELS[model], steps_per_year=50)
    if model == "local":
        quoted = fitted.with_surfaces(tr.fit_surfaces(tr.read_quotes({"B": chain(spot=90, rate=0.04)}), rate=0.04))
        fitted = tr.fit_dynamics(quoted, tr.LocalVol)
    return fitted if vols == "own" else fitted.with_moving_vols(VOLS[vols])


@functools.cache
def problem_in(*choice):
    return tr.PortfolioProblem(
        market(*choice), contracts(), HORIZON, discount=True, valuation_samples=2**13, device="cpu"
    )


ALLOWED = [choice for choice in MARKETS if not any(applies(*choice) for applies in REFUSALS.values())]


def test_the_book_has_every_family_of_contract():
    held = {type(position.instrument).step for position in contracts() if position.instrument.is_stepped}
    others = {instruments.BermudanBasketCall.step}
    assert {kind.step for kind in TYPES.values() if kind.is_stepped} <= held | others


@pytest.mark.parametrize("choice", sorted(set(MARKETS) - set(ALLOWED)), ids="-".join)
def test_a_refusal_is_documented_with_its_reason(choice):
    (reason,) = (text for text, applies in REFUSALS.items() if applies(*choice))
    with pytest.raises(tr.InputError, match=reason):
        problem_in(*choice)
    assert reason in (ROOT / "docs" / "models.md").read_text()


def markets(choices):
    """Those of one model share a worker, and so its fitted policies."""
    group = pytest.mark.xdist_group
    return pytest.mark.parametrize(
        "choice", [pytest.param(own, id="-".join(own), marks=group(own[0])) for own in choices]
    )


def rough_losses(problem):
    scenarios = problem.scenarios(2**11, Stream(1).noise())
    return scenarios, problem.inner_losses(scenarios, 16, Stream(2).noise()).mean(dim=1)


@markets(ALLOWED)
def test_estimators_monitors_and_files(choice, tmp_path):
    problem, turn = problem_in(*choice), ALLOWED.index(choice)
    _, losses = rough_losses(problem)
    if choice[1:] == ("own", "still"):
        # With a curve, the default drift is its first rate, which is the horizon's too.
        assert abs(losses.mean()) < 4 * (losses.var() / len(losses) + problem.value_error**2).sqrt()

    measure, estimator = tr.LossProbability(float(losses.quantile(0.7))), ESTIMATORS[turn % len(ESTIMATORS)]
    is_rough = estimator.name == "delta_gamma"
    result = tr.estimate(problem, measure, estimator=estimator, budget=2e3 if is_rough else 3e4)
    assert_covers(result.measures[0], 0.3, slack=0.25 if is_rough else 0.08)
    result.save(tmp_path / "result.json")
    assert tr.Result.load(tmp_path / "result.json").measures == result.measures

    store = tr.simulate_paths(problem, budget=1600, inner_samples=4, steps=2, spread=0, greeks=())
    assert_same_mean(store.losses().mean(dim=0) - losses[: len(store)], 0)
    store.save(tmp_path / "paths.safetensors")
    monitor, _ = tr.train_monitor(tr.PathStore.load(tmp_path / "paths.safetensors"), measure.threshold, tr.Logit())
    monitor.save(tmp_path / "monitor.safetensors")
    assert 0.1 < tr.load(tmp_path / "monitor.safetensors").assess(0.0, monitor.today).probability < 0.6


@markets([choice for choice in ALLOWED if choice[1] == "own"])
def test_closed_form_prices_are_saved(choice, tmp_path):
    problem = problem_in(*choice)
    scenarios = problem.scenarios(64, Stream(1).noise())
    proxy, _ = tr.train(problem, tr.ClosedFormPrices() + tr.Polynomials(1), budget=4e3)
    proxy.save(tmp_path / "proxy.safetensors")
    torch.testing.assert_close(tr.load(tmp_path / "proxy.safetensors")(scenarios), proxy(scenarios))


@markets([("gbm", "historical", "moving"), ("merton", "own", "still"), ("mixed", "student", "moving")])
def test_subsampling(choice):
    problem = problem_in(*choice)
    (scenarios, losses), subsampled = rough_losses(problem), tr.Subsampled(problem, "mixed")
    gaps = subsampled.inner_losses(scenarios[:512], 4, Stream(3).noise()).mean(dim=1) - losses[:512]
    assert abs(gaps.mean()) < 4 * (gaps.var() / len(gaps) + problem.value_error**2 + subsampled.loss_error**2).sqrt()


@markets([choice for choice in ALLOWED if choice[1] == "own"])
def test_greeks(choice):
    """The law of the scenarios plays no part in them."""
    problem = problem_in(*choice)
    found = tr.greeks(problem, names=["value", "delta", "gamma", "vega", "theta", "rho", "rho_by_pillar"], budget=2**10)
    assert_covers(found["value"], problem.value, widths=3, slack=4 * problem.value_error)
    slack = 0.03 if choice[0] == "local" else 1e-3
    assert found["rho"].estimate == pytest.approx(found["rho_0.05y"].estimate + found["rho_1y"].estimate, rel=slack)
    assert len(found.warnings) == len(problem.warnings) + (choice[0] == "local")


def test_subsampling_takes_vols_of_a_positions_own():
    book = tr.Portfolio(
        tr.Position(replace(sample_contract(name), implied_vol=0.5)) for name in ("asian_put", "up_out_put")
    )
    problem = tr.PortfolioProblem(market("gbm", "own", "still"), book, HORIZON, device="cpu")
    scenarios = problem.scenarios(3, Stream(1).noise())
    whole, drawn = (own.inner_losses(scenarios, 40_000, Stream(2).noise()) for own in (problem, tr.Subsampled(problem)))
    assert_same_mean(whole - drawn, 0)


def test_nothing_outside_instruments_tests_a_contracts_class():
    kinds = {base.__name__ for kind in TYPES.values() for base in kind.__mro__} - {"object", "Instrument"}

    def tested(source):
        for node in ast.walk(ast.parse(source)):
            is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass")
            if is_call or isinstance(node, ast.Compare | ast.MatchClass):
                names = (getattr(own, "id", getattr(own, "attr", None)) for own in ast.walk(node))
                yield from (ast.unparse(node) for name in names if name in kinds)

    assert [*tested("isinstance(item, Put)"), *tested("type(item) is instruments.Call")] == [ANY, ANY]
    paths = (path for path in (ROOT / "torchrisk").rglob("*.py") if path.parent.name != "instruments")
    assert [(path.name, found) for path in paths for found in tested(path.read_text())] == []

"""Books in several currencies, with every feature."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchrisk as tr
from tests.simulation.test_portfolio_problem import assert_same_mean
from tests.support import ROOT, assert_covers, black_price, problem_of, sample_contract
from torchrisk.instruments import AmericanPut, Call, Cash, Forward, Future, Put, Share
from torchrisk.noise import Stream
from torchrisk.simulation.transitions import Chain, Transition

RATES = {"USD": 0.05, "EUR": tr.ZeroCurve({0.25: 0.01, 2: 0.03}), "JPY": -0.01}


def market(currency="USD", **settings):
    spots, vols = {"A": 100, "B": 90, "EURUSD": 1.1, "USDJPY": 150}, [0.3, 0.2, 0.12, 0.15]
    model = tr.GBM(list(spots), spot=spots, vol=vols, dividend={"A": 0.02}, **{"correlation": 0.4} | settings)
    return model.with_currencies(currency, RATES, assets={"A": "EUR", "B": "USD"})


def book(*positions):
    return tr.Portfolio(tr.Position(item, size, currency=currency) for item, size, currency in positions)


def test_the_reference_book():
    model = tr.GBM(["EURUSD", "NORD", "WEST"], spot=[1.07, 80, 150], vol=[0.09, 0.3, 0.25], correlation=0.3)
    held = book(
        *(
            (Share("NORD"), 9000, "EUR"),
            (Put("NORD", strike=76, expiry=0.5), 4000, "EUR"),
            (Share("WEST"), -1500, "USD"),
        ),
        *((Cash(), 250000, "EUR"), (Forward("EURUSD", strike=1.09, expiry=1), -6e5, "USD")),
        (Call("EURUSD", strike=1.1, expiry=0.25), -4e5, "USD"),
    )
    result = tr.estimate(tr.PortfolioProblem(model.with_currencies("USD", {"USD": 0.04, "EUR": 0.02}), held, 10 / 252))
    assert result.value == pytest.approx(827199, rel=1e-6)
    assert [own.estimate for own in result.measures] == pytest.approx([79183.3, 79333.1], rel=1e-3)


CONTRACTS = [Share("A"), sample_contract("put"), sample_contract("asian_call"), sample_contract("down_out_call")]
CONTRACTS += [AmericanPut("A", strike=110, expiry=0.5), AmericanPut("A", strike=110, expiry=0.02)]
CONTRACTS += [sample_contract("put", 0.02), Future("A", expiry=0.3), Forward("A", strike=90, expiry=1)]


@pytest.mark.parametrize("pricing", ["auto", "simulate"])
def test_a_foreign_book_is_its_own_currencys_times_the_rate_of_exchange(pricing):
    settings = {"pricing": pricing, "valuation_samples": 2**12}
    own = problem_of(tr.GBM("A", spot=100, vol=0.3, dividend=0.02, rate=RATES["EUR"]), *CONTRACTS, **settings)
    foreign = problem_of(market(), *CONTRACTS, **settings)
    assert foreign.position_values.tolist() == pytest.approx((1.1 * own.position_values).tolist(), rel=1e-6, abs=1e-9)
    assert float(foreign.model.drift[0]) == pytest.approx(-0.01)
    scenarios = foreign.scenarios(50, Stream(0).noise())
    plain = scenarios[:, [foreign.factor_names.index(name) for name in own.factor_names]]
    plain[:, -1] /= scenarios[:, 1]
    first, second = (
        x.value - x.inner_losses(at, 4, Stream(1).noise()) for x, at in ((foreign, scenarios), (own, plain))
    )
    torch.testing.assert_close(first, second * scenarios[:, 1:2], rtol=1e-5, atol=1e-4)

    names = ["value", "delta", "gamma", "vega", "theta", "rho", "rho_by_pillar"]
    ours, theirs = (tr.greeks(x, names=names, budget=2**10) for x in (foreign, own))
    found = {(row.symbol, row.greek.replace("_EUR", "")): row.estimate for row in ours.rows}
    expected = {("A", row.greek): 1.1 * row.estimate for row in theirs.rows}
    expected |= {("EURUSD", "delta"): theirs["value"].estimate, ("A|EURUSD", "gamma"): theirs["delta", "A"].estimate}
    assert found == pytest.approx(expected | {("EURUSD", "gamma"): 0}, rel=1e-5, abs=1e-8)


def test_inverse_pairs_crosses_and_quantos():
    held = book(
        (Cash(), 150, "JPY"),
        (Call("EURJPY", strike=160, expiry=1), 1, None),
        (Call("A", strike=100, expiry=1), 1, "USD"),
        (Forward("USDJPY", strike=140, expiry=1), 1, "USD"),
    )
    euro, cross = float(RATES["EUR"].interest(1)), math.sqrt(0.12**2 + 0.15**2 + 0.8 * 0.12 * 0.15)
    expected = [
        1,
        black_price("call", 165 * math.exp(-0.01 - euro), 160, 1, cross, -0.01) / 150,
        black_price("call", 100 * math.exp(euro - 0.02 - 0.4 * 0.3 * 0.12), 100, 1, 0.3, 0.05),
        math.exp(-0.05) - 140 * math.exp(0.01) / 150,
    ]
    for currency, rate in ("USD", 1), ("EUR", 1 / 1.1), ("JPY", 150):
        problem = tr.PortfolioProblem(market(currency), held, "10d", device="cpu")
        assert problem.position_values.tolist() == pytest.approx([own * rate for own in expected])
        assert sum("quantos" in text for text in problem.warnings) == 1


@pytest.mark.parametrize("expiry", [0.01, 1.0])
def test_a_forward_hedges_a_deposit_even_past_its_expiry(expiry):
    held = book(
        (Cash("EUR"), math.exp(-RATES["EUR"].interest(expiry)), None),
        (Forward("EURUSD", strike=1, expiry=expiry), -1, None),
    )
    problem = tr.PortfolioProblem(market(), held, 0.04, device="cpu")
    assert problem.known_loss(problem.scenarios(100, Stream(0).noise())).std() < 1e-12


def test_pence_are_a_hundredth_wherever_they_are_named():
    for spot, in_market, in_book, price in (
        (250, "GBp", "", ""),
        (250, "", "GBp", ""),
        (250, "GBX", "GBp", 250),
        (2.5, "GBP", "GBp", 250),
        (250, "GBp", "GBP", 2.5),
    ):
        table = pd.DataFrame(
            {"symbol": ["V", "GBPUSD"], "spot": [spot, 1.25], "vol": 0.2, "currency": [in_market, "USD"]}
        )
        held = tr.read_positions(
            pd.DataFrame({"symbol": ["V"], "type": "share", "quantity": 1000, "price": price, "currency": in_book})
        )
        problem = tr.PortfolioProblem(tr.read_market(table, correlation=0).with_currencies("USD"), held, "10d")
        assert (problem.value, [text for text in problem.warnings if "divided by 100" not in text]) == (
            pytest.approx(3125),
            [],
        )


def test_a_currency_with_no_pair_is_an_error_or_with_no_currency_a_warning():
    held = tr.read_positions(
        pd.DataFrame({"symbol": ["B", "cash"], "type": ["share", "cash"], "quantity": 1, "currency": ["USD", "CHF"]})
    )
    with pytest.raises(tr.InputError, match="row 2: CHF has no rate of exchange"):
        tr.PortfolioProblem(market(), held, "10d")
    assert "Set currency=" in tr.PortfolioProblem(tr.GBM("B", spot=1, vol=0.1), held, "10d").warnings[0]


def test_what_is_paid_stays_in_its_currency_along_a_chain():
    problem = problem_of(market(), sample_contract("call", 0.01), horizon=0.5)
    chain = Chain(problem)
    state = chain.state(chain.today()[:, None].repeat(1, 100_000))
    for at, (start, end) in enumerate([(0, 0.1), (0.1, 0.5)]):
        state = Transition(chain, start, end)(state, Stream(at).noise())
    stepped, whole = chain.scenarios(state), problem.scenarios(100_000, Stream(5).noise())
    assert_same_mean((stepped[:, -1] * stepped[:, 1] ** 4 - whole[:, -1] * whole[:, 1] ** 4)[None], 0)


def test_bonds_currencies_and_foreign_shares_are_martingales():
    rates = {
        name: tr.HullWhite(mean_reversion=speed, vol=vol)
        for name, speed, vol in (("USD", 0.03, 0.01), ("EUR", 0.2, 0.02), ("JPY", 0, 0.015))
    }
    ties = {"USD": {"EUR": 0.4, "A": 0.2}, "EUR": {"EURUSD": -0.4, "A": 0.2}, "JPY": {"USDJPY": 0.4}}
    model, times = market(correlation=0.2).with_rates(rates, correlation=ties), [0.5, 2, 5]
    paths = tr.simulate_market(model, times, 200_000)
    for currency, spot in ("USD", 1), ("EUR", 1.1), ("JPY", 1 / 150):
        assert_same_mean(paths.discounted(paths.banks[currency], currency), spot)
        assert_same_mean(
            paths.discounted(paths.bond(currency, 12), currency),
            spot * math.exp(-model.curve_of(currency).interest(12)),
        )
    assert_same_mean(paths.discounted(paths.prices["A"], "EUR") * torch.exp(0.02 * torch.tensor(times))[:, None], 110)
    assert float(
        torch.stack([paths.shifts["EUR"][0], paths.prices["EURUSD"][0].log()]).corrcoef()[0, 1]
    ) == pytest.approx(-0.4, abs=0.06)


@functools.cache
def multi_asset(law=None, **settings):
    files = ROOT / "examples"
    yields, fx = tr.read_yields(files / "yields.csv"), tr.read_fx(files / "fx.csv")
    history = tr.joint_history(tr.read_prices(files / "prices.csv"), fx=fx, yields=yields)
    held = tr.read_positions(files / "multi_asset.csv", asof=history.asof)
    model = tr.calibrate(history, symbols=tr.needed_symbols(held, history, "USD"), rate=yields.curve(), law=law)
    model = model.with_currencies("USD", {"EUR": 0.02, "GBP": 0.04}).with_rates(
        tr.HullWhite(mean_reversion=0.03, vol=0.01)
    )
    return tr.PortfolioProblem(model, held, "10d", **{"device": "cpu"} | settings)


@functools.cache
def truth():
    return tr.estimate(multi_asset(), tr.ValueAtRisk(0.9))["var"].estimate


@pytest.mark.parametrize(
    "estimator",
    [
        tr.Auto(),
        tr.Regression(),
        tr.Nested(),
        tr.Jackknife(),
        tr.Weighted(),
        tr.Sequential(),
        tr.Adaptive(),
        tr.Dynamic(),
        tr.Multilevel(),
        tr.DeltaGamma(),
    ],
    ids=lambda own: own.name,
)
def test_every_estimator_agrees_with_the_closed_forms(estimator):
    result = tr.estimate(multi_asset(pricing="simulate"), tr.LossProbability(truth()), estimator=estimator, budget=5e4)
    assert_covers(result.measures[0], 0.1, slack=0.02)


def test_proxies_and_monitors_learn_the_whole_book(tmp_path):
    problem, scenarios = multi_asset(pricing="simulate"), multi_asset().scenarios(2000, Stream(0).noise())
    exact = problem.value - multi_asset().known_loss(scenarios)
    for recipe, tolerance in (
        (tr.Splines(), 0.03),
        (tr.ClosedFormPrices() + tr.Polynomials(2), 0.03),
        (tr.Network(16, 1, epochs=10), 0.15),
    ):
        tr.train(problem, recipe, budget=5e4)[0].save(tmp_path / "proxy")
        assert (tr.load(tmp_path / "proxy").predict(scenarios) - exact).std() < tolerance * exact.std()
    monitor, _ = tr.train_monitor(
        tr.simulate_paths(multi_asset(), budget=2e4, inner_samples=2, steps=2), truth(), tr.Logit()
    )
    assert monitor.assess(0.0, monitor.today).probability == pytest.approx(0.1, abs=0.04)
    assert "USD.10y" in monitor.factors


def test_a_position_of_no_size_in_a_new_currency_changes_nothing():
    held = [(Share("B"), 1, None)]
    first, second = (
        tr.estimate(tr.PortfolioProblem(market(), book(*own), "10d"))["es"]
        for own in (held, [*held, (Cash(), 0, "JPY")])
    )
    assert first.estimate == pytest.approx(second.estimate, rel=1e-4)


def test_a_backtest_has_the_moves_of_prices_and_pairs():
    files = ROOT / "examples"
    history = tr.joint_history(tr.read_prices(files / "prices.csv"), fx=tr.read_fx(files / "fx.csv"))
    found = tr.backtest(
        history, book((Share("ELM"), 1, "EUR")), currency="GBP", start="2025-12-01", law=tr.Historical()
    )
    price, euro, pound = history.closes(["ELM", "EURUSD", "GBPUSD"]).T
    values = (price * euro / pound)[-len(found.losses) - 1 :]
    assert found.losses == pytest.approx(-values[-1] * np.diff(values) / values[:-1])

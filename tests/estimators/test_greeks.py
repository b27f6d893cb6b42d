import math

import pytest
import QuantLib as ql
import torch

import torchrisk as tr
from tests.instruments.test_quantlib import TODAY, process, value
from tests.support import (
    BARRIERS,
    CORE_TYPES,
    assert_covers,
    experiment,
    price,
    problem_of,
    sample_contract,
    two_assets,
)
from torchrisk.instruments import Call, Cash, Himalayan, Put, Share
from torchrisk.noise import Stream

WITH_FORMULA = [(name, {}) for name in CORE_TYPES if "asian" not in name and name not in ("cash", "himalayan")]
WITH_FORMULA += [(name, {key: 0.3}) for name in BARRIERS[1::2] for key in ("watch_from", "watch_until")]


def by_bumps(make):
    """Central differences of today's value. `make(elapsed)` is the contract after so much time."""

    def at(spot=(100, 90), vol=0.3, rate=0.05, elapsed=0.0):
        return price(make(elapsed), two_assets(spot=list(spot), vol=[vol, 0.2], rate=rate))

    return {
        ("delta", "A"): (at(spot=(100.01, 90)) - at(spot=(99.99, 90))) / 0.02,
        ("gamma", "A"): (at(spot=(100.01, 90)) - 2 * at() + at(spot=(99.99, 90))) / 1e-4,
        ("vega", "A"): (at(vol=0.3001) - at(vol=0.2999)) / 2e-4,
        "rho": (at(rate=0.0501) - at(rate=0.0499)) / 2e-4,
        "theta": (at(elapsed=1e-4) - at(elapsed=-1e-4)) / 2e-4,
    }


@pytest.mark.parametrize("name", ["call", "put", "digital_call", "digital_put"])
def test_european_greeks_are_quantlibs(name):
    kind = ql.Option.Call if "call" in name else ql.Option.Put
    payoff = ql.CashOrNothingPayoff(kind, 101, 10) if "digital" in name else ql.PlainVanillaPayoff(kind, 101)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + 146))
    value(option, ql.AnalyticEuropeanEngine(process(100, 0.3, 0.05, 0.02)))
    result = tr.greeks(problem_of(two_assets(), (sample_contract(name, 0.4), -3)))
    assert [row.greek for row in result.rows] == ["delta", "gamma", "vega", "theta", "rho"]
    for row in result.rows:
        assert row.low == row.estimate == row.high == pytest.approx(-3 * getattr(option, row.greek)(), abs=1e-8)


@pytest.mark.parametrize(("name", "terms"), WITH_FORMULA)
def test_closed_form_greeks_are_differences_of_prices_and_simulated_ones_agree(name, terms):
    def make(elapsed):
        return sample_contract(name, 0.5 - elapsed, **{key: time - elapsed for key, time in terms.items()})

    exact = tr.greeks(problem_of(two_assets(), make(0)))
    for key, bumped in by_bumps(make).items():
        assert exact[key].estimate == pytest.approx(bumped, rel=1e-4, abs=1e-6), key
    simulated = tr.greeks(problem_of(two_assets(), make(0), pricing="simulate"), budget=2**17)
    assert (simulated.inner_samples > 0) == (name != "share")
    for ours, truth in zip(simulated.rows, exact.rows, strict=True):
        assert_covers(ours, truth.estimate, widths=2.5, slack=1e-9)
        assert ours.high - ours.low < 0.2 * abs(truth.estimate) + 0.05


@pytest.mark.parametrize(
    "contract", [sample_contract("asian_put"), Himalayan("A|B", expiry=0.5)], ids=["asian", "himalayan"]
)
def test_greeks_with_no_closed_form_agree_with_differences_on_common_noise(contract):
    """The Himalayan's assets differ, so its payoff jumps and its derivative along a path would be biased."""
    problem = problem_of(two_assets(), contract, horizon=0.01)
    result = tr.greeks(problem, [[100, 90][: len(contract.symbols)]], budget=2**19)

    def at(a, b):
        losses = problem.simulated_losses(
            torch.tensor([[a, b]]).double()[:, : len(contract.symbols)], 2**21, Stream(1).noise()
        )
        return -float(losses.double().mean())

    assert result["delta", "A"].estimate == pytest.approx((at(101, 90) - at(99, 90)) / 2, rel=0.015)
    assert result["gamma", "A"].estimate == pytest.approx((at(104, 90) - 2 * at(100, 90) + at(96, 90)) / 16, rel=0.1)


def test_an_own_instrument_that_jumps_needs_no_declaration():
    class Corridor(tr.Instrument):
        def payoff(self, path):
            return 10 * ((path.final > 95) & (path.final < 110))

    digitals = sample_contract("digital_call", strike=95), (sample_contract("digital_call", strike=110), -1)
    ours, exact = (tr.greeks(problem_of(two_assets(), *book)) for book in ([Corridor("A", expiry=0.5)], digitals))
    for row, truth in zip(ours.rows, exact.rows, strict=True):
        assert_covers(row, truth.estimate, widths=2.5)


def test_cross_gamma_is_counted_once_and_margrabes_greeks_are_homogeneous():
    result = tr.greeks(problem_of(two_assets(), sample_contract("exchange")), names=["value", "delta", "gamma"])
    assert 100 * result["delta", "A"].estimate + 90 * result["delta", "B"].estimate == pytest.approx(
        result["value"].estimate
    )
    assert 100 * result["gamma", "A"].estimate + 90 * result["gamma", "A|B"].estimate == pytest.approx(0, abs=1e-12)


def test_positions_add_up_to_the_book():
    book = (
        sample_contract("call"),
        (sample_contract("asian_put"), -2),
        (Share("A"), 3),
        Cash(),
        sample_contract("exchange"),
    )
    whole, each = (tr.greeks(problem_of(two_assets(), *book), by_position=on, budget=2**12) for on in (False, True))
    assert {row.position for row in each.rows} == set("12345")
    for row in whole.rows:
        assert sum(own.estimate for own in each.rows if own[2:4] == row[2:4]) == pytest.approx(row.estimate)
    assert whole["theta"].estimate == pytest.approx(sum(row.estimate for row in whole.rows if row.greek == "theta"))


@pytest.mark.parametrize("pricing", ["auto", "simulate"])
def test_greeks_in_a_scenario_are_at_the_horizon_and_follow_its_state(pricing):
    problem = problem_of(two_assets(), sample_contract("down_in_put"), horizon=0.2, pricing=pricing)
    result = tr.greeks(problem, {"A": [95, 108], "position_1.untouched": [1, 0]}, budget=2**17)
    for number, spot, name in (1, 95, "down_in_put"), (2, 108, "put"):
        later = tr.greeks(problem_of(two_assets(spot=[spot, 90]), sample_contract(name, 0.3)))
        for ours, truth in zip([row for row in result.rows if row.scenario == number], later.rows, strict=True):
            assert_covers(ours, truth.estimate, widths=2.5, slack=1e-9)


@pytest.mark.parametrize("name", [name for name in CORE_TYPES if name != "cash"])
@pytest.mark.parametrize(("expiry", "vol"), [(0, 0.3), (1e-9, 0.3), (0.5, 0)])
@pytest.mark.parametrize("spot", [101, 120])
def test_greeks_at_expiry_or_with_no_vol_are_finite(name, expiry, vol, spot):
    problem = problem_of(
        two_assets(spot=[spot, 90], vol=vol), sample_contract(name, expiry), pricing="simulate", valuation_samples=64
    )
    result = tr.greeks(problem, budget=256)
    assert all(math.isfinite(row.low) and math.isfinite(row.high) for row in result.rows)


def test_with_no_vol_an_asian_in_the_money_has_a_forwards_greeks():
    result = tr.greeks(
        problem_of(two_assets(vol=0, rate=0, dividend=0), sample_contract("asian_call", strike=80)), budget=256
    )
    assert [result[name, "A"].estimate for name in ("delta", "gamma")] == pytest.approx([1, 0], abs=1e-9)


def test_a_proxys_greeks_cover_the_books():
    problem = experiment("ex10e")
    proxy, _ = tr.train(problem, tr.Polynomials(5) + tr.CrossTerms(5), budget=5e5)
    scenario = [[100 + index for index in range(10)]]
    ours = tr.greeks(proxy, scenario, names=["value", "delta", "gamma"])
    exact = tr.greeks(experiment("ex10e", "pricing=auto"), scenario, names=["value", "delta", "gamma"])
    for truth in [row for row in exact.rows if row.greek != "value"]:
        assert_covers(ours[truth.greek, truth.symbol], truth.estimate, slack=0.03 * abs(truth.estimate))
    assert_covers(ours["value"], exact["value"].estimate)
    assert ours["delta", "S1"].high - ours["delta", "S1"].low < 0.5


@pytest.mark.parametrize("pricing", ["auto", "simulate"])
def test_delta_gamma_is_the_taylor_series_at_the_median_scenario(pricing):
    book = (sample_contract("exchange"), -4), (Put("B", strike=88, expiry=0.2), 2), Call("A", strike=100, expiry=0.05)
    model, measures = two_assets(), [tr.ValueAtRisk(0.99), tr.MeanLoss()]
    exact = problem_of(model, *book, horizon=0.1)
    centre = torch.cat([model.spot * torch.exp((model.drift - model.vol**2 / 2) * 0.1), torch.zeros(1)])

    def loss(scenario):
        return exact.known_loss(scenario[None])[0]

    slope, bend = torch.autograd.functional.jacobian(loss, centre), torch.autograd.functional.hessian(loss, centre)
    moves = exact.scenarios(10**6, Stream(1).noise()) - centre
    losses = loss(centre) + moves @ slope + 0.5 * ((moves @ bend) * moves).sum(dim=1)
    result = tr.estimate(
        problem_of(model, *book, horizon=0.1, pricing=pricing), measures, estimator=tr.DeltaGamma(), budget=2e5
    )
    for measure, estimate in zip(measures, result.measures, strict=True):
        assert_covers(estimate, measure(losses), slack=0.015 * float(losses.std()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.greeks(tr.GaussianProblem()), "need a book"),
        (lambda: tr.greeks(experiment("put"), names=["vanna"]), "unknown Greek"),
        (lambda: tr.greeks(experiment("put"), [[1, 2]]), r"shape \[scenarios, 1\]"),
        (lambda: tr.greeks(experiment("put"), {"S2": [1]}), "lack the factors 'S1'"),
        (lambda: tr.greeks(experiment("put"), [[float("nan")]]), "not a finite number"),
        (lambda: tr.greeks(experiment("put"), [[-1]]), "above zero"),
        (lambda: tr.estimate(tr.GaussianProblem(), estimator=tr.DeltaGamma()), "estimator=regression"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()

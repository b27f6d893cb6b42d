"""Greeks by autograd under every model, against central differences on common noise and against formulas."""

import math

import pytest

import torchrisk as tr
from examples.cliquet import Cliquet
from tests.support import assert_covers, problem_of, sample_contract, two_assets
from torchrisk.instruments import Autocallable, BermudanMaxCall

DYNAMICS = {
    "gbm": None,
    "heston": tr.Heston(kappa=2, theta=0.08, vol_of_vol=0.4, rho=-0.6),
    "merton": tr.Merton(intensity=2, mean=-0.06, deviation=0.08),
}
CURVE = tr.ZeroCurve({0.25: 0.03, 1: 0.06, 5: 0.05})
CONTRACTS = {
    "asian": sample_contract("asian_put", fixings=3),
    "barrier": sample_contract("down_out_call", rebate=2),
    "note": Autocallable("A|B", expiry=0.5, fixings=2, coupon=0.04, barrier=0.85, trigger=1.05, coupon_barrier=0.9),
    "cliquet": Cliquet("A", expiry=0.5, fixings=2, cap=0.1),
}


def market(name, **changes):
    return two_assets(**{"rate": CURVE, **changes}).with_dynamics(DYNAMICS[name], steps_per_year=16)


def assert_agree(ours, bumped):
    assert [(row.symbol, row.greek) for row in ours.rows] == [(row.symbol, row.greek) for row in bumped.rows]
    for row, other in zip(ours.rows, bumped.rows, strict=True):
        margin = math.hypot(row.high - row.low, other.high - other.low)
        assert row.estimate == pytest.approx(other.estimate, abs=margin + 0.01 * abs(other.estimate)), row
        assert row.greek not in ("delta", "vega") or row.high - row.low < 0.3 * abs(row.estimate), row


@pytest.mark.parametrize("contract", CONTRACTS)
@pytest.mark.parametrize("name", DYNAMICS)
def test_autograd_agrees_with_the_bump(name, contract):
    model = market(name).with_dividends({"A": {0.1: 2, 0.35: 2}})
    problem = problem_of(model, CONTRACTS[contract], valuation_samples=2**10)
    ours, bumped = (tr.greeks(problem, budget=2**16, method=method) for method in ("autograd", "bump"))
    assert_agree(ours, bumped)
    assert ours.warnings == problem.warnings


def test_exercise_on_several_assets_has_greeks():
    problem = problem_of(market("gbm"), BermudanMaxCall("A|B", strike=100, expiry=0.5, exercises=2))
    assert_agree(*(tr.greeks(problem, budget=2**16, method=method) for method in ("autograd", "bump")))


@pytest.mark.parametrize("kind", ["put", "digital_call"])
@pytest.mark.parametrize("name", ["heston", "merton"])
def test_paths_give_the_greeks_of_the_formula(name, kind):
    model = market(name).with_dynamics(DYNAMICS[name], steps_per_year=32)
    exact, simulated = (
        tr.greeks(problem_of(model, sample_contract(kind), pricing=pricing), budget=2**16)
        for pricing in ("auto", "simulate")
    )
    assert (exact.inner_samples, simulated.inner_samples) == (0, 2**16)
    for row, truth in zip(simulated.rows, exact.rows, strict=True):
        assert_covers(row, truth.estimate, widths=2.5, slack=0.01 * abs(truth.estimate))


@pytest.mark.parametrize("kind", ["put", "american_put", "asian_put"])
def test_each_pillars_rho_is_the_change_when_it_alone_moves(kind):
    def value(pillar, shift):
        rates = {0.25: 0.03, 1: 0.06, 5: 0.05}
        rates[pillar] += shift
        return problem_of(two_assets(rate=tr.ZeroCurve(rates)), sample_contract(kind), dtype="float64").value

    found = tr.greeks(problem_of(market("gbm"), sample_contract(kind)), names=["rho_by_pillar"], budget=2**16)
    for pillar in (0.25, 1, 5):
        bumped = (value(pillar, 1e-3) - value(pillar, -1e-3)) / 2e-3
        assert found[f"rho_{pillar}y"].estimate == pytest.approx(bumped, rel=0.01, abs=0.02)


def test_pillars_need_a_curve():
    with pytest.raises(tr.InputError, match="needs a curve"):
        tr.greeks(problem_of(two_assets(), sample_contract("put")), names=["rho_by_pillar"])

import math

import numpy as np
import pytest
from scipy import stats

import torchrisk as tr
from tests.support import assert_covers, every_type, problem_of, two_assets
from torchrisk.instruments import Call, Cash, DigitalPut, Put, Share

HORIZON = 0.1


def black_scholes(sign, spot, strike, time, vol, dividend, rate=0.05):
    forward, deviation = spot * math.exp((rate - dividend) * time), vol * math.sqrt(time)
    d = np.log(forward / strike) / deviation + deviation / 2
    undiscounted = forward * stats.norm.cdf(sign * d) - strike * stats.norm.cdf(sign * (d - deviation))
    return sign * math.exp(-rate * time) * undiscounted


@pytest.fixture(scope="module")
def brute_force():
    """The shares of VaR 95% and ES 90% of a short put on A, a call on B and cash, by sorting."""
    first, second = np.random.default_rng(0).standard_normal((2, 1_000_000))
    root = math.sqrt(HORIZON)
    a = 100 * np.exp((0.03 - 0.045) * HORIZON + 0.3 * root * first)
    b = 90 * np.exp((0.01 - 0.02) * HORIZON + 0.2 * root * (0.5 * first + 0.75**0.5 * second))
    put = black_scholes(-1, 100, 95, 0.5, 0.3, 0.02) - black_scholes(-1, a, 95, 0.4, 0.3, 0.02)
    call = black_scholes(1, 90, 90, 0.5, 0.2, 0.04) - black_scholes(1, b, 90, 0.4, 0.2, 0.04)
    cash = np.full_like(a, 100 * -math.expm1(0.05 * HORIZON))
    losses = np.stack([-3 * put, 4 * call, cash])
    ranked = losses[:, np.argsort(-losses.sum(axis=0))]
    return {"var": ranked[:, 45_000:55_000].mean(axis=1), "es": ranked[:, :100_000].mean(axis=1)}


@pytest.mark.parametrize(("pricing", "proxy"), [("auto", None), ("simulate", None), ("simulate", tr.Polynomials(1))])
def test_contributions_are_the_positions_conditional_losses(pricing, proxy, brute_force):
    holdings = (Put("A", strike=95, expiry=0.5), -3), (Call("B", strike=90, expiry=0.5), 4), (Cash(), 100)
    problem = problem_of(two_assets(), *holdings, horizon=HORIZON, pricing=pricing)
    measures = [tr.ValueAtRisk(0.95), tr.ExpectedShortfall(0.9), tr.MeanLoss()]
    result = tr.estimate(problem, measures, estimator=tr.Auto(proxy=proxy), budget=2e5)
    assert [share.label for share in result.contributions] == ["put on A", "call on B", "cash"] * 2
    for share in result.contributions:
        # The slack is four standard errors of the brute force.
        assert_covers(share, brute_force[share.name][share.position], slack=0.15)
        assert share.high - share.low < 2


@pytest.mark.parametrize("settings", [{"discount": True}, {"pricing": "simulate"}], ids=str)
def test_contributions_sum_to_their_measure_with_states_and_cash_paid(settings):
    problem = every_type(**settings)
    result = tr.estimate(problem, budget=4e3)
    for item in result.measures:
        shares = [share for share in result.contributions if share.name == item.name]
        assert [share.position for share in shares] == list(range(len(problem.portfolio)))
        assert len({share.label for share in shares}) == len(shares)
        assert sum(share.estimate for share in shares) == pytest.approx(item.estimate, rel=1e-10)


def test_a_position_that_has_expired_keeps_its_share_at_an_atom():
    digital = DigitalPut("A", strike=90, expiry=0.05, payout=10)
    problem = problem_of(two_assets(), (digital, -1), (Share("B"), 0), horizon=HORIZON)
    result = tr.estimate(problem, budget=2e4)
    paid = 10 * math.exp(0.05 * 0.05) + problem.value
    assert [share.estimate for share in result.contributions] == pytest.approx([paid, 0, paid, 0])

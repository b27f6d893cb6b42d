import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchrisk as tr
from tests.support import assert_covers, problem_of, two_assets
from torchrisk.instruments import Share
from torchrisk.noise import Stream


def prices_of(returns):
    closes = 100 * np.exp(np.vstack([0 * returns[0], returns]).cumsum(axis=0))
    return pd.DataFrame(closes, pd.bdate_range("2020-01-06", periods=len(closes)), list("ABC"[: returns.shape[1]]))


def draws(model, horizon, count=2**16):
    return model.law.sampler(model, horizon, torch.device("cpu"))(count, Stream(1).noise()).numpy()


@pytest.mark.parametrize("dof", [3, 8])
def test_student_var_is_scipys_quantile(dof):
    problem = problem_of(two_assets(dividend=0).with_law(tr.StudentT(dof)), Share("A"))
    move = (0.05 - 0.045) * 0.04 + 0.3 * 0.2 * stats.t.ppf(0.002, dof) * (1 - 2 / dof) ** 0.5
    result = tr.estimate(problem, tr.ValueAtRisk(0.998), estimator=tr.Regression(scenarios=2**17))
    assert_covers(result["var"], -100 * np.expm1(move))


def test_student_assets_share_their_scale():
    returns = draws(two_assets().with_law(tr.StudentT(5)), 0.01)
    covariance = 0.01 * 3 / 5 * np.array([[0.09, 0.03], [0.03, 0.04]])
    centred = returns - returns.mean(axis=1, keepdims=True)
    distances = (centred * np.linalg.solve(covariance, centred)).sum(axis=0)
    assert stats.kstest(distances / 2, stats.f(2, 5).cdf).pvalue > 0.001


def test_one_historical_day_is_a_past_day_at_todays_volatility():
    returns = np.random.default_rng(1).standard_t(4, (300, 2)) * np.geomspace(0.005, 0.02, 300)[:, None]
    model = tr.calibrate(tr.read_prices(prices_of(returns)), law=tr.Historical(0.9))
    centred = pd.DataFrame(returns - returns.mean(axis=0))
    squares = pd.concat([(centred**2).mean().to_frame().T, centred**2])
    vols = np.sqrt(squares.ewm(alpha=0.1, adjust=False).mean().clip(lower=0.05 * squares.iloc[0], axis=1).to_numpy())
    shocks = centred.to_numpy() / vols[:-1]
    expected = (shocks - shocks.mean(axis=0)) * vols[-1] - vols[-1] ** 2 / 2
    np.testing.assert_allclose(np.unique(draws(model, 1 / 252).T, axis=0), np.unique(expected, axis=0), atol=1e-12)
    assert "300 past returns" in model.warnings[-1]

    day, week = draws(model, 1 / 252), draws(model, 5 / 252)
    assert week.var(axis=1) == pytest.approx(5 * day.var(axis=1), rel=0.06)
    np.testing.assert_allclose(np.unique(draws(model.subset(["B"]), 1 / 252)), np.unique(expected[:, 1]), atol=1e-12)


def test_a_late_listing_moves_with_the_others_before_it_began():
    returns = np.random.default_rng(1).multivariate_normal([0, 0], [[1e-4, 0.8e-4], [0.8e-4, 1e-4]], 500)
    frame = prices_of(returns)
    frame.iloc[:350, 1] = np.nan
    moves = draws(tr.calibrate(tr.read_prices(frame), law=tr.Historical(1)), 1 / 252)
    assert (np.corrcoef(moves)[0, 1], moves[1].std()) == pytest.approx((0.8, 0.01), rel=0.15)


@pytest.mark.parametrize("law", [tr.StudentT(), tr.Historical()])
def test_a_law_keeps_to_its_device(law):
    model = tr.calibrate(tr.read_prices(prices_of(np.random.default_rng(1).normal(0, 0.01, (9, 2)))), law=law)
    meta = torch.device("meta")
    assert model.law.sampler(model, 0.02, meta)(7, Stream(1, device=meta).noise()).shape == (2, 7)


def test_historical_scenarios_need_a_history():
    with pytest.raises(tr.InputError, match="prices=FILE"):
        problem_of(two_assets().with_law(tr.Historical()), Share("A"))

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.support import assert_covers, experiment, problem_of
from torchrisk.instruments import Himalayan
from torchrisk.noise import Stream


def test_the_payoff_is_that_of_a_plain_loop():
    vol, spot = np.array([0.2, 0.5, 0.35]), np.array([10.0, 200.0, 55.0])
    problem = problem_of(tr.GBM(["C", "A", "B"], spot=spot, vol=vol), Himalayan("C|A|B", expiry=0.9))
    steps = -(vol**2) * 0.15 + vol * 0.3**0.5 * np.random.default_rng(1).normal(size=(40_000, 3, 3))
    payoffs = []
    for path in np.expm1(steps.cumsum(axis=1)).tolist():
        basket, total = [0, 1, 2], 0
        for returns in path:
            best = max(basket, key=returns.__getitem__)
            basket.remove(best)
            total += max(returns[best], 0)
        payoffs.append(total)
    assert problem.value == pytest.approx(np.mean(payoffs), abs=4 * np.std(payoffs) / 200)


def test_of_equal_returns_one_leaves_at_a_time_and_past_dates_are_remembered():
    problem = problem_of(tr.GBM(["A", "B"], spot=[1, 2], vol=0, rate=0.1), Himalayan("A|B", expiry=2), horizon=1.5)
    payoff = np.expm1(0.1) + np.expm1(0.2)
    assert problem.value == pytest.approx(payoff * np.exp(-0.2))
    values = problem.value - problem.inner_losses(problem.scenarios(1, Stream(1).noise()), 2, Stream(2).noise())
    torch.testing.assert_close(values, torch.full((1, 2), payoff * np.exp(-0.05)).double())


def test_the_experiment_has_the_figures_of_a_nested_sobol_simulation():
    """They are good to about 1%."""
    measures = [tr.ValueAtRisk(0.99), tr.LossProbability(0.1622), tr.ExcessLoss(0.1622)]
    result = tr.estimate(experiment("himalayan"), measures, estimator=tr.Regression(proxy=tr.Ranked(tr.Polynomials(5))))
    assert result.value == pytest.approx(0.3413, abs=4e-4)
    for estimate, truth in zip(result.measures, (0.179, 0.0196, 4.4e-4), strict=True):
        assert_covers(estimate, truth, widths=1.5, slack=0.01 * truth)

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from torchrisk.training.proximal_newton import PRIOR, Data, covariance, solve


def data(seed, dates=3, functions=8, paths=600, correlation=0.5):
    random = np.random.default_rng(seed)
    design = random.standard_normal((dates, functions, paths)) + correlation * random.standard_normal((dates, 1, paths))
    design[:, 0] = 1
    labels = random.random((dates, 1, paths)) < 1 / (1 + np.exp(1 - design[:, 1:2] + 0.5 * design[:, 2:3]))
    weights = np.stack([np.arange(paths) % 3 != fold for fold in (-1, 0, 1)])[None].repeat(dates, 0)
    return Data(*(torch.tensor(array, dtype=torch.float64) for array in (design, labels, weights)))


def solved(problem, penalty):
    start = torch.zeros(*problem.weights.shape[:2], problem.design.shape[1], dtype=torch.float64)
    coefficients, converged = solve(problem, start[..., 0] + penalty, start, 1e-12)
    assert converged
    return coefficients


@pytest.mark.parametrize("penalty", [0, 2, 15])
def test_every_date_and_fold_agrees_with_scikit_learn(penalty):
    problem = data(0)
    found = solved(problem, penalty)
    for date, fold in np.ndindex(*found.shape[:2]):
        rows = problem.weights[date, fold] > 0
        options = {"C": 1 / penalty, "l1_ratio": 1, "solver": "saga", "random_state": 0} if penalty else {"C": np.inf}
        peer = LogisticRegression(tol=1e-9, max_iter=5000, **options)
        peer.fit(problem.design[date, 1:, rows].T, problem.labels[date, 0, rows])
        assert found[date, fold].tolist() == pytest.approx([*peer.intercept_, *peer.coef_[0]], abs=2e-4)
        assert (found[date, fold, 1:] == 0).tolist() == (peer.coef_[0] == 0).tolist()


def test_many_functions_on_several_threads():
    problem, threads = data(1, functions=160, paths=1500), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        found = solved(problem, 0)[:, :1]
        inverse = covariance(problem, found)[0].numpy()
    finally:
        torch.set_num_threads(threads)
    design, chances = problem.design[0].numpy(), (found @ problem.design).sigmoid()[0].numpy()
    information = design * (chances * (1 - chances)) @ design.T + PRIOR * np.eye(160)
    np.testing.assert_allclose(inverse @ information, np.eye(160), atol=1e-8)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(0.01, 200), st.floats(0, 4), st.integers(12, 300))
def test_the_optimum_meets_its_conditions(seed, penalty, correlation, paths):
    problem = data(seed, dates=2, paths=paths, correlation=correlation)
    problem = problem if paths > 150 else problem._replace(weights=problem.weights[:, :1])
    found = solved(problem, penalty)
    gradient = (
        ((found @ problem.design).sigmoid() - problem.labels) * problem.weights
    ) @ problem.design.mT + PRIOR * found
    assert gradient[..., 0].abs().max() < 1e-3
    slopes, gradient = found[..., 1:], gradient[..., 1:]
    assert torch.where(slopes == 0, gradient.abs() - penalty, (gradient + penalty * slopes.sign()).abs()).max() < 1e-3

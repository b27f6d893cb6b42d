import numpy as np
import pytest
import torch
from scipy import stats

import torchrisk as tr
from tests.support import CASES, assert_covers, experiment

EXCESS = tr.ExcessLoss(0.859)


class Cubic:
    """A loss that no line fits, seen with little noise. It counts its inner samples."""

    def __init__(self):
        self.drawn = []

    def scenarios(self, count, noise):
        return noise.normals(1, count).T

    def inner_losses(self, scenarios, samples, noise):
        self.drawn.append(len(scenarios) * samples)
        return scenarios + scenarios**3 / 3 + 0.1 * noise.normals(1, len(scenarios), samples)[0]


def bell(scenarios):
    return 7 * torch.exp(-((scenarios[:, 0] - 1) ** 2) / 2)


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_own_weights_give_the_weighted_projection(importance_sampling):
    """The weights make the scenarios N(1/2, 1/2), on which the best line for x^3 is 2.25 x - 0.25."""
    estimator, problem = (
        tr.Weighted(proxy=tr.Polynomials(1), weights=bell, importance_sampling=importance_sampling),
        Cubic(),
    )
    result = tr.estimate(problem, [tr.MeanLoss(), tr.ValueAtRisk(0.9)], estimator=estimator, budget=2e5)
    assert_covers(result["mean_loss"], -0.25 / 3)
    assert_covers(result["var"], 1.75 * stats.norm.ppf(0.9) - 0.25 / 3)
    assert sum(problem.drawn) == result.cost.inner_samples == 2e5


@pytest.mark.parametrize("importance_sampling", [False, True])
@pytest.mark.parametrize(
    "measure", [tr.ExcessLoss(3), tr.ExpectedShortfall(0.95), tr.ValueAtRisk(0.95), tr.LossProbability(3)]
)
def test_two_passes_cut_a_poor_basiss_bias_and_draw_each_sample_once(measure, importance_sampling):
    x = stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)
    truth, problem = measure(x + x**3 / 3), Cubic()
    plain = tr.estimate(Cubic(), measure, estimator=tr.Regression(proxy=tr.Polynomials(3)), budget=1e5)
    assert_covers(plain.measures[0], truth, slack=1e-3)
    errors = [
        abs(
            tr.estimate(problem, measure, estimator=kind(proxy=tr.Polynomials(1), **extra), budget=1e5)
            .measures[0]
            .estimate
            - truth
        )
        for kind, extra in ((tr.Regression, {}), (tr.Weighted, {"importance_sampling": importance_sampling}))
    ]
    assert errors[1] < errors[0] / 2
    assert sum(problem.drawn) == 2e5


def test_on_the_papers_put_weights_remove_most_of_the_quadratics_bias():
    truth = CASES["put"]["excess_loss"]["0.859"]
    plain, weighted = (
        tr.estimate(
            experiment("put"), EXCESS, estimator=kind(proxy=tr.Polynomials(2), scenarios=2**16), budget=2e7
        ).measures[0]
        for kind in (tr.Regression, tr.Weighted)
    )
    assert plain.high < truth
    assert_covers(weighted, truth, widths=1.5)


def test_importance_sampling_narrows_a_far_tails_interval():
    measure = tr.ExcessLoss(1.220534)
    plain, chosen = (
        tr.estimate(experiment("put"), measure, estimator=tr.Weighted(importance_sampling=on), budget=3e5).measures[0]
        for on in (False, True)
    )
    assert_covers(chosen, CASES["put"]["excess_loss"]["1.220534"])
    assert chosen.high - chosen.low < (plain.high - plain.low) / 2


@pytest.mark.parametrize("weights", [lambda x: -bell(x), lambda x: x, lambda x: 0 * bell(x)])
def test_bad_weights_are_refused(weights):
    with pytest.raises(tr.InputError, match=r"estimator\.weights must"):
        tr.estimate(Cubic(), estimator=tr.Weighted(weights=weights), budget=1e4)

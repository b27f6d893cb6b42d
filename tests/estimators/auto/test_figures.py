"""The estimates and their intervals, against known losses."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchrisk as tr
from tests.support import CASES, assert_covers, experiment, problem_of, two_assets
from torchrisk.instruments import DigitalCall, DigitalPut, Put

ONE_THREAD = tr.LocalEngine(1)
QUADRATIC = tr.Auto(proxy=tr.Polynomials(2) + tr.CrossTerms(2))
FOUR = [tr.ValueAtRisk(0.99), tr.ExpectedShortfall(0.975), tr.LossProbability(2), tr.ExcessLoss(2)]
NORMAL = [2.326348, 2.337803, stats.norm.sf(2), stats.norm.pdf(2) - 2 * stats.norm.sf(2)]


def truths(case):
    known, threshold = CASES[case], list(CASES[case]["prob_loss"])[-1]
    return {
        tr.ValueAtRisk(0.99): known["var"]["0.99"],
        tr.ExpectedShortfall(0.975): known["es"]["0.975"],
        tr.LossProbability(float(threshold)): known["prob_loss"][threshold],
        tr.ExcessLoss(float(threshold)): known["excess_loss"][threshold],
    }


class OwnGenerator:
    """A standard normal loss that no sum of functions of one factor can fit, with noise that is not Sobol's."""

    def scenarios(self, count, noise):
        return np.random.default_rng(noise.seed()).standard_normal((count, 2))

    def inner_losses(self, scenarios, samples, noise):
        first, second = scenarios.numpy().T
        errors = np.random.default_rng(noise.seed()).standard_normal((len(first), samples))
        return (first * np.sign(second))[:, None] + 3 * errors


class Shuffled:
    """Its scenarios come out in another order than their normals, so a weight would go to the wrong one."""

    def scenarios(self, count, noise):
        return noise.normals(1, count).flip(1).T

    def inner_losses(self, scenarios, samples, noise):
        return scenarios + noise.normals(1, len(scenarios), samples)[0]


@pytest.mark.parametrize("case", ["gaussian", "put", "barrier", "ex10", "ex10e"])
def test_the_papers_cases_are_covered_narrowly(case):
    known = truths(case)
    result = tr.estimate(experiment(case), known, budget=1e5, engine=ONE_THREAD)
    assert (result.estimator, result.warnings, result.details["poor_proxy"]) == ("auto", [], False)
    for item, truth in zip(result.measures, known.values(), strict=True):
        assert_covers(item, truth)
        errors = item.errors
        assert np.hypot(errors.outer, errors.inner) + errors.bias == pytest.approx((item.high - item.low) / 2)
    assert result["es"].high - result["es"].low < 0.03 * result["es"].estimate


def test_a_poor_basis_widens_intervals_that_regression_gets_wrong():
    measure, truth = tr.ExpectedShortfall(0.975), CASES["barrier"]["es"]["0.975"]
    ways = tr.Auto(), QUADRATIC, tr.Regression(proxy=QUADRATIC.fitter.recipe)
    good, poor, plain = (tr.estimate(experiment("barrier"), measure, estimator=way, budget=2e5) for way in ways)
    assert not plain["es"].low < truth < plain["es"].high
    assert_covers(poor["es"], truth, widths=1.5)
    assert 3 * (good["es"].high - good["es"].low) < poor["es"].high - poor["es"].low < 0.3 * truth
    assert poor.details["poor_proxy"]
    assert "poor" in poor.notes[1]


@pytest.mark.parametrize(
    ("problem", "estimator"),
    [(tr.GaussianProblem(), tr.Auto()), (OwnGenerator(), tr.Auto(proxy=tr.Polynomials(1)))],
    ids=["good proxy", "useless proxy"],
)
def test_intervals_cover_over_seeds_and_are_not_idle(problem, estimator):
    runs = [tr.estimate(problem, FOUR, estimator=estimator, budget=3e4, seed=s, engine=ONE_THREAD) for s in range(25)]
    estimates, lows, highs = np.array([[(m.estimate, m.low, m.high) for m in run.measures] for run in runs]).T
    truth = np.array(NORMAL)[:, None]
    # A true 95% interval misses more than 5 of 25 about once in a thousand times.
    assert ((lows <= truth) & (truth <= highs)).sum(axis=1).min() >= 20
    errors = np.sqrt(((estimates - truth) ** 2).mean(axis=1))
    assert ((highs - lows).mean(axis=1) / 2 < 6 * errors).all()


def test_the_noises_bias_is_taken_out():
    """The loss is zero, so its mean square is too, and that of means of m samples is 9 / m."""

    class Nothing(OwnGenerator):
        def inner_losses(self, scenarios, samples, noise):
            return super().inner_losses(0 * scenarios, samples, noise)

    result = tr.estimate(Nothing(), tr.Expectation(torch.square), budget=1e5)
    item, bias = result["expectation"], 9 / result.details["inner_samples"]
    assert abs(item.estimate) < 2 * np.hypot(item.errors.outer, item.errors.inner) < bias


@pytest.mark.parametrize("seed", range(2))
def test_a_var_at_an_atom_and_a_probability_at_a_spike_are_covered(seed):
    problem = experiment("barrier")
    result = tr.estimate(problem, [tr.ValueAtRisk(0.999), tr.LossProbability(0.3608)], budget=1e5, seed=seed)
    assert_covers(result["var"], problem.value, widths=1)
    assert_covers(result["prob_loss"], CASES["barrier"]["prob_loss"]["0.3608"], widths=1.2)


def test_a_spike_beside_the_threshold_is_allowed_for():
    """The barrier book's loss has a local maximum at 0.361, within the noise of which lies over 0.5% of its law."""
    beside, away = tr.estimate(experiment("barrier"), map(tr.LossProbability, (0.3608, 0.6)), budget=1e5).measures
    assert beside.errors.bias > 0.005 > 10 * away.errors.bias


@pytest.mark.parametrize("problem", [Shuffled(), tr.GaussianProblem(pricing="auto")], ids=["shuffled", "exact"])
def test_every_kind_of_measure_comes_from_one_run(problem):
    others = [tr.MeanLoss(), tr.TrackingError(1), tr.Expectation(torch.abs), tr.ValueAtRisk(0.05)]
    result = tr.estimate(problem, FOUR + others, budget=5e4)
    for item, truth in zip(result.measures, [*NORMAL, 0, 2, (2 / np.pi) ** 0.5, -1.644854], strict=True):
        assert_covers(item, truth)
        assert item.high - item.low < 0.1


def test_a_far_tail_is_reached_by_importance_sampling():
    item = tr.estimate(tr.GaussianProblem(pricing="auto"), tr.LossProbability(5), budget=1e5)["prob_loss"]
    assert_covers(item, stats.norm.sf(5))
    assert item.high < 1.1 * item.low


@pytest.mark.parametrize("seed", range(6))
def test_a_loss_of_ten_values_is_covered_near_the_edge_of_an_atom(seed):
    class Digit(Shuffled):
        def scenarios(self, count, noise):
            return (10 * torch.special.ndtr(noise.normals(1, count).T)).floor()

    assert_covers(tr.estimate(Digit(), tr.ValueAtRisk(0.81), budget=2e4, seed=seed)["var"], 8, widths=1)


def test_more_factors_than_the_budget_can_fit_need_no_basis_from_the_user():
    class Wide(Shuffled):
        def scenarios(self, count, noise):
            return noise.normals(200, count).T

        def inner_losses(self, scenarios, samples, noise):
            return super().inner_losses(scenarios.sum(dim=1, keepdim=True) / 200**0.5, samples, noise)

    assert_covers(tr.estimate(Wide(), FOUR[1], budget=5000)["es"], NORMAL[1])
    with pytest.raises(tr.InputError, match="Raise the budget 4 times"):
        tr.estimate(Wide(), estimator=tr.Auto(proxy=tr.Polynomials(2)), budget=5000)


def test_too_much_noise_for_the_budget_is_said():
    result = tr.estimate(tr.GaussianProblem(noise_std=200), budget=2000)
    assert "too noisy" in result.warnings[0]
    assert result["var"].covers == "sampling"


@pytest.mark.parametrize("pricing", ["auto", "simulate"])
def test_a_loss_that_never_varies_or_a_threshold_out_of_reach_gives_finite_figures(pricing):
    measures = [*FOUR[:2], tr.LossProbability(1e9), tr.ExcessLoss(1e9), tr.LossProbability(-1e9)]
    flat = problem_of(two_assets(), (Put("A", strike=100, expiry=1), 0), pricing=pricing)
    assert [item.estimate for item in tr.estimate(flat, measures, budget=2000).measures] == pytest.approx([0] * 4 + [1])
    digital = problem_of(two_assets(), DigitalPut("A", strike=100, expiry=0.05), pricing=pricing)
    result = tr.estimate(digital, measures, budget=2e4)
    assert [item.estimate for item in result.measures[2:]] == pytest.approx([0, 0, 1])
    assert any("thin" in warning for warning in result.warnings)


def test_a_simulated_digitals_var_does_not_stick_to_a_count_of_its_paths():
    model, digital = tr.GBM("A", spot=100, vol=0.3, rate=0.03), DigitalCall("A", strike=100, expiry=0.5)
    truth = tr.estimate(problem_of(model, digital))["var"].estimate
    for seed in range(4):
        found = tr.estimate(problem_of(model, digital, pricing="simulate"), budget=1e5, seed=seed)["var"]
        assert found.low < truth < found.high < found.low + 0.1 * truth

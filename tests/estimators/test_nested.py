"""Gordy and Juneja's estimators, against the normal laws of their example."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchrisk as tr
from tests.support import CASES, assert_covers, every_type, experiment, problem_of, sample_contract, two_assets
from torchrisk.estimators.error_models import NestedSample
from torchrisk.measures import Moments
from torchrisk.noise import Stream
from torchrisk.simulation.allocation import allocate

THRESHOLD = 2.428778
MEASURES = [tr.LossProbability(THRESHOLD), tr.ValueAtRisk(0.99), tr.ExpectedShortfall(0.99), tr.ExcessLoss(THRESHOLD)]
GORDY = tr.GordyJunejaProblem(device="cpu")


def expected(samples, variance=1.09, noise=1.0):
    """The four measures of a normal loss seen through `samples` inner samples."""
    deviation, point = math.sqrt(variance + noise / samples), stats.norm.ppf(0.99)
    score = THRESHOLD / deviation
    excess = deviation * (stats.norm.pdf(score) - score * stats.norm.sf(score))
    return np.array([stats.norm.sf(score), deviation * point, deviation * stats.norm.pdf(point) / 0.01, excess])


def test_the_example_has_its_published_figures():
    assert expected(math.inf)[:3] == pytest.approx(
        [0.01, *(CASES["gordy_juneja"][k]["0.99"] for k in ("var", "es"))], rel=1e-5
    )
    assert (expected(32) - expected(math.inf))[:3] == pytest.approx([9.04e-4, 0.0346, 0.0396], rel=3e-3)
    assert_covers(tr.estimate(experiment("gordy_juneja", "pricing=auto"))["var"], THRESHOLD)


@pytest.mark.parametrize("samples", [4, 32])
def test_nested_reports_its_bias(samples):
    measures = [*MEASURES, tr.TrackingError(), tr.MeanLoss()]
    result = tr.estimate(GORDY, measures, estimator=tr.Nested(scenarios=1e6, inner_samples=samples))
    biases = [*(expected(samples) - expected(math.inf)), 1 / samples, 0]
    assert [item.bias for item in result.measures] == pytest.approx(biases, rel=0.1, abs=1e-12)
    assert "estimated bias" in result.warnings[0]
    assert result["var"].covers == "sampling"


def test_the_bias_follows_the_slope_of_the_inner_variance():
    """With a variance of exp(x), Theta' changes: the bias of VaR is (x - 1) exp(x) / 2N."""
    loss, noise = Stream(1).noise().normals(2, 10**6).double()
    samples, variance = 400, loss.exp()
    moments = Moments(
        torch.full_like(loss, samples), loss + noise * (variance / samples).sqrt(), variance * (samples - 1)
    )
    point = stats.norm.ppf(0.99)
    bias = NestedSample(moments).error_model(tr.ValueAtRisk(0.99)).bias(samples)
    assert bias == pytest.approx((point - 1) * math.exp(point) / (2 * samples), rel=0.15)


@pytest.mark.parametrize("index", [0, 1, 2])
def test_the_pilot_finds_the_best_split(index):
    budget, counts = 2**21, np.arange(2, 300)
    tail, point = 0.01, stats.norm.ppf(0.99)
    excess = stats.norm.pdf(point) - point * tail
    variance = [
        tail * 0.99,
        1.09 * tail * 0.99 / stats.norm.pdf(point) ** 2,
        1.09 * (tail - point * excess - excess**2) / tail**2,
    ]
    errors = [(expected(n) - expected(math.inf))[index] ** 2 + variance[index] * n / (0.9 * budget) for n in counts]
    runs = [tr.estimate(GORDY, MEASURES[index], estimator=tr.Nested(), budget=budget, seed=s) for s in range(9)]
    assert np.median([run.details["inner_samples"] for run in runs]) == pytest.approx(
        counts[np.argmin(errors)], rel=0.15
    )
    assert all(0.99 * budget < run.cost.inner_samples <= budget for run in runs)


def test_the_best_inner_count_shrinks_as_the_book_grows():
    problems = [tr.GordyJunejaProblem(positions) for positions in (100, 1000, 100_000)]
    counts = [
        tr.estimate(p, MEASURES[1], estimator=tr.Nested(), budget=2**18).details["inner_samples"] for p in problems
    ]
    assert counts[0] > 3 * counts[1] > 3 * counts[2] == 3


def test_a_scenarios_cost_comes_out_of_the_budget():
    result = tr.estimate(GORDY, MEASURES[0], estimator=tr.Nested(scenario_cost=50))
    assert result.cost.inner_samples + 50 * result.details["main_scenarios"] == pytest.approx(1e6, abs=200)


@pytest.mark.parametrize("estimator", [tr.Nested(), tr.Jackknife(), tr.Dynamic()])
def test_intervals_cover_when_the_pilot_chooses(estimator):
    """The put's inner noise is skewed, and mostly zero in the tail."""
    measures, truths = MEASURES[1:3], [CASES["put"][key]["0.99"] for key in ("var", "es")]
    runs = [tr.estimate(experiment("put"), measures, estimator=estimator, budget=4e6, seed=s) for s in range(100)]
    for estimates, truth in zip(zip(*(run.measures for run in runs), strict=True), truths, strict=True):
        assert sum(e.low <= truth <= e.high for e in estimates) >= 87
        assert np.mean([e.high - e.low for e in estimates]) / 2 < 3 * np.sqrt(
            np.mean([(e.estimate - truth) ** 2 for e in estimates])
        )


def test_too_much_noise_for_a_bias_estimate_is_said():
    result = tr.estimate(experiment("put"), tr.ValueAtRisk(0.99), estimator=tr.Nested(), budget=5000)
    assert "too large for its bias to be judged" in result.warnings[0]
    assert result["var"].covers == "sampling"


@pytest.mark.parametrize("sections", [2, 3, 6])
def test_the_jackknife_has_the_expectation_of_its_formula(sections):
    result = tr.estimate(GORDY, MEASURES, estimator=tr.Jackknife(sections=sections, scenarios=1e6, inner_samples=6))
    targets = sections * expected(6) - (sections - 1) * expected(6 * (1 - 1 / sections))
    for estimate, target, plain in zip(result.measures, targets, expected(6), strict=True):
        assert_covers(estimate, target)
        assert estimate.high < plain


@pytest.mark.parametrize("sections", [2, 8])
def test_the_jackknifes_interval_is_as_wide_as_its_spread(sections):
    estimator = tr.Jackknife(sections=sections, scenarios=20_000, inner_samples=16)
    runs = [tr.estimate(GORDY, MEASURES[:3], estimator=estimator, seed=seed).measures for seed in range(150)]
    for estimates in zip(*runs, strict=True):
        error = np.mean([e.high - e.low for e in estimates]) / (2 * 1.96)
        assert np.std([e.estimate for e in estimates]) == pytest.approx(error, rel=0.22)


def test_dynamic_allocation_has_the_papers_bias_and_cost():
    estimator = tr.Dynamic(inner_samples=32, first_share=1 / 32, margin=1.044)
    result = tr.estimate(GORDY, MEASURES[0], estimator=estimator, budget=2e7)
    assert_covers(result["prob_loss"], 0.01 - 0.40e-4)
    assert result.details["mean_inner_samples"] == pytest.approx(6.24, abs=0.03)
    assert 2e7 - 64 < result.cost.inner_samples <= 2e7


def test_dynamic_stops_at_the_given_scenarios_or_says_why_not():
    estimator = tr.Dynamic(inner_samples=32, first_share=0.25, margin=1, scenarios=5000)
    whole, cut = (tr.estimate(GORDY, MEASURES[0], estimator=estimator, budget=budget) for budget in (None, 20_000))
    assert whole.details["main_scenarios"] == 5000
    assert "budget ran out" in cut.warnings[0]


def uneven_book(**settings):
    model = tr.GBM([f"S{index}" for index in range(12)], spot=100, vol=0.3)
    book = [(sample_contract("call", symbol=symbol), -100 if symbol == "S3" else -1) for symbol in model.symbols]
    return problem_of(model, *book, **settings)


def test_repeats_go_as_the_root_of_variance_over_cost():
    allocation = allocate([64, 1, 4], [1 / 6, 1 / 6, 4 / 6], most_cost=100)
    assert allocation.repeats == (8, 1, 1)
    assert allocation.cost == pytest.approx(13 / 6)
    assert allocation.gain == pytest.approx(69 / 13 / (13 / 6))
    assert allocate([1, 1.2], [0.5, 0.5], most_cost=100) is None


@pytest.mark.parametrize("antithetic", [False, True])
def test_allocation_cuts_the_inner_noise_for_the_same_cost(antithetic):
    measures, exact = [tr.TrackingError(), tr.MeanLoss()], uneven_book()
    truth = tr.estimate(exact, measures)
    even, shared = (
        tr.estimate(
            uneven_book(pricing="simulate"),
            measures,
            estimator=tr.Nested(inner_samples=32, allocate=on, antithetic=antithetic),
            budget=4e6,
        )
        for on in (False, True)
    )
    assert np.argmax(shared.details["samples_by_group"]) == 3
    assert shared.details["inner_samples"] == pytest.approx(np.mean(shared.details["samples_by_group"]))
    assert shared.details["inner_samples"] <= 32
    assert shared.cost.inner_samples <= 4e6
    assert shared["tracking_error"].bias < even["tracking_error"].bias / 5
    assert_covers(shared["tracking_error"], truth["tracking_error"].estimate + shared["tracking_error"].bias)
    assert_covers(shared["mean_loss"], truth["mean_loss"].estimate)


def test_repricing_changes_the_noise_and_not_the_mean():
    model, variances = two_assets(correlation=0.9), {}
    book = (
        sample_contract("call"),
        (sample_contract("call", strike=105), -1),
        sample_contract("call", symbol="B", strike=90),
    )
    exact = problem_of(model, *book)
    scenario = exact.scenarios(1, Stream(1).noise())
    for repricing in ("by_underlying", "shared", "independent"):
        losses = problem_of(model, *book, pricing="simulate", repricing=repricing).inner_losses(
            scenario, 10**6, Stream(2).noise()
        )
        assert (losses.mean() - exact.known_loss(scenario)).abs() < 4 * losses.std() / 1000
        variances[repricing] = losses.var()
    assert 1.2 * variances["by_underlying"] < variances["shared"] < variances["independent"] / 2


@pytest.mark.parametrize("repricing", ["shared", "independent"])
def test_every_type_is_priced_alike_however_paths_are_shared(repricing):
    usual, other = every_type(), every_type(pricing="simulate", repricing=repricing)
    scenarios = usual.scenarios(6, Stream(1).noise())
    gaps = usual.inner_losses(scenarios, 30_000, Stream(2).noise()) - other.inner_losses(
        scenarios, 30_000, Stream(3).noise()
    )
    assert (gaps.mean(dim=1).abs() < 4 * gaps.std(dim=1) / 30_000**0.5).all()

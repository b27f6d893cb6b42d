import heapq

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.support import CASES, assert_covers, experiment, problem_of, sample_contract, two_assets
from torchrisk.estimators.margins import Population
from torchrisk.noise import Stream
from torchrisk.simulation import Sampler

THRESHOLD, NOISE = 1.5, 5.0


def one_at_a_time(losses, budget, generator):
    """The slides' algorithm, word for word, with a known deviation. Gives each scenario's count and mean."""
    noise = iter((NOISE * generator.normal(size=budget)).tolist())
    counts, sums = [2] * len(losses), [2 * (loss - THRESHOLD) + next(noise) + next(noise) for loss in losses]
    heap = sorted((abs(total), index) for index, total in enumerate(sums))
    for shock in noise:
        index = heap[0][1]
        counts[index] += 1
        sums[index] += losses[index] - THRESHOLD + shock
        heapq.heapreplace(heap, (abs(sums[index]), index))
    return np.array(counts), np.array(sums) / counts + THRESHOLD


def test_rounds_place_samples_and_scenarios_as_the_one_at_a_time_rule_does():
    count, budget = 40_000, 2_000_000
    with tr.LocalEngine().start(torch.device("cpu")) as workers:
        sampler = Sampler(tr.GaussianProblem(device="cpu"), Stream(1), workers)
        population = Population(sampler, [tr.LossProbability(THRESHOLD)], sampler.inner_variances)
        population.add(count, 2)
        population.spend(budget)
    losses = population._scenarios[:, 0].double().numpy()
    ours = population.moments.count.numpy(), population.moments.mean.numpy()
    plain = one_at_a_time(losses.tolist(), budget, np.random.default_rng(1))
    assert ours[0].sum() == plain[0].sum() == budget
    assert population._rounds < 100

    bands = np.digitize(np.abs(losses - THRESHOLD), [0.15, 0.5, 1, 2])
    # Rounds overshoot the bar a little, which moves some samples outward.
    np.testing.assert_allclose(np.bincount(bands, ours[0]), np.bincount(bands, plain[0]), rtol=0.2)
    wrong_ours, wrong_plain = (((means > THRESHOLD) != (losses > THRESHOLD)).sum() for _, means in (ours, plain))
    assert abs(wrong_ours - wrong_plain) < 4 * np.sqrt(2 * wrong_plain)
    uniform = losses + NOISE / np.sqrt(budget / count) * np.random.default_rng(2).normal(size=count)
    assert max(wrong_ours, wrong_plain) < 0.7 * ((uniform > THRESHOLD) != (losses > THRESHOLD)).sum()


@pytest.mark.parametrize("variances", ["known", "estimated"])
@pytest.mark.parametrize("kind", [tr.Sequential, tr.Adaptive])
@pytest.mark.parametrize("name", ["gaussian", "put"])
def test_several_thresholds_and_quantiles_come_from_one_run(name, kind, variances):
    threshold = list(CASES[name]["prob_loss"])[-1]
    measures = [tr.LossProbability(float(threshold)), tr.ValueAtRisk(0.99), tr.ValueAtRisk(0.95)]
    estimator = kind(variances=variances, **({"scenarios": 20_000} if kind is tr.Sequential else {}))
    result = tr.estimate(experiment(name), measures, estimator=estimator, budget=2e7)
    for estimate, truth in zip(
        result.measures, [0.001, CASES[name]["var"]["0.99"], CASES[name]["var"]["0.95"]], strict=True
    ):
        assert_covers(estimate, truth)
    assert result.cost.inner_samples == 2e7
    assert result.details["most_inner_samples"] > 5 * result.details["mean_inner_samples"]


def test_adaptive_finds_about_the_slides_count_and_beats_uniform_sampling():
    measure = tr.LossProbability(3.090232)
    runs = [
        tr.estimate(experiment("gaussian"), measure, estimator=tr.Adaptive(), budget=4e6, seed=s) for s in range(20)
    ]
    assert np.median([run.cost.scenarios for run in runs]) == pytest.approx(30_628, rel=0.3)
    assert np.mean([(run.measures[0].estimate - 0.001) ** 2 for run in runs]) < 2.5e-7 / 2.5


def test_too_many_scenarios_show_as_a_reported_bias():
    result = tr.estimate(
        experiment("gaussian"), tr.LossProbability(2.326348), estimator=tr.Sequential(scenarios=2e5), budget=1e7
    )
    estimate = result["prob_loss"]
    assert estimate.bias == pytest.approx(estimate.estimate - 0.01, rel=0.5)
    assert "estimated bias" in result.warnings[0]


@pytest.mark.parametrize("estimator", [tr.Sequential(), tr.Adaptive()])
def test_an_atom_at_the_quantile_does_not_swallow_the_budget(estimator):
    result = tr.estimate(experiment("barrier"), tr.ValueAtRisk(0.999), estimator=estimator, budget=2e6)
    assert_covers(result["var"], CASES["barrier"]["var"]["0.999"], slack=1e-5)
    assert result.details["most_inner_samples"] < 2e6 / 10


@pytest.mark.parametrize("estimator", [tr.Sequential(variances="known"), tr.Adaptive()])
def test_with_no_inner_noise_nothing_is_refined(estimator):
    result = tr.estimate(tr.GaussianProblem(noise_std=0), tr.ValueAtRisk(0.9), estimator=estimator, budget=1e5)
    assert result.details["most_inner_samples"] == 2
    assert_covers(result["var"], 1.28155)


def test_known_variances_are_those_of_the_samples():
    book = (sample_contract("put"), 2), (sample_contract("digital_call"), -3), sample_contract("call", symbol="B")
    problem = problem_of(two_assets(), *book, pricing="simulate", repricing="independent", discount=True, horizon=0.2)
    scenarios = problem.scenarios(5, Stream(1).noise())
    sampled = problem.inner_losses(scenarios, 10**6, Stream(2).noise()).var(dim=1)
    torch.testing.assert_close(problem.inner_variances(scenarios), sampled, rtol=0.015, atol=0)
    assert problem_of(two_assets(), *book, pricing="simulate").inner_variances is None


@pytest.mark.parametrize("threshold", [5, 12, 24, 1e9])
@pytest.mark.parametrize("estimator", [tr.Sequential(), tr.Adaptive(), tr.Dynamic(), tr.Nested(), tr.Jackknife()])
def test_a_threshold_that_nothing_reaches_has_no_hits_and_some_width(estimator, threshold):
    result = tr.estimate(tr.GaussianProblem(0.5, 1), tr.LossProbability(threshold), estimator=estimator, budget=2e4)
    assert result["prob_loss"].estimate == 0 < result["prob_loss"].high

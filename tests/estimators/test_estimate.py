import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from tests.support import CASES, DATA, assert_covers, every_type, experiment, problem_of, sample_contract, two_assets
from torchrisk.instruments import Cash

ESTIMATORS = [tr.Regression(), tr.Nested(), tr.Jackknife(), tr.Dynamic(), tr.Sequential(), tr.Adaptive()]
VAR = tr.ValueAtRisk(0.95)


class NumpyPricer:
    """A user's own problem, with its own generator: the loss is x + y, of variance 2."""

    def scenarios(self, count, noise):
        return np.random.default_rng(noise.seed()).normal(size=(count, 2))

    def inner_losses(self, scenarios, samples, noise):
        errors = np.random.default_rng(noise.seed()).normal(size=(len(scenarios), samples))
        return scenarios.numpy().sum(axis=1, keepdims=True) + errors


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_thread_count_changes_nothing_and_the_seed_does(estimator):
    problem = every_type(pricing="simulate")
    one, three, other = (
        tr.estimate(problem, VAR, estimator=estimator, budget=3e5, seed=seed, engine=tr.LocalEngine(threads))
        for threads, seed in ((1, 1), (3, 1), (3, 2))
    )
    assert (one.measures, one.distribution) == (three.measures, three.distribution)
    assert one["var"].estimate != other["var"].estimate
    assert 2e5 < one.cost.inner_samples <= 3e5


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_black_box_runs_with_any_estimator(estimator):
    measures = [tr.ValueAtRisk(0.95), tr.TrackingError(1), tr.Expectation(lambda loss: loss.abs_(), "size")]
    measures = measures if estimator.name in ("regression", "nested", "jackknife") else measures[:1]
    result = tr.estimate(NumpyPricer(), measures, estimator=estimator)
    assert result.value is None
    truths = stats.norm.ppf(0.95) * 2**0.5, 3, 2 / np.pi**0.5
    for estimate, truth in zip(result.measures, truths, strict=False):
        assert_covers(estimate, truth)


@settings(max_examples=60)
@given(st.sampled_from(ESTIMATORS), st.integers(2000, 60_000), st.floats(0, 30), st.floats(-6, 6), st.integers(0, 99))
def test_the_budget_is_never_exceeded_and_is_counted_truly(estimator, budget, noise_std, threshold, seed):
    drawn = []

    class Counting(tr.GaussianProblem):
        def inner_losses(self, scenarios, samples, noise):
            drawn.append(len(scenarios) * samples)
            return super().inner_losses(scenarios, samples, noise)

    measures = [tr.LossProbability(threshold), VAR]
    result = tr.estimate(Counting(noise_std=noise_std), measures, estimator=estimator, budget=budget, seed=seed)
    assert sum(drawn) == result.cost.inner_samples <= budget
    assert all(item.low <= item.estimate <= item.high for item in result.measures)
    assert "NaN" not in result.to_json()


def test_regression_intervals_cover_about_as_often_as_they_claim():
    measures, truths = (
        [tr.ValueAtRisk(0.95), tr.ExpectedShortfall(0.95)],
        [CASES["put"][k]["0.95"] for k in ("var", "es")],
    )
    estimator = tr.Regression(scenarios=2**14)
    runs = [
        tr.estimate(experiment("put"), measures, estimator=estimator, budget=2e4, seed=s).measures for s in range(100)
    ]
    for estimates, truth in zip(zip(*runs, strict=True), truths, strict=True):
        assert sum(e.low <= truth <= e.high for e in estimates) >= 88
        rmse = np.sqrt(np.mean([(e.estimate - truth) ** 2 for e in estimates]))
        assert np.mean([e.high - e.low for e in estimates]) / 2 < 3 * rmse


def test_regression_agrees_with_nested_on_a_book_of_every_type():
    regression = tr.estimate(every_type(pricing="simulate"), budget=3e5)
    nested = tr.estimate(every_type(), estimator=tr.Nested(scenarios=40_000, inner_samples=200))
    for ours, theirs in zip(regression.measures, nested.measures, strict=True):
        assert_covers(ours, theirs.estimate, slack=theirs.high - theirs.low)


def test_the_error_of_todays_value_widens_the_intervals():
    problem = tr.GaussianProblem(pricing="auto")
    problem.value_error = 0.1
    result = tr.estimate(problem, budget=1e5)
    assert result.value_high == pytest.approx(0.196, abs=1e-3)
    assert result["var"].high - result["var"].estimate == pytest.approx(0.196, abs=1e-3)


def test_a_var_on_an_atom_is_the_atom():
    var = tr.estimate(experiment("barrier", "pricing=auto"), tr.ValueAtRisk(0.999))["var"]
    assert var.low <= experiment("barrier").value <= var.high < var.low + 1e-6


@pytest.mark.parametrize("holding", [Cash(), sample_contract("asian_call")])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_riskless_book_has_a_certain_loss(holding, estimator):
    result = tr.estimate(problem_of(two_assets(vol=0, rate=0.2), holding), VAR, estimator=estimator, budget=1e4)
    for estimate in result.measures:
        assert [estimate.low, estimate.high] == pytest.approx([-result.value * np.expm1(0.2 * 0.04)] * 2)


@pytest.mark.parametrize(("scenarios", "level"), [(10, 0.9), (50, 0.99)])
def test_a_thin_tail_gets_a_warning(scenarios, level):
    result = tr.estimate(tr.GaussianProblem(), tr.ExpectedShortfall(level), estimator=tr.Nested(scenarios=scenarios))
    assert any("tail is thin" in warning for warning in result.warnings)
    assert not tr.estimate(
        tr.GaussianProblem(), tr.ExpectedShortfall(level), estimator=tr.Nested(), budget=1e7
    ).warnings


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_nan_is_never_dropped(estimator):
    class Broken(NumpyPricer):
        def inner_losses(self, scenarios, samples, noise):
            return torch.log(scenarios[:, :1] + 2).expand(-1, samples)

    with pytest.raises(tr.SimulationError, match="NaN"):
        tr.estimate(Broken(), VAR, estimator=estimator, budget=1e5)


def test_progress_rises_to_one_in_each_stage():
    stages = {}
    tr.estimate(experiment("put"), progress=lambda stage, done: stages.setdefault(stage, []).append(done))
    assert list(stages) == ["Fitting", "Integrating", "Checking", "Correcting"]
    assert all(shares == sorted(shares) and shares[-1] == 1 for shares in stages.values())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 10}, "at least 1000"),
        ({"budget": 1500.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"measures": []}, "one or more"),
        ({"measures": "var"}, "one or more"),
        ({"estimator": "nested"}, "Nested"),
        ({"estimator": tr.Nested(scenarios=100, inner_samples=100), "budget": 5000}, "budget=10000"),
        ({"estimator": tr.Regression(proxy=tr.Splines(knots=100)), "budget": 1000}, "103 basis functions"),
        ({"estimator": tr.Nested(), "budget": 500}, "budget=1000 or more, or set estimator.inner_samples"),
        ({"estimator": tr.Sequential()}, "sequential cannot estimate es.*use estimator=nested"),
        ({"estimator": tr.Dynamic(), "measures": tr.MeanLoss()}, "dynamic cannot estimate mean_loss"),
        ({"estimator": tr.Adaptive(), "measures": VAR, "budget": 1500}, "budget=2000 or more"),
        ({"estimator": tr.Sequential(scenarios=1e6), "measures": VAR}, "budget=4000000 or more"),
        ({"estimator": tr.Jackknife(sections=100), "budget": 2000}, "budget=4000 or more"),
        ({"estimator": tr.Sequential(variances="known"), "measures": VAR, "problem": NumpyPricer()}, "estimated"),
        ({"problem": object()}, "scenarios and inner_losses"),
        ({"problem": type("Flat", (NumpyPricer,), {"scenarios": lambda *_: torch.zeros(2)})()}, "Flat.scenarios"),
    ],
)
def test_an_impossible_request_is_refused(changes, message):
    with pytest.raises(tr.InputError, match=message):
        tr.estimate(**{"problem": tr.GaussianProblem(), **changes})


def test_a_result_survives_its_file(tmp_path):
    result = tr.estimate(experiment("put", "pricing=auto"), budget=1e4)
    result.save(tmp_path / "new" / "result.json")
    assert tr.Result.load(tmp_path / "new" / "result.json") == result
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["result.json"]


def test_a_stored_result_of_format_1_opens_whole():
    stored = json.loads((DATA / "result_format_1.json").read_text())
    assert stored.pop("format") == 1
    assert dataclasses.asdict(tr.Result.load(DATA / "result_format_1.json")) == stored | {"proxy": None}


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 1, "val', "not a whole"), ("[]", "not a whole"), ('{"format": 9}', "Upgrade")]
)
def test_a_cut_foreign_or_newer_result_is_refused(write, text, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Result.load(write(text))


def test_the_python_api_needs_no_hydra_and_lightning_only_to_train():
    code = (
        "import sys, torchrisk as tr; [getattr(tr, name) for name in tr.__all__]; "
        "tr.estimate(tr.GaussianProblem(), estimator=tr.Nested()); tr.estimate(tr.GaussianProblem(pricing='auto')); "
        "print(sorted({'hydra', 'omegaconf', 'lightning'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"

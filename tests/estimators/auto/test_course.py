"""Budgets, tolerances, interruptions and the saved proxy."""

import json

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrisk as tr
from tests.support import CASES, assert_covers, every_type, experiment, problem_of, sample_contract, two_assets
from torchrisk.cli.main import main
from torchrisk.estimators.auto import schedule
from torchrisk.instruments import AsianCall, Share
from torchrisk.noise import Stream


class Counting:
    """A standard normal loss that counts its inner samples, and is stopped by its user after `patience` of them."""

    def __init__(self, patience=float("inf")):
        self.drawn, self.patience = [], patience

    def scenarios(self, count, noise):
        return noise.normals(1, count).T

    def inner_losses(self, scenarios, samples, noise):
        if sum(self.drawn) > self.patience:
            raise KeyboardInterrupt
        self.drawn.append(len(scenarios) * samples)
        return scenarios + 5 * noise.normals(1, len(scenarios), samples)[0]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1000, 700_000), st.sampled_from([None, 1e-5]))
def test_the_budget_is_never_exceeded_and_every_sample_is_counted(budget, tolerance):
    problem = Counting()
    result = tr.estimate(problem, estimator=tr.Auto(scenarios=2**14), budget=budget, tolerance=tolerance)
    assert 0.95 * budget < sum(problem.drawn) == result.cost.inner_samples <= budget
    assert any("not met" in warning for warning in result.warnings) == (tolerance is not None)


@given(st.integers(1000, 10**15))
def test_a_long_run_spends_little_on_its_first_rounds(budget):
    budgets = schedule.budgets_within(budget)
    assert sum(budgets) == budget
    assert budgets[-1] > 0.98 * budget
    assert 1000 <= budgets[0] <= 2**24


@pytest.mark.parametrize("pricing", ["simulate", "auto"])
def test_a_tolerance_is_met_with_no_more_work_than_it_needs(pricing):
    problem = experiment("ex10e", f"pricing={pricing}")
    loose, tight = (tr.estimate(problem, tolerance=tolerance) for tolerance in (0.05, 0.003))
    assert loose.details["rounds"] == 1 < tight.details["rounds"]
    assert tight.cost.inner_samples < 3e6
    assert all((item.high - item.low) / 2 <= 0.003 * item.estimate for item in tight.measures)
    assert_covers(tight["var"], CASES["ex10e"]["var"]["0.99"])


def test_a_tolerance_that_todays_value_rules_out_ends_soon_and_says_why():
    problem = problem_of(two_assets(), AsianCall("A", strike=100, expiry=1, fixings=12), valuation_samples=256)
    result = tr.estimate(problem, tolerance=1e-3)
    assert result.cost.inner_samples < 2e6
    assert "raise valuation_samples" in result.warnings[-1]


@pytest.mark.parametrize("limits", [{"budget": 2e5}, {"budget": 2**36}, {"tolerance": 1e-6}])
def test_an_interrupted_run_gives_what_it_had_reached(limits):
    problem = Counting(patience=7e4 if limits.get("budget") == 2e5 else 3e5)
    result = tr.estimate(problem, tr.ValueAtRisk(0.99), engine=tr.LocalEngine(1), **limits)
    assert result.interrupted
    assert "interrupted" in result.warnings[-1]
    assert_covers(result["var"], 2.326348)


def test_the_command_writes_an_interrupted_result_and_fails(tmp_path, monkeypatch):
    for patience in (0, 3e5):
        monkeypatch.setattr("torchrisk.cli.build.problem", lambda *_, patience=patience: Counting(patience))
        with pytest.raises(SystemExit, match="130"):
            main(["estimate", "experiment=gaussian", "tolerance=1e-6", "report=false", f"out={tmp_path}"])
        assert (tmp_path / "result.json").exists() == bool(patience)
    assert json.loads((tmp_path / "result.json").read_text())["interrupted"]


def test_threads_change_nothing():
    problem = experiment("ex10")
    one, three = (tr.estimate(problem, budget=5e4, engine=tr.LocalEngine(threads)) for threads in (1, 3))
    assert (one.measures, one.contributions) == (three.measures, three.contributions)


def test_the_saved_proxy_values_the_whole_book(tmp_path):
    asian, barrier, expired = map(sample_contract, ("asian_call", "down_out_call", "put"), (0.5, 0.5, 0.02))
    problem = problem_of(two_assets(), (asian, -2), barrier, expired, (Share("B"), 0.3), valuation_samples=2**14)
    result = tr.estimate(problem, budget=5e4)
    result.proxy.save(tmp_path / "proxy.safetensors")
    proxy = tr.load(tmp_path / "proxy.safetensors")
    scenarios = problem.scenarios(20, Stream(5).noise())
    values = problem.value - problem.inner_losses(scenarios, 20_000, Stream(6).noise()).mean(dim=1)
    assert (proxy(scenarios) - values).std() < 0.1 * values.std()
    again = tr.estimate(problem, estimator=tr.SavedProxy(proxy), budget=1e4)
    assert_covers(again["es"], result["es"].estimate, slack=result["es"].high - result["es"].low)


def test_a_network_or_a_basis_that_cannot_be_saved_serves_too():
    ways = tr.Auto(proxy=tr.Network(8, epochs=2)), tr.Auto(proxy=tr.Functions(torch.sin))
    network, own = (tr.estimate(tr.GaussianProblem(), estimator=way, budget=2e4) for way in ways)
    assert (network.proxy is not None, own.proxy, own.notes[-1]) == (True, None, "This proxy cannot be saved.")
    assert_covers(network["var"], 2.326348)
    assert_covers(own["var"], 2.326348)


@pytest.mark.cuda
def test_a_gpu_agrees_with_the_cpu():
    cpu, gpu = (tr.estimate(every_type(device=device), budget=1e5)["es"] for device in ("cpu", "cuda"))
    assert_covers(gpu, cpu.estimate, slack=cpu.high - cpu.low)


def test_a_fit_of_many_parts_adds_up_its_blocks_one_at_a_time_to_the_same_result(monkeypatch):
    usual = tr.estimate(experiment("ex10"), budget=1e5)
    monkeypatch.setattr("torchrisk.estimators.auto.fitting._MOST_SUMS_OF_A_BLOCK", 0)
    assert tr.estimate(experiment("ex10"), budget=1e5).measures == usual.measures

import json
import math

import pytest
import torch
from scipy import stats

import torchrisk as tr
from tests.models.test_dynamics import mixed_book
from tests.support import CASES, assert_covers, experiment, problem_of, two_assets
from torchrisk.cli.main import main
from torchrisk.instruments import Call

FOUR = [tr.ValueAtRisk(0.975), tr.ExpectedShortfall(0.975), tr.LossProbability(0.0804777), tr.ExcessLoss(0.0804777)]


class Box:
    """A plain problem: a function of a standard normal, seen through normal noise. It counts its samples."""

    def __init__(self, loss=lambda x: x, noise=1.0, stop=math.inf):
        self.loss, self.noise, self.stop, self.drawn = loss, noise, stop, 0

    def scenarios(self, count, noise):
        return noise.normals(1, count).T

    def inner_losses(self, scenarios, samples, noise):
        self.drawn += len(scenarios) * samples
        if self.drawn > self.stop:
            raise KeyboardInterrupt
        return self.loss(scenarios) + self.noise * noise.normals(1, len(scenarios), samples)[0]


def run(problem, measures=None, *, budget=None, tolerance=None, seed=0, threads=1, **settings):
    common = {"budget": budget, "tolerance": tolerance, "seed": seed, "engine": tr.LocalEngine(threads)}
    return tr.estimate(problem, measures, estimator=tr.Multilevel(**settings), **common)


def test_quadratic_reaches_its_tolerance_around_the_known_answers():
    result = run(experiment("quadratic"), FOUR, tolerance=0.25)
    for item in result.measures:
        assert_covers(item, CASES["quadratic"][item.name][str(item.parameter)], widths=1.5)
        assert (item.high - item.low) / 2 <= 0.25 * item.estimate
        assert item.covers == "sampling_and_bias"
    assert result.warnings == []
    assert result["prob_loss"].bias > 0


def test_quadratics_samples_have_its_exact_loss_and_variance():
    problem, exact, noise = experiment("quadratic"), experiment("quadratic", "pricing=auto"), tr.noise.Stream(1).noise()
    scenarios = torch.tensor([[-2.0], [0.0], [3.0]])
    samples, variances = problem.inner_losses(scenarios, 200_000, noise), problem.inner_variances(scenarios)
    assert ((samples.mean(dim=1) - exact.known_loss(scenarios)).abs() < 4 * (variances / 200_000).sqrt()).all()
    assert samples.var(dim=1).tolist() == pytest.approx(variances.tolist(), rel=0.03)
    assert exact.known_loss(scenarios).tolist() == pytest.approx([0.06, -0.02, 0.16])


def test_intervals_cover_the_truth_and_are_not_much_wider_than_the_error():
    truth = stats.norm.sf(1.5)
    items = [run(Box(noise=2), tr.LossProbability(1.5), tolerance=0.15, seed=seed).measures[0] for seed in range(30)]
    assert sum(item.low <= truth <= item.high for item in items) >= stats.binom.ppf(1e-3, 30, 0.95)
    assert 0.15 / 5 < math.sqrt(sum((item.estimate / truth - 1) ** 2 for item in items) / 30) < 0.15 / 1.5


@pytest.mark.parametrize("budget", [1000, 30_001, 1_000_000])
def test_a_budget_is_used_and_never_passed(budget):
    problem = Box(noise=3)
    result = run(problem, tr.ValueAtRisk(0.95), budget=budget)
    assert 0.9 * budget < problem.drawn == result.cost.inner_samples <= budget


def test_measures_with_no_threshold_take_fixed_counts():
    result = run(Box(), [tr.TrackingError(0), tr.MeanLoss(), tr.Expectation(torch.abs)], budget=1e6)
    for item, truth in zip(result.measures, (1, 0, math.sqrt(2 / math.pi)), strict=True):
        assert_covers(item, truth)
        assert item.high - item.low < 0.1
    assert not result.details["adaptive"]


def test_threads_change_nothing():
    one, two = (run(Box(), tr.ValueAtRisk(0.95), budget=3e6, threads=threads) for threads in (1, 2))
    assert (one.measures, one.tables) == (two.measures, two.tables)


@pytest.mark.parametrize(("measure", "truth"), [(tr.ValueAtRisk(0.95), 1), (tr.LossProbability(0.97), 0.16602)])
def test_an_atom_that_noise_blurs_is_covered(measure, truth):
    assert_covers(run(Box(lambda x: x.clamp(max=1)), measure, tolerance=0.1).measures[0], truth, widths=1.3)


class Lottery(Box):
    """A digital that seldom pays in the tail, where few samples all give the loss 0.05."""

    def inner_losses(self, scenarios, samples, noise):
        return 0.05 - (noise.normals(1, len(scenarios), samples)[0] > 1.5 * scenarios).float()


@pytest.mark.parametrize("level", [0.9, 0.95])
def test_samples_that_all_pay_nothing_are_not_taken_for_an_atom(level):
    truth = 0.05 - stats.norm.sf(1.5 * stats.norm.ppf(level))
    for seed in range(3):
        assert_covers(run(Lottery(), tr.ValueAtRisk(level), tolerance=0.1, seed=seed)["var"], truth, widths=1.5)


@pytest.mark.parametrize(
    ("settings", "reason", "covers"),
    [
        ({"budget": 1e5}, "Raise the budget", "sampling_and_bias"),
        ({"max_level": 2}, "too large for the tolerance. Raise estimator.max_level", "sampling_and_bias"),
        ({"max_level": 1}, "have not converged by level 1", "sampling"),
    ],
)
def test_a_tolerance_beyond_the_limits_returns_what_was_reached(settings, reason, covers):
    result = run(Box(noise=4), tr.ValueAtRisk(0.95), tolerance=0.01, **settings)
    assert reason in " ".join(result.warnings)
    assert "tolerance of 1% was not met" in " ".join(result.warnings)
    assert result["var"].covers == covers
    assert result.cost.inner_samples < 1e7
    assert_covers(result["var"], stats.norm.ppf(0.95))


def test_ctrl_c_returns_the_last_round():
    result = run(Box(stop=1e6), tr.ValueAtRisk(0.95), tolerance=1e-3)
    assert result.interrupted
    assert_covers(result["var"], stats.norm.ppf(0.95))


def test_a_loss_that_is_nan_in_rare_scenarios_is_reported():
    with pytest.raises(tr.SimulationError, match="NaN"):
        run(Box(lambda x: (3.9 - x).sqrt(), noise=0), tr.ValueAtRisk(0.9), budget=2e6)


def test_a_large_book_is_subsampled_and_agrees_with_its_closed_forms():
    book, measure = tr.LargeBook(300, weight_spread=1, device="cpu"), tr.ValueAtRisk(0.9)
    exact = tr.estimate(
        tr.LargeBook(300, weight_spread=1, pricing="auto"), measure, estimator=tr.Nested(scenarios=2**14)
    )
    result = run(book, measure, tolerance=0.1)
    assert_covers(result["var"], exact["var"].estimate, widths=1.5)
    assert result.details["subsampling"] in ("random", "mixed")
    assert result.details["control_variates"] == ["delta", "antithetic", "shared_paths"]


def test_settings_choose_the_samples_and_other_problems_keep_their_own():
    book, measure = experiment("put"), tr.ValueAtRisk(0.9)

    def chosen(problem, **settings):
        details = run(problem, measure, budget=2e4, **settings).details
        return details["subsampling"], details["control_variates"]

    assert chosen(book, subsampling="random", control_variates=["delta"]) == ("random", ["delta"])
    assert chosen(book, subsampling="none", control_variates=[]) == ("none", [])
    assert chosen(tr.Subsampled(book, "mixed"), control_variates=[]) == ("mixed", [])
    assert chosen(mixed_book(), subsampling="mixed", control_variates=[]) == ("mixed", [])
    assert run(problem_of(two_assets(), Call("A", strike=90, expiry=1)), measure, budget=1e4).details["exact_loss"]
    with pytest.raises(tr.InputError, match="not a book of positions"):
        run(Box(), subsampling="random")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subsampling": "randon"}, "Did you mean 'random'"),
        ({"control_variates": ["gamma"]}, "unknown control variate"),
        ({"control_variates": False}, "must be a list"),
        ({"exponent": 2.5}, "between 1 and 2"),
        ({"adaptive": "no"}, "true or false"),
        ({"budget": 999}, "budget=1000 or more"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(tr.InputError, match=message):
        run(Box(), **settings)


def test_the_command_prints_and_draws_the_levels(tmp_path, capsys):
    main(
        ["estimate", "experiment=quadratic", "estimator=multilevel", "tolerance=0.4", "report=false", f"out={tmp_path}"]
    )
    assert "Kurtosis" in capsys.readouterr().out
    assert (tmp_path / "levels.png").exists()
    result = json.loads((tmp_path / "result.json").read_text())
    (table,), (rates,) = result["tables"], result["details"]["rates"]
    rows = [dict(zip(table["columns"], row, strict=True)) for row in table["rows"]]
    summed = rows[result["details"]["start_level"] : result["details"]["finest_level"] + 1]
    total = summed[0]["Mean"] + sum(row["Mean diff"] for row in summed[1:])
    assert total == pytest.approx(result["measures"][0]["estimate"])
    assert 0.5 < rates["beta"] < 1.6


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu():
    routes = {"closed_form": 0.3, "exact": 0.5, "milstein": 0.2}
    cpu, gpu = (run(tr.LargeBook(routes=routes, device=device), tolerance=0.05) for device in ("cpu", "cuda"))
    assert_covers(gpu["var"], cpu["var"].estimate, widths=3)

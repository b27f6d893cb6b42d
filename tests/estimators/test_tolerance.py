import json

import pytest

import torchrisk as tr
from tests.support import assert_covers
from torchrisk.cli.main import main
from torchrisk.estimators.base import Estimator, Interval, Outcome
from torchrisk.estimators.result import Panel, Table
from torchrisk.measures import LossDistribution


class Stubborn(Estimator):
    """Reaches a half-width of a tenth, whatever it is asked."""

    name = "stubborn"
    takes_tolerance = True

    def run(self, sampler, request):
        rows = [[0, 0.5, 1000], [1, -0.25, None], [2, 0.0, 10]]
        table = Table("levels", "By level", ["Level", "Mean", "Count"], rows, [Panel("Both", ["Mean", "Count"])])
        intervals = [Interval(2.0, 1.8, 2.2)] * len(request.measures)
        return Outcome(intervals, LossDistribution(range(9000)), request.budget, 1, tables=[table], notes=["A note."])


def test_an_estimator_that_cannot_run_to_a_tolerance_refuses_it():
    with pytest.raises(tr.InputError, match="nested cannot run to a tolerance"):
        tr.estimate(tr.GaussianProblem(), estimator=tr.Nested(), tolerance=0.01)


@pytest.mark.parametrize("tolerance", [0, -0.1, 1, "1%", float("nan"), True])
def test_a_tolerance_is_a_share(tolerance):
    with pytest.raises(tr.InputError, match="tolerance"):
        tr.estimate(tr.GaussianProblem(), estimator=Stubborn(), tolerance=tolerance)


def test_a_budget_caps_a_tolerance_and_a_miss_is_reported():
    met = tr.estimate(tr.GaussianProblem(), estimator=Stubborn(), tolerance=0.11)
    assert (met.cost.inner_samples, met.tolerance, met.warnings) == (10**9, 0.11, [])
    missed = tr.estimate(tr.GaussianProblem(), estimator=Stubborn(), tolerance=0.09, budget=500)
    assert missed.cost.inner_samples == 500
    assert "tolerance of 9% was not met: VaR 99%" in missed.warnings[0]


def test_an_exact_loss_is_integrated_to_the_tolerance():
    problem, measure = tr.GaussianProblem(pricing="auto"), tr.LossProbability(3.090232)
    loose, tight = (tr.estimate(problem, measure, estimator=Stubborn(), tolerance=t) for t in (0.3, 0.02))
    assert loose.cost.scenarios < tight.cost.scenarios
    assert tight["prob_loss"].high - tight["prob_loss"].low <= 2 * 0.02 * tight["prob_loss"].estimate
    assert_covers(tight["prob_loss"], 0.001)


def test_the_command_prints_and_plots_an_estimators_own_table(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torchrisk.cli.build.estimator", lambda config: Stubborn())
    main(["estimate", "experiment=gaussian", "tolerance=0.2", f"out={tmp_path}"])
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("By level", "1,000", "-0.25", "A note.", "levels.png"))
    assert (tmp_path / "levels.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "result.json").read_text())["tolerance"] == 0.2
    assert tr.Result.load(tmp_path / "result.json").tables[0].panels == [Panel("Both", ["Mean", "Count"])]

import csv
import shutil

import numpy as np
import pytest
from scipy import stats

import torchrisk as tr
from tests.support import DATA

MEASURES = [tr.LossProbability(1), tr.MeanLoss()]


class Stop(Exception):
    pass


@pytest.fixture(scope="module")
def reference():
    return tr.estimate(tr.GaussianProblem(pricing="auto"), MEASURES)


@pytest.fixture
def run(reference):
    def run(problem=None, measures=MEASURES, **changes):
        settings = {"estimators": [tr.Nested(inner_samples=100)], "budgets": [1e4], "trials": 4, "reference": reference}
        return tr.study(problem or tr.GaussianProblem(device="cpu"), measures, **{**settings, **changes})

    return run


def figures(study):
    return [trial._replace(seconds=0) for trial in study.trials]


def test_the_summary_has_the_known_bias_variance_coverage_and_rate(run):
    rows = run(budgets=[1e4, 4e4, 16e4], trials=300).summary
    chance = stats.norm.sf(1 / 1.25**0.5)
    for row in rows:
        bias, spread = (chance - stats.norm.sf(1), chance * (1 - chance)) if row.name == "prob_loss" else (0, 1.25)
        assert row.bias == pytest.approx(bias, abs=4 * row.bias_error)
        assert row.variance == pytest.approx(spread * 100 / row.budget, rel=4 * (2 / 300) ** 0.5)
        assert row.mse == pytest.approx(bias**2 + spread * 100 / row.budget, abs=4 * row.mse_error)
    assert rows[-1].rate == pytest.approx(-1, abs=4 * rows[-1].rate_error)
    assert rows[-1].rate_error == pytest.approx((4 / 300) ** 0.5 / np.log(16), rel=0.3)
    assert rows[2].coverage < 0.4 < 0.9 < rows[-1].coverage


@pytest.mark.parametrize("cut", [0, 5, 100])
def test_a_stopped_study_goes_on_and_loses_no_finished_trial(run, tmp_path, cut):
    """`cut` bytes are missing from the last trial, as after a full disk."""

    def stop(stage, done):
        if done > 0.7:
            raise Stop

    with pytest.raises(Stop):
        run(out=tmp_path, progress=stop)
    content = (tmp_path / "trials.csv").read_bytes()
    (tmp_path / "trials.csv").write_bytes(content[: len(content) - cut])
    assert figures(run(out=tmp_path)) == figures(run())
    lines = (tmp_path / "trials.csv").read_bytes().splitlines()
    kept = 5 if cut else 7
    assert (len(lines), lines[:kept]) == (9, content.splitlines()[:kept])


def test_a_study_grows_and_shrinks_without_losing_rows(run, tmp_path):
    first = run(out=tmp_path)
    more = run(out=tmp_path, trials=5, budgets=[1e4, 2e4], estimators=[tr.Nested(inner_samples=100), tr.Jackknife()])
    assert set(first.trials) < set(more.trials)
    assert run(out=tmp_path).trials == first.trials
    assert len(list(csv.DictReader((tmp_path / "trials.csv").open()))) == len(more.trials) == 40


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": tr.GaussianProblem(noise_std=4)}, "its problem"),
        ({"seed": 1}, "its seed"),
        ({"measures": MEASURES[:1]}, "its measures"),
        ({"estimators": [tr.Nested(inner_samples=50)]}, "its settings of nested"),
    ],
)
def test_another_study_is_not_mixed_into_a_folder(run, tmp_path, changes, message):
    run(out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(tr.InputError, match=message):
        run(out=tmp_path, **changes)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_stored_study_of_format_1_goes_on_with_its_own_rows(run, tmp_path):
    folder = shutil.copytree(DATA / "study_format_1", tmp_path / "study")
    stored = [float(row["seconds"]) for row in csv.DictReader((folder / "trials.csv").open())]
    assert [trial.seconds for trial in run(out=folder).trials][: len(stored)] == stored != []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimators": [tr.Nested(), tr.Sequential()]}, "sequential cannot estimate mean_loss"),
        ({"estimators": [tr.Regression(proxy=tr.Splines(knots=200))], "budgets": [1e6, 2000]}, "too few to fit"),
        ({"estimators": {"=1+1": tr.Nested()}}, "cannot be a name"),
        ({"estimators": [tr.Nested(), tr.Nested()]}, "same name"),
        ({"budgets": []}, "one or more budgets"),
        ({"trials": 1}, "trials"),
        ({"measures": MEASURES * 2}, "same name and parameter"),
    ],
)
def test_an_impossible_study_is_refused_before_any_work(run, tmp_path, changes, message):
    with pytest.raises(tr.InputError, match=message):
        run(out=tmp_path / "study", reference=lambda: pytest.fail("the reference was run"), **changes)
    assert not (tmp_path / "study").exists()


def test_a_rough_or_biased_reference_is_flagged(run):
    study = run(reference=tr.estimate(tr.GaussianProblem(), MEASURES, estimator=tr.Jackknife(), budget=1e4))
    assert any("known only to" in warning for warning in study.warnings)
    assert "whose own bias is not measured" in study.warnings[-1]
    assert not run().warnings


def test_the_plot_has_the_errors_against_samples_and_seconds(run):
    study = run(budgets=[1e4, 1e5])
    samples, seconds = tr.plot_study(study).axes[:2]
    assert samples.lines[0].get_xydata().tolist() == [[row.inner_samples, row.mse] for row in study.summary[:2]]
    assert seconds.lines[0].get_xdata().tolist() == [row.seconds for row in study.summary[:2]]
    assert {axes.get_xscale() for axes in (samples, seconds)} == {samples.get_yscale()} == {"log"}


def test_a_study_of_tolerances_measures_them_and_resumes(run, tmp_path):
    problem, measure = tr.GaussianProblem(noise_std=1, device="cpu"), MEASURES[:1]
    common = {"estimators": [tr.Multilevel()], "budgets": [], "out": tmp_path}
    first = run(problem, measure, tolerances=[0.1], **common)
    study = run(problem, measure, tolerances=[0.02, 0.1], **common)
    assert [trial for trial in study.trials if trial.tolerance == 0.1] == first.trials
    assert [(row.tolerance, row.met) for row in study.summary] == [(0.1, 1), (0.02, 1)]
    assert all(row.mse**0.5 < row.tolerance * row.truth for row in study.summary)
    assert -3 < study.summary[0].cost_rate < -1.5
    for name in ("trials.csv", "summary.csv"):
        with (tmp_path / name).open() as file:
            assert {row["tolerance"] for row in csv.DictReader(file)} == {"0.1", "0.02"}
    with pytest.raises(tr.InputError, match="differs in its tolerances"):
        run(problem, measure, out=tmp_path)
    with pytest.raises(tr.InputError, match="cannot run to a tolerance"):
        run(tolerances=[0.1])
    with pytest.raises(tr.InputError, match="Give one budget, or none"):
        run(tolerances=[0.1], budgets=[1e4, 1e5])

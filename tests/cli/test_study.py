import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import torchrisk as tr

STUDY = (
    "study",
    "experiment=put",
    "estimators=[nested,sequential]",
    "budgets=[1e4,1e5]",
    "trials=3",
    "reference.budget=1e5",
)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_a_study_prints_its_table_and_writes_its_folder(run):
    code, out, _ = run(*STUDY, "out=o", "settings.nested.inner_samples=100")
    assert code == 0
    assert all(text in out for text in ("from the exact loss", "Bias", "Variance", "MSE", "Cover", "Seconds", "Rate"))
    assert sorted(os.listdir("o")) == [
        "config.yaml",
        "mse.png",
        "reference.json",
        "study.json",
        "summary.csv",
        "trials.csv",
    ]
    trials = rows("o/trials.csv")
    assert ",".join(trials[0]) == "estimator,budget,trial,name,parameter,estimate,low,high,inner_samples,seconds"
    assert len(trials) == 12
    assert all(row["inner_samples"] == row["budget"] for row in trials)
    assert float(rows("o/summary.csv")[0]["truth"]) == pytest.approx(0.001, abs=5e-5)


def test_a_book_with_no_exact_loss_gets_a_reference_run_or_a_stated_one(run):
    book = "prices=prices.csv", "positions=book.csv", "rate=0.04", "valuation_samples=1024"
    study = "study", *book, "estimator=nested", "budget=1e4", "trials=2"
    assert "from jackknife with" in run(*study, "out=a")[1]
    run("estimate", *book, "budget=2e4", "out=long")
    assert "from auto with 19," in run(*study, "reference.result=long/result.json", "out=b")[1]
    assert float(rows("b/summary.csv")[0]["truth"]) == tr.Result.load("long/result.json")["var"].estimate
    assert "reference has no var at 0.9" in run(*study, "reference.result=long/result.json", "measures.var=0.9")[2]


def test_one_estimator_can_be_studied_under_two_labels(run):
    extra = "+estimator@settings.few=nested", "settings.few.inner_samples=3", "estimators=[nested,few]"
    assert run(*STUDY, *extra, "out=o")[0] == 0
    assert {row["inner_samples"] for row in rows("o/trials.csv") if row["estimator"] == "few"} == {"9999", "99999"}


def test_a_killed_study_resumes(run):
    arguments = [*STUDY, "trials=25", "out=o"]
    with subprocess.Popen([sys.executable, "-m", "torchrisk", *arguments], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (Path("o/trials.csv").exists() and len(rows("o/trials.csv")) > 5):
            time.sleep(0.02)
        process.kill()
    before = rows("o/trials.csv")
    assert 5 < len(before) < 100
    assert run(*arguments)[0] == 0
    after = rows("o/trials.csv")
    assert after[: len(before)] == before
    assert len({(row["estimator"], row["budget"], row["trial"]) for row in after}) == len(after) == 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*STUDY, "measures.es=[0.975]"), "'measures.es=[]'"),
        ((*STUDY, "budgets=[1e6,100]"), "budget=1000 or more"),
        ((*STUDY, "estimators=[nested,jacknife]"), "Did you mean 'jackknife'?"),
        ((*STUDY, "estimator=nested"), "both set"),
        (
            (
                *STUDY,
                "experiment=ex10",
                "measures.excess_loss=[]",
                "measures.var=0.99",
                "settings.sequential.variances=known",
            ),
            "variances=estimated",
        ),
        ((*STUDY, "reference.result=none.json"), "cannot read none.json"),
        (("study", "experiment=put"), "needs estimators"),
    ],
)
def test_an_impossible_study_exits_2_and_writes_nothing(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1), err
    assert message in err
    assert not Path("runs").exists()

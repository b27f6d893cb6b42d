import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

import torchrisk as tr
from tests.support import DATA, assert_covers, shared_file

BOOK = ("estimate", "prices=prices.csv", "positions=book.csv", "rate=0.04", "budget=2e4")
MARKET = ("estimate", "market=market.csv", "positions=book.csv", "asof=2025-12-31", "rate=0.04", "budget=2e4")
NO_GPU = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")


def test_a_run_prints_its_figures_and_writes_its_folder(run):
    code, out, err = run(*BOOK, "seed=1")
    (folder,) = Path("runs").iterdir()
    files = ["causes.csv", "config.yaml", "contributions.csv", "groups.csv", "loss.png", "proxy.safetensors"]
    files += ["report.html", "result.json"]
    assert (code, sorted(os.listdir(folder))) == (0, files)
    assert all(
        text in out
        for text in ("Value today", "VaR 99%", "ES 97.5%", "the estimated bias", "Inner sampling", "contributions")
    )
    assert "Fitting 100%" in err
    assert "Fitting" not in out
    data = json.loads((folder / "result.json").read_text())
    assert (data["format"], data["estimator"], data["seed"]) == (1, "auto", 1)
    assert ["vols" in text and "model=desk" in text for text in data["warnings"]] == [True]
    assert [(item["name"], item["parameter"]) for item in data["measures"]] == [("var", 0.99), ("es", 0.975)]
    assert all(item["low"] < item["estimate"] < item["high"] for item in data["measures"])
    assert 19_000 < data["cost"]["inner_samples"] <= 20_000
    config = yaml.safe_load((folder / "config.yaml").read_text())
    assert (config["asof"], config["estimator"]["proxy"]["_target_"]) == ("2025-12-31", "torchrisk.Splines")
    assert (folder / "loss.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_equals_a_few_lines_of_python(run):
    run(*BOOK, "out=o")
    prices = tr.read_prices("prices.csv")
    book = tr.read_positions("book.csv", asof=prices.asof)
    problem = tr.PortfolioProblem(tr.calibrate(prices, symbols=book.symbols, rate=0.04), book, horizon="10d")
    assert tr.Result.load("o/result.json").measures == tr.estimate(problem, budget=2e4).measures


def test_the_main_job_agrees_between_closed_forms_and_simulation(run):
    job = "estimate", f"prices={shared_file('sp500_prices.csv')}", f"positions={DATA / 'book.csv'}", "rate=0.04"
    for pricing in ("auto", "simulate"):
        assert run(*job, "horizon=10d", "budget=1e5", f"pricing={pricing}", f"out={pricing}")[0] == 0
    exact, simulated = (tr.Result.load(f"{pricing}/result.json") for pricing in ("auto", "simulate"))
    assert [text.partition(",")[0] for text in exact.warnings] == ["Implied vols are held still"]
    assert_covers(simulated["es"], exact["es"].estimate)


@pytest.mark.parametrize("correlation", ["0.3", "correlation.csv"])
def test_several_measures_come_from_one_run(run, correlation):
    measures = "measures.var=[0.95,0.99]", "measures.es=0.9", "measures.prob_loss=[1e4]", "measures.excess_loss=[1e4]"
    extras = "measures.tracking_error=[0]", "measures.mean_loss=true", "+measures.custom.size=torch.abs"
    assert run(*MARKET, f"correlation={correlation}", *measures, *extras, "estimator=nested", "out=o")[0] == 0
    names = [item.name for item in tr.Result.load("o/result.json").measures]
    assert names == ["var", "var", "es", "prob_loss", "excess_loss", "tracking_error", "mean_loss", "size"]


def test_any_path_may_be_written_as_it_is(run, write):
    name = "données (2), it's/my book [1].csv"
    write(Path("book.csv").read_text(), name)
    assert run(*BOOK, f"positions={name}", "out=résultat 1")[0] == 0
    assert Path("résultat 1/result.json").exists()


def test_a_sweep_gives_each_job_a_folder(run):
    assert run("estimate", "-m", "experiment=gaussian", "pricing=auto", "budget=1e4", "seed=1,2", "out=o")[0] == 0
    assert [tr.Result.load(f"o/{job}/result.json").seed for job in (0, 1)] == [1, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*BOOK, "horizn=5d"), "unknown key 'horizn'. Did you mean 'horizon'?"),
        ((*BOOK, "+horizn=5d"), "unknown key 'horizn'"),
        ((*BOOK, "model.windo=5"), "unknown key 'model.windo'"),
        ((*BOOK, "+model.windo=5"), "Did you mean 'window'?"),
        ((*BOOK, "+estimator.knots=5"), "unexpected keyword argument 'knots'"),
        ((*BOOK, "estimator=nsted"), "unknown estimator 'nsted'. Did you mean 'nested'?"),
        ((*BOOK, "horizon"), "Write key=value"),
        ((*BOOK, "measures.var=[0.9"), "cannot read"),
        ((*BOOK, "seed=1,2"), "--multirun"),
        ((*BOOK, "rate=${nothing}"), "nothing"),
        ((*BOOK, "--config-dir", "nowhere"), "nowhere"),
        ((*BOOK, "positions=missing.csv"), "cannot read missing.csv"),
        (
            (*BOOK, "positions=symbol.csv"),
            "symbol.csv, row 2, column symbol: 'ALDR' has no prices. Did you mean 'ALDER'",
        ),
        ((*BOOK, "positions=type.csv"), "type.csv, row 2, column type: unknown type 'tulip'"),
        ((*BOOK, "asof=2026-02-01"), "book.csv, row 5, column expiry: 2026-01-09 is in the past"),
        ((*BOOK, "market=market.csv"), "prices and market both"),
        ((*BOOK, "horizon=-1"), "horizon"),
        ((*BOOK, "budget=lots"), "budget must be a finite number"),
        ((*BOOK, "measures.var=[99]"), "between 0 and 1"),
        ((*BOOK, "measures.var=[]", "measures.es=[]"), "no measure"),
        ((*BOOK, "engine.threads=0"), "engine.threads"),
        ((*BOOK, "out=book.csv/x"), "not a writable folder"),
        ((*BOOK, "+instruments.x=no.such"), "cannot import 'no.such'"),
        ((*MARKET, "market=vol.csv"), "vol.csv, row 2, column vol"),
        ((*MARKET, "correlation=-0.5"), "least eigenvalue is -0.5. Correct it, or set model.repair_correlation=true"),
        (("estimate", "-m", "experiment=put", "model.vol=-1,-2"), "vol of 'S1'"),
        (("estimate", "experiment=gaussian", "positions=book.csv"), "positions does not apply"),
        (("estimate", "experiment=put", "positions=book.csv"), "portfolio=table"),
        (("estimate", "prices=prices.csv"), "no book"),
        ((*BOOK, "estimator=adaptive"), "adaptive cannot estimate es"),
        ((*BOOK, "estimator=jackknife", "estimator.inner_samples=7"), "multiple of 2"),
        ((*BOOK, "repricing=together"), "unknown repricing"),
        (("estimate",), "no market"),
        (("estimat",), "Did you mean 'estimate'?"),
        pytest.param((*BOOK, "device=cuda"), "no such GPU", marks=NO_GPU),
        pytest.param((*BOOK, "trainer=gpu"), "no GPU", marks=NO_GPU),
    ],
)
def test_bad_input_exits_2_with_one_message_and_no_output(run, write, arguments, message):
    write("symbol,type,quantity\nALDR,share,1\n", "symbol.csv")
    write("symbol,type,quantity\nALDER,tulip,1\n", "type.csv")
    write("symbol,spot,vol\nALDER,1,-0.2\n", "vol.csv")
    before = sorted(Path().rglob("*"))
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1), err
    assert err.startswith("error: ")
    assert message in err
    assert sorted(Path().rglob("*")) == before


def test_a_failed_write_keeps_the_earlier_result_whole(run, monkeypatch):
    arguments = "estimate", "experiment=gaussian", "pricing=auto", "budget=1e4", "out=o"
    run(*arguments)
    before = {path: path.read_bytes() for path in Path("o").iterdir()}
    writes = iter([None, None])

    def fill_the_disk(_):
        if next(writes, "full"):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_the_disk)
    code, _, err = run(*arguments, "seed=2")
    assert (code, "No space left" in err) == (1, True)
    assert {path: path.read_bytes() for path in Path("o").iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        ("--help", 0, "usage"),
        ("estimate --help", 0, "ex100"),
        ("estimate --cfg job", 0, "horizon"),
        ("estimate x=1", 2, ""),
    ],
)
def test_help_and_config_errors_answer_without_torch(tmp_path, arguments, code, text):
    command = [sys.executable, "-X", "importtime", "-m", "torchrisk", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)
    assert (done.returncode, text in done.stdout) == (code, True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "torchrisk.errors" in imported
    assert "torch" not in imported
    assert not os.listdir(tmp_path)

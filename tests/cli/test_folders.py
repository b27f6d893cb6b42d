"""A folder holds one whole run of a kind, and loses nothing of another."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchrisk as tr
from torchrisk.cli.run_files import kind_of

BOOK = "prices=prices.csv", "positions=shares.csv", "rate=0.04"
COMMANDS = {
    "estimate": ("estimate", "experiment=put", "budget=1e4"),
    "train": ("train", "experiment=put", "budget=2e3"),
    "monitor": ("train", "experiment=monitor5", "monitor=logit", "budget=1e4", "paths.steps=2"),
    "greeks": ("greeks", *BOOK),
    "backtest": ("backtest", *BOOK, "start=2025-12-22", "budget=1024"),
    "study": ("study", "experiment=put", "estimators=[nested]", "budgets=[1e4]", "trials=2"),
    "check": ("check", *BOOK),
}
QUICK = "estimate", "experiment=put", "estimator=nested", "budget=1e4", "report=false"


def contents(folder="o"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("kind", COMMANDS)
def test_each_kind_knows_its_own_files(run, kind):
    assert run(*COMMANDS[kind], "out=o")[0] == 0
    kinds = {path.name: kind_of(path) for path in Path("o").iterdir() if path.name not in ("trials.csv", "study.json")}
    assert kinds == dict.fromkeys(kinds, kind)


def test_a_monitor_is_never_replaced_by_a_value_proxy(run):
    run(*COMMANDS["monitor"], "out=o")
    before = contents()
    for kind in ("estimate", "train"):
        code, _, err = run(*COMMANDS[kind], "out=o")
        assert (code, "is a trained monitor" in err, contents()) == (2, True, before)
    assert run(*COMMANDS["greeks"], "out=o")[0] == 0
    assert contents().items() > before.items()


def test_a_rerun_leaves_nothing_of_the_earlier_one_and_keeps_modes(run, write):
    run(*COMMANDS["estimate"], "out=o")
    write("mine", "o/notes.txt")
    Path("o/result.json").chmod(0o600)
    run(*QUICK, "out=o")
    assert sorted(os.listdir("o")) == ["config.yaml", "loss.png", "notes.txt", "result.json"]
    assert (Path("o/result.json").stat().st_mode & 0o777, tr.Result.load("o/result.json").estimator) == (
        0o600,
        "nested",
    )


def test_inputs_and_the_users_own_files_stay(run, write):
    write("a: 1\n", "config.yaml")
    write("<p>mine", "report.html")
    before = contents(".")
    for _ in range(2):
        assert run("estimate", *BOOK, "stresses=stresses.csv", "budget=1e4", "out=.")[0] == 0
    assert contents(".").items() > before.items()
    assert sorted(path.name for path in Path().glob("estimate.*")) == [
        f"estimate.{name}" for name in ("config.yaml", "report.html", "stresses.csv")
    ]


def test_a_proxy_stays_for_the_run_that_reads_it_and_moves_aside_for_a_trained_one(run):
    run(*COMMANDS["estimate"], "out=o")
    proxy = contents()["proxy.safetensors"]
    assert run(*COMMANDS["estimate"], "proxy=o/proxy.safetensors", "report=false", "out=o")[0] == 0
    assert run(*COMMANDS["train"], "out=o")[0] == 0
    assert (contents()["estimate.proxy.safetensors"], kind_of(Path("o/proxy.safetensors"))) == (proxy, "train")


def test_a_reader_that_stops_early_costs_no_files(tmp_path):
    command = [sys.executable, "-m", "torchrisk", *QUICK, f"out={tmp_path}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        process.stdout.close()
    assert (process.returncode, (tmp_path / "result.json").exists()) == (0, True)

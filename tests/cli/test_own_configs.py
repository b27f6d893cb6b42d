from pathlib import Path

import pytest

import torchrisk as tr

EXPERIMENT = """
model: {symbols: [ON, 0700, NO], spot: {ON: 50, 0700: 400, NO: 7}, vol: 0.2}
portfolio:
  positions:
    - {symbol: ON, type: share, quantity: 1}
    - symbol: 0700
      type: share
      quantity: 1
rate: {0.50: 0.04}
measures: {var: [0.9], es: []}
budget: 1e4
report: OFF
"""


@pytest.mark.parametrize("name", ["mine", "put"])
@pytest.mark.parametrize("header", ["", "# @package _global_", "\ufeff# @package _global_"])
def test_a_users_experiment_is_read_and_its_tickers_stay_text(run, write, name, header):
    write(header + EXPERIMENT, f"conf/experiment/{name}.yaml")
    code, out, err = run("estimate", "--config-dir", "conf", f"experiment={name}", "out=o")
    assert (code, tr.Result.load("o/result.json").value) == (0, 450)
    assert ["1 ON share" in out, "1 0700 share" in out, "takes the place" in err] == [True, True, name == "put"]


def test_a_sweep_with_a_launcher_reads_it_too(run, write):
    write(EXPERIMENT, "conf/experiment/put.yaml")
    sweep = "seed=1", "hydra/launcher=joblib", "hydra.launcher.n_jobs=1", "out=o"
    assert run("estimate", "-m", "--config-dir=conf", "experiment=put", *sweep)[0] == 0
    assert tr.Result.load("o/0/result.json").value == 450


def test_one_that_comes_by_another_way_is_refused_and_not_ignored(run, write):
    folder = write("seed: 3\n", "conf/experiment/mine.yaml").parent.parent
    code, _, err = run("estimate", f"hydra.searchpath=[file://{folder}]", "experiment=mine")
    assert (code, "@package _global_" in err) == (2, True)


def test_tickers_on_the_command_line_stay_text(run, write):
    write("symbol,quantity\nON,1\n0700,1\nTRUE,1\nNAN,1\n", "b.csv")
    code, out, _ = run("check", "model.symbols=[ON,0700,TRUE,NAN]", "model.spot=5", "model.vol=0.2", "positions=b.csv")
    assert (code, out.count(" share "), "20.00" in out) == (0, 8, True)


def test_paths_are_relative_to_the_caller_whatever_hydra_does(run):
    given = (
        "estimate",
        "prices=prices.csv",
        "positions=shares.csv",
        "budget=1e4",
        "report=false",
        "hydra.job.chdir=true",
    )
    assert run(*given, "hydra.run.dir=elsewhere", "out=o")[0] == run(*given, "seed=1", "out=s", "-m")[0] == 0
    assert [Path(name).exists() for name in ("o/result.json", "s/0/result.json")] == [True, True]

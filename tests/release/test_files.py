"""Files that release 0.1 wrote open whole, and its stores and proxies still match their books."""

import dataclasses
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import torchrisk as tr
from tests.support import RELEASE, ROOT
from torchrisk.cli.main import main

BOOKS = ["years", "dated", "listed"]
MARKET = ["market=market.csv", "correlation=0.4", "rate=0.04", "asof=2025-12-31", "valuation_samples=4096"]


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release"))


def stored(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize("book", BOOKS)
def test_a_result_opens_whole(book):
    content = stored(f"{book}/result.json")
    assert content.pop("format") == 1
    assert dataclasses.asdict(tr.Result.load(f"{book}/result.json")) == content | {"proxy": None}


@pytest.mark.parametrize("book", BOOKS)
def test_a_proxy_matches_its_book(book):
    main(["estimate", *MARKET, f"positions={book}.csv", f"proxy={book}/proxy.safetensors", "budget=1e4", "out=o"])
    then, now = tr.Result.load(f"{book}/result.json"), tr.Result.load("o/result.json")
    assert not [text for text in now.warnings if "trained on" in text]
    assert now.value == pytest.approx(then.value, rel=1e-3)
    assert now["var"].estimate == pytest.approx(then["var"].estimate, rel=0.01)


@pytest.mark.parametrize("book", BOOKS)
def test_a_store_matches_its_book_and_gives_its_monitor_again(book):
    given = "train", *MARKET, f"positions={book}.csv", f"store={book}/paths.safetensors", "threshold=1500"
    main([*given, "monitor=logit", "out=o"])
    then, now = tr.load(f"{book}/monitor.safetensors"), tr.load("o/proxy.safetensors")
    assert (now.factors, now.info["book"]) == (then.factors, then.info["book"])
    assert now.assess(0.0, now.today).probability == pytest.approx(then.assess(0.0, then.today).probability, rel=1e-3)


@pytest.mark.parametrize("book", BOOKS)
def test_a_monitor_is_updated_from_its_book(book):
    monitor = tr.load(f"{book}/monitor.safetensors")
    pd.DataFrame([{"time": 1e-4, **dict(zip(monitor.factors, monitor.today.tolist(), strict=True))}]).to_csv("now.csv")
    main(["train", *MARKET, f"positions={book}.csv", f"update={book}/monitor.safetensors", "states=now.csv", "out=o"])
    assert tr.load(f"{book}/monitor.safetensors").info["paths"] == monitor.info["paths"] + 50


def test_a_store_and_a_proxy_of_fitted_prices_match_them():
    given = f"prices={ROOT / 'examples' / 'prices.csv'}", "positions=fitted.csv", "rate=0.04"
    main(["train", *given, "store=fitted/paths.safetensors", "threshold=500", "monitor=logit", "out=m"])
    main(["estimate", *given, "proxy=fitted/proxy.safetensors", "budget=1e4", "report=false", "out=o"])
    for warnings in (tr.load("m/proxy.safetensors").info["warnings"], tr.Result.load("o/result.json").warnings):
        assert "as release 0.1 read it" in " ".join(warnings)
        assert "trained on" not in " ".join(warnings)


def test_a_store_of_another_book_is_still_refused(capsys):
    with pytest.raises(SystemExit):
        main(["train", *MARKET, "positions=dated.csv", "store=listed/paths.safetensors", "threshold=1500", "out=o"])
    assert "the path store has" in capsys.readouterr().err


def test_calibrations_keep_their_fields():
    main(["train", "store=years/paths.safetensors", "threshold=1500", "monitor=logit", "out=o"])
    then, now = stored("years/calibration.json"), stored("o/calibration.json")
    assert (now["format"], now.keys(), now["bands"][0].keys()) == (1, then.keys(), then["bands"][0].keys())
    assert now["brier"] == pytest.approx(then["brier"], rel=1e-3)


def test_backtests_keep_their_fields_and_figures():
    files = (f"{key}={ROOT / 'examples' / name}.csv" for key, name in (("prices", "prices"), ("positions", "shares")))
    main(["backtest", *files, "rate=0.04", "start=2025-12-15", "budget=4096", "model.shrinkage=auto", "out=o"])
    then, now = stored("backtest/backtest.json"), stored("o/backtest.json")
    assert (now["format"], now.keys(), then["var"][0].keys() - now["var"][0].keys()) == (1, then.keys(), set())
    tables = pd.read_csv("o/backtest.csv"), pd.read_csv("backtest/backtest.csv")
    pd.testing.assert_series_equal(*(own.loss for own in tables), rtol=1e-9)
    # The forecasts are on other Sobol points.
    pd.testing.assert_frame_equal(*tables, rtol=0.02)

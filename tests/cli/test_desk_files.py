import json
from pathlib import Path

import pandas as pd
import pytest


def test_a_folder_of_prices_and_a_workbook_with_a_row_to_skip(run):
    Path("closes").mkdir()
    for symbol, closes in pd.read_csv("prices.csv", index_col=0).items():
        closes.rename("Close").to_csv(f"closes/{symbol}.csv")
    book = {"Ticker": ["ELM", "-BIRCH260619P45", "OAK"], "Nominal": [100, -3, 5]}
    pd.DataFrame(book).to_excel("desk.xlsx", index=False)
    Path("clean.csv").write_text("symbol,type,quantity,strike,expiry\nELM,share,100,,\nBIRCH,put,-300,45,2026-06-19\n")
    given = "estimate", "prices=closes", "positions=desk.xlsx#Sheet1", "+columns.quantity=Nominal", "budget=1e4"
    code, _, err = run(*given)
    assert (code, "desk.xlsx, row 4, column symbol: 'OAK' has no prices" in err) == (2, True)

    run(*given, "skip_unpriced=true", "out=desk")
    run("estimate", "prices=prices.csv", "positions=clean.csv", "budget=1e4", "out=clean")
    desk, clean = (json.loads(Path(name, "result.json").read_text()) for name in ("desk", "clean"))
    assert desk["measures"] == clean["measures"]
    assert desk["warnings"][0].startswith("Skipped, and so in no figure: desk.xlsx, row 4")


def test_stresses_reach_the_terminal_the_page_and_a_csv(run):
    Path("one.csv").write_text("symbol,type,quantity\nCEDAR,share,100\n")
    given = "estimate", "market=market.csv", "positions=one.csv", "stresses=stresses.csv", "budget=1e4", "out=o"
    code, out, _ = run(*given, "model=student")
    assert (code, pd.read_csv("o/stresses.csv")["loss"].tolist()) == (0, pytest.approx([750, -750, 0, 0]))
    assert all("Vol spike" in text for text in (out, Path("o/report.html").read_text()))
    assert "no book of positions for stresses=" in run("estimate", "experiment=gaussian", "stresses=stresses.csv")[2]


def test_a_backtest_writes_its_series_and_their_tests(run):
    Path("one.csv").write_text("symbol,type,quantity\nCEDAR,share,100\n")
    given = "backtest", "prices=prices.csv", "positions=one.csv", "start=2025-11-03", "budget=4096", "out=o"
    code, out, _ = run(*given, "model=historical", "measures.var=0.8")
    series, tests = pd.read_csv("o/backtest.csv"), json.loads(Path("o/backtest.json").read_text())
    assert (code, out.startswith("Filtered historical"), series["date"][0]) == (0, True, "2025-11-03")
    assert (
        tests["var"][0]["exceptions"] == (series["loss"] > series["var_0.8"]).sum() == series["exception_0.8"].sum() > 0
    )
    assert "correlation does not apply" in run(*given, "correlation=0.3")[2]

import json
from pathlib import Path

import pandas as pd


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

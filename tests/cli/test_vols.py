import json
from pathlib import Path

import pandas as pd
import pytest


def test_a_calibrated_market_gives_what_its_quotes_do(run):
    assert run("calibrate", "quotes=chain.csv", "rate=0.04", "out=fit")[0] == 0
    fit = pd.read_csv("fit/fit.csv")
    assert list(fit) == ["symbol", "type", "expiry", "strike", "bid", "ask", "model"]
    assert fit.model.between(fit.bid, fit.ask).mean() > 0.95
    values = []
    for market in ["market=fit"], ["quotes=chain.csv", "rate=0.04"], ["quotes=fit", "prices=prices.csv"]:
        assert run("estimate", *market, "positions=options.csv", "report=false", "out=risk")[0] == 0
        values.append(json.loads(Path("risk/result.json").read_text())["value"])
    assert values == pytest.approx([values[0]] * 3)


def test_the_report_has_causes_groups_and_the_past(run):
    Path("book.csv").write_text(Path("options.csv").read_text().replace("flow", "<b>flow"))
    past = "replay=2025-04-07", "stress_period=2025-01..2025-06"
    book = "prices=prices.csv", "implied_vols=vols.csv", "positions=book.csv", "group_by=desk"
    assert run("estimate", *book, *past, "model=desk", "out=risk")[0] == 0
    page = Path("risk/report.html").read_text()
    assert [
        text for text in ("Causes", "By desk", "&lt;b&gt;flow", "by expiry", "Stressed VaR") if text not in page
    ] == []
    assert "could not be" not in page
    var = json.loads(Path("risk/result.json").read_text())["measures"][0]["estimate"]
    assert pd.read_csv("risk/causes.csv").query("name == 'var'").estimate.sum() == pytest.approx(var)
    assert pd.read_csv("risk/groups.csv").query("name == 'var' and by == 'desk'").estimate.sum() == pytest.approx(var)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["calibrate"], "nothing to calibrate to"),
        (["calibrate", "quotes=prices.csv"], "bid and ask"),
        (["estimate", "prices=prices.csv", "positions=options.csv", "model=local_vol"], "Give quotes=FILE"),
        (["estimate", "prices=prices.csv", "positions=options.csv", "implied_vols=vols.csv", "group_by=book"], "book"),
    ],
)
def test_refusals(run, arguments, message):
    code, _, errors = run(*arguments)
    assert (code, message in errors) == (2, True)

import csv
import json
import os
from pathlib import Path

import pytest

import torchrisk as tr
from tests.support import ROOT

BOOK = "exposure", "positions=swaps.csv", "rate=0.04", "model.rates.mean_reversion=0.03", "model.rates.vol=0.01"
QUICK = *BOOK, "dates=[0.5,2.5]", "paths=1024", "out=out"


def test_a_run_writes_its_files(run):
    code, out, _ = run(*QUICK, "counterparties=counterparties.csv")
    assert (code, "CVA" in out) == (0, True)
    assert sorted(os.listdir("out")) == [
        "config.yaml",
        "cva_shares.csv",
        "exposure.csv",
        "exposure.html",
        "exposure.json",
    ]
    rows = list(csv.DictReader(Path("out/exposure.csv").read_text().splitlines()))
    assert list(rows[0]) == ["netting_set", "time", "name", "estimate", "low", "high"]
    assert {row["netting_set"] for row in rows if row["name"] == "im"} == {"Bank"}
    content = json.loads(Path("out/exposure.json").read_text())
    totals = {(own["netting_set"], own["name"]): own["estimate"] for own in content["adjustments"]}
    assert totals["all", "cva_after_im"] == pytest.approx(totals["Bank", "cva_after_im"] + totals["Fund", "cva"])
    assert (content["format"], content["adjustments"][-2]["netting_set"]) == (1, "all")


def test_a_second_run_replaces_the_first(run):
    assert [run(*QUICK, f"hazard={own}")[0] for own in (0.01, 0.02)] == [0, 0]
    assert len(os.listdir("out")) == 5


def test_a_new_trade_joins_its_set(run):
    Path("new.csv").write_text("netting_set,symbol,type,quantity,fixed_rate,end\nBank,USD,swap,-1e7,0.039,10\n")
    assert run(*QUICK, "hazard=0.02", "new_trades=new.csv", "report=false")[0] == 0
    found = tr.Exposure.load("out/exposure.json")
    assert found["incremental_cva", "Bank"].high < 0
    assert len(found.shares) == 4


def test_a_sets_name_stays_text(run):
    Path("swaps.csv").write_text(Path("swaps.csv").read_text().replace("Bank", "=<b>$x^$"))
    assert run(*QUICK, "hazard=0.02")[0] == 0
    assert "<b>$" not in Path("out/exposure.html").read_text()
    assert "\n=" not in Path("out/exposure.csv").read_text()


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("recovery=1", "below 1"),
        ("hazard=-1", "hazard"),
        ("dates=[-1]", "dates"),
        ("dates=soon", "dates"),
        ("budget=1e6", "paths"),
    ],
)
def test_bad_input_exits_2_and_keeps_the_earlier_run(run, key, message):
    run(*QUICK, "report=false")
    before = Path("out/exposure.json").read_bytes()
    code, _, err = run(*(own for own in QUICK if own.split("=")[0] != key.split("=")[0]), key)
    assert (code, message in err, Path("out/exposure.json").read_bytes()) == (2, True, before)


def test_terms_as_a_desk_saves_them(tmp_path):
    text = "Counterparty;CDS spread;Recovery;MTA;MPOR;Initial Margin\r\nBank;1,2%;35%;10.000,5;20d;Yes\r\nFund;;;;;\r\n"
    (tmp_path / "terms.csv").write_text(text, encoding="utf-8-sig")
    usual = tr.Counterparty(hazard=0.03)
    bank = tr.Counterparty(
        credit_spread=0.012, recovery=0.35, minimum_transfer=10_000.5, margin_period="20d", initial_margin=True
    )
    assert tr.read_counterparties(tmp_path / "terms.csv", usual) == {"Bank": bank, "Fund": usual}


def test_format_1_opens_whole():
    path = ROOT / "tests" / "data" / "exposure_format_1.json"
    found = tr.Exposure.load(path)
    assert json.loads(found.to_json()) == json.loads(path.read_text())
    assert all([found.profiles, found.shares, found.sensitivities, found.margin_tests])
    assert "Bank" in tr.exposure_report(found)

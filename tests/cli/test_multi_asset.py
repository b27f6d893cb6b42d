import json
import math
from pathlib import Path

import pandas as pd
import pytest

import torchrisk as tr
from tests.support import shared_file
from torchrisk.instruments import Bond, Swap

MARKET = "prices=prices.csv", "fx=fx.csv", "yields=yields.csv", "currency=USD", "rate={EUR:0.02,GBP:0.04}"
BOOK = *MARKET, "positions=multi_asset.csv", "model.rates.mean_reversion=0.03", "model.rates.vol=0.009"


def test_the_report_the_past_and_a_backtest_take_a_multi_asset_book(run):
    assert run("estimate", *BOOK, "model=desk", "replay=2025-06", "stress_period=2025-01..2025-06", "out=o")[0] == 0
    page = Path("o/report.html").read_text()
    assert ["Rho by pillar" in page, "could not be" in page, "no conversion" in page] == [True, False, False]
    assert run("backtest", *BOOK, "model=desk", "start=2025-12-01", "out=b")[0] == 0
    assert json.loads(Path("b/backtest.json").read_text())["forecasts"] == 22


def test_a_market_table_takes_its_pairs_from_a_history(run):
    Path("m.csv").write_text("symbol,spot,vol,currency\nV,250,0.2,GBp\n")
    Path("b.csv").write_text("symbol,type,quantity\nV,share,1000\n")
    assert run("estimate", "market=m.csv", "fx=fx.csv", "positions=b.csv", "currency=EUR", "rate=0.02", "out=o")[0] == 0
    assert json.loads(Path("o/result.json").read_text())["value"] == pytest.approx(2500 * 1.32 / 1.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["currency=DOLLAR"], "currency's code"),
        (["currency=null"], "Set currency=USD"),
        (["fx=null"], "EUR"),
        (["yields=null", "rate=0.04", "model=desk"], "Give yields=FILE"),
        (["model.rates.vol=null"], "model.rates.vol is not set"),
        (["model.rates.vol=1"], "Write 100 bp as 0.01"),
        (["yields=prices.csv"], "a column for each tenor"),
    ],
)
def test_refusals(run, arguments, message):
    code, _, errors = run("check", *BOOK, *arguments)
    assert (code, message in errors) == (2, True), errors


def test_brokers_bonds_bills_and_futures(write):
    rows = [
        "Symbol,Description,Quantity,Price,Market Value,Security Type",
        '91282CJJ1,US TREASURY NOTE 4.5% DUE 11/15/33,"10,000",$101.50,"$10,150.00",Fixed Income',
        '91282CAE1,US TREASURY 0 5/8% 08/15/2030,20,87.00,"17,400.00",Bond',
        '912797KJ5,US TREASURY BILL26 U S T BILL DUE 03/19/26,"5,000",$99.20,"$4,960.00",Fixed Income',
        "/ESH26,E-MINI S&P 500,-2,6900,0,Futures",
        '912828ZZ6,US TREASURY TIPS 0.125% 07/15/30,"1,000",95,950,Fixed Income',
    ]
    book = tr.read_positions(write("\n".join(rows)), asof="2025-12-31", skip_unpriced=True)
    assert "not fixed" in book.warnings[0]
    problem = tr.PortfolioProblem(tr.GBM("^GSPC", spot=6850, vol=0.2, rate=0.04), book, "10d")
    expected = [10150 + 225 * 46 / 181, 17400 + 62.5 * 138 / 184, 4960, 0]
    assert problem.position_values.tolist() == pytest.approx(expected, abs=1e-6)
    assert tr.greeks(problem)["delta", "^GSPC"].estimate == pytest.approx(-100 * math.exp(0.04 * 79 / 365))
    assert not [text for text in problem.warnings if "file's own" in text]


def test_a_desks_spellings_of_a_swap(write):
    plain = "symbol,type,quantity,fixed_rate,start,end,frequency\nUSD,swap,1e6,0.0425,2026-01-15,2031-01-15,2"
    desks = "Symbol;Type;Quantity;Fixed Rate;Effective Date;Maturity;Frequency\n"
    desks += "usd;IRS;1000000;4,25;15.01.2026;15.01.2031;Semiannual"
    first, second = (tr.read_positions(write(own), asof="2025-12-31").positions[0] for own in (plain, desks))
    assert (
        first.instrument
        == second.instrument
        == Swap("USD", fixed_rate=0.0425, start="2026-01-15", end="2031-01-15", frequency=2)
    )


def test_yields_in_percent_or_fractions_and_with_a_missing_pillar(run):
    table = pd.read_csv("yields.csv", index_col=0)
    curves = [tr.read_curve(own.reset_index()) for own in (table, table / 100, table[::-1])]
    assert [curves[1].rates, curves[2].rates] == [pytest.approx(curves[0].rates)] * 2
    long = pd.DataFrame({"tenor": table.columns, "par yield": table.iloc[-1].to_numpy()})
    assert tr.read_curve(long, asof="2025-12-31").rates == pytest.approx(curves[0].rates)
    whole = tr.joint_history(yields=tr.read_yields(table.reset_index())).closes(["USD.5y"])
    table.iloc[[5, -1], 3] = None
    gappy = tr.read_yields(table.reset_index())
    assert (5 in gappy.curve().quotes, "no yield on 2025-12-31 at 5 years" in gappy.curve().warnings[0]) == (
        False,
        True,
    )
    assert tr.joint_history(yields=gappy).closes(["USD.5y"]) == pytest.approx(whole, rel=3e-3)
    table.iloc[:100] /= 100
    with pytest.raises(tr.InputError, match="another unit"):
        tr.read_yields(table.reset_index())


def test_past_fixings_from_a_file(run):
    pd.DataFrame({"Effective Date": pd.bdate_range("2025-06-02", "2025-12-30"), "Rate (%)": 4.0}).to_csv(
        "sofr.csv", index=False
    )
    Path("b.csv").write_text("symbol,type,quantity,fixed_rate,start,end\nUSD,swap,1e6,0,2025-07-01,2026-07-01")
    book = "positions=b.csv", "rate=0", "asof=2025-12-31", "overnight=sofr.csv"
    assert run("estimate", *book, "out=o")[0] == 0
    assert json.loads(Path("o/result.json").read_text())["value"] == pytest.approx(
        1e6 * math.expm1(0.04 * 183 / 360), rel=2e-4
    )
    assert "no overnight rate of USD for 2025-12-31" in run("check", *book, "asof=2026-01-12")[2]


def test_outside_files_as_they_are():
    assert tr.read_fx(shared_file("market/ecb_rates.csv")).with_pairs(["GBPUSD"]).closes(["GBPUSD"])[
        -1, 0
    ] == pytest.approx(1.0939 / 0.83673)
    assert tr.read_curve(shared_file("market/treasury_2023_as_exported.csv")).quotes[10] == pytest.approx(0.0418)
    curve = tr.read_curve(shared_file("market/sofr_swaps.csv"))
    assert (len(curve.quotes), str(curve.asof)) == (17, "2025-02-10")
    assert 0.009 < tr.fit_hull_white(tr.read_swaption_vols(shared_file("market/swaption_vols.csv")), curve).vol < 0.011


def test_a_bond_and_a_steepener_pass_kupiecs_test_on_the_treasury_history():
    yields = tr.read_yields(shared_file("market/treasury_par_yields.csv"))
    steepener = [(Swap("USD", fixed_rate=0.039, end=2), -4.3), (Swap("USD", fixed_rate=0.044, end=10), 1)]
    for held in [(Bond("USD", coupon=0.04, end=10), 1)], steepener:
        book, history = tr.Portfolio(tr.Position(*own) for own in held), tr.joint_history(yields=yields)
        found = tr.backtest(history, book, start="2021-01-01", rate=yields.curve(), law=tr.Historical())
        assert found.var_test(0.99).exact_p_values["kupiec"] > 0.05

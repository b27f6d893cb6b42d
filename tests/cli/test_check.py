import csv
from pathlib import Path

import pytest

MARKET = "market=market.csv", "asof=2025-12-31", "rate=0.04", "correlation=0.3"
BOOK = "Symbol,Type,Quantity,Price,Value\nCEDAR,Stock,10,500,5000\n=1+1,Cash,7,,7\n"


def test_check_shows_each_row_beside_the_files_value_and_writes_only_if_asked(run, write):
    write(BOOK, "mine.csv")
    code, out, err = run("check", *MARKET, "positions=mine.csv", "budget=1e5")
    (line,) = [line for line in out.splitlines() if "10 CEDAR shares" in line]
    assert (code, line.split()[-3:], "held for 10 trading days" in out) == (0, ["750.00", "5,000.00", "price"], True)
    assert ("row 2" in err.splitlines()[0], Path("runs").exists()) == (True, False)
    run("check", *MARKET, "positions=mine.csv", "out=o")
    rows = list(csv.DictReader(Path("o/check.csv").read_text().splitlines()))
    assert [(row["symbol"], row["stated_value"], row["doubts"]) for row in rows] == [
        ("CEDAR", "5000.0", "price"),
        ("'=1+1", "7.0", ""),
    ]


def test_check_shows_what_it_can_before_it_refuses(run, write):
    write(BOOK + "OAK,Stock,1,,\n", "mine.csv")
    code, out, err = run("check", *MARKET, "positions=mine.csv")
    assert (code, "10 CEDAR shares" in out, "'OAK' has no prices" in err.splitlines()[-1]) == (2, True, True)
    assert (out + err).count("'OAK' has no prices") == 1


def test_a_doubt_is_at_the_top_of_the_terminal_and_the_report(run, write):
    write(BOOK, "mine.csv")
    _, out, err = run("estimate", *MARKET, "positions=mine.csv", "budget=1e4", "out=o")
    page = Path("o/report.html").read_text()
    assert (err.startswith("warning: The file's own price"), err.count("own price")) == (True, 1)
    assert out.index("warning on standard error") < out.index("VaR")
    assert page.index("own price") < page.index("Value today")


@pytest.mark.parametrize(
    "command",
    [
        "train budget=2e3",
        "train threshold=10 monitor=logit budget=1e4 paths.steps=2",
        "study estimators=[nested] budgets=[1e4] trials=2 reference.budget=1e4",
        "backtest start=2025-11-03 budget=1024",
    ],
)
def test_every_verb_prints_the_horizon(run, command):
    code, out, _ = run(*command.split(), "prices=prices.csv", "positions=shares.csv", "horizon=5d", "rate=0")
    assert (code, "5 trading days" in out) == (0, True)


def test_the_columns_key_reaches_the_prices(run, write):
    write("Tag,Papier,Hoch,Kurs\n" + "".join(f"2025-09-1{day},A,99,5{day}\n" for day in range(5, 9)), "p.csv")
    write("Titel,Quantity\nA,2\n", "b.csv")
    titles = "+columns.symbol=Titel", "+columns.prices.symbol=Papier", "+columns.close=Kurs"
    assert "116.00" in run("check", "prices=p.csv", "positions=b.csv", *titles)[1]

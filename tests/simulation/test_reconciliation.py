"""A book against its own file, and against common sense."""

import pytest

import torchrisk as tr
from tests.support import DATA, problem_of, shared_file
from torchrisk.instruments import Share
from torchrisk.simulation import valuation

MARKET = tr.GBM(["AAA", "BBB"], spot=[100, 50], vol=0.3, rate=0.04)
HEADER = "symbol,type,quantity,strike,expiry,barrier,price,value,iv,ccy\n"


@pytest.fixture
def read(write):
    def read(*rows):
        return tr.read_positions(write(HEADER + "".join(row + "," * (9 - row.count(",")) + "\n" for row in rows)))

    return read


@pytest.mark.parametrize(
    ("row", "doubt", "words"),
    [
        ("AAA,share,10,,,,1000,10000", "price", "AAA at 1,000.00 in the file, 10 times 100.00 here"),
        ("AAA,share,10,,,,,2000", "value", "2,000.00 in the file, 2 times 1,000.00"),
        ("AAA,call,1,100,0.5,,9.4,,0.6", "price", "9.40 in the file"),
        ("AAA,call,1,100,0.5,,940", "price", "940.00 in the file"),
        ("AAA,call,2,100,0.5,,,1880", "value", "1,880.00 in the file"),
        ("AAA,put,1,0.95,0.5", "level", "strike 0.95 against 100"),
        ("BBB,up_out_call,1,50,0.5,6000", "level", "barrier 6,000 against 50"),
        ("AAA,put,1,100,0.5,,40", "vol", "against 30.0% for AAA"),
    ],
)
def test_a_doubt_comes_first_in_the_results_warnings(read, row, doubt, words):
    book = read("BBB,share,1,,,,50.4,50.4", row)
    found = tr.reconcile(MARKET, book)
    assert [item.doubts for item in found.rows] == [[], [doubt]]
    warnings = tr.estimate(tr.PortfolioProblem(MARKET, book, "10d"), budget=1e4).warnings
    assert [text for text in warnings if "held still" not in text] == found.warnings
    assert ["row 3" in warnings[0], words in warnings[0]] == [True, True]


@pytest.mark.parametrize(
    "row",
    ["AAA,share,10,,,,97,970", "AAA,call,1,100,0.5,,9.6,9.6,0.3", "AAA,put,1,40,0.02,,0.01", "AAA,share,0,,,,7,0"],
)
def test_a_stale_mark_or_a_cent_is_no_doubt(read, row):
    assert tr.reconcile(MARKET, read(row)).rows[0].doubts == []


def test_percentages_are_of_the_spot(read):
    given, meant = (
        tr.PortfolioProblem(
            MARKET, read(f"AAA,put,-1000,{strike},0.5", f"BBB,down_in_put,-1000,50,0.5,{barrier}"), "10d"
        )
        for strike, barrier in (("95%", "70%"), (95, 35))
    )
    assert given.value == pytest.approx(meant.value) == pytest.approx(-6541, abs=1)
    assert "share of today's spot" in given.warnings[0]
    assert tr.PortfolioProblem(MARKET, given.portfolio, "10d").value == given.value


def test_a_percentage_is_of_the_initial_level_if_there_is_one(write):
    book = tr.read_positions(write("symbol,type,quantity,strike (%),expiry,initial\nAAA,put,1,95,0.5,120\n"))
    assert book.positions[0].instrument.strike == pytest.approx(114)


@pytest.mark.parametrize("spot", [2.5, 250])
@pytest.mark.parametrize("cells", ["250,,,GBp", "250,2500,,GBX", "250,250000,,GBp", "250p,,,", "250,2500,,"])
def test_pence_beside_pounds(read, spot, cells):
    market = tr.GBM(["P", "L"], spot=[spot, 40], vol=0.3)
    found = tr.reconcile(market, read("L,share,10,,,,40,400,,GBP", f"P,share,1000,,,,{cells}"))
    assert [(row.value, row.doubts) for row in found.rows] == [(400, []), (pytest.approx(2500), [])]
    assert "divided by 100" in found.warnings[0]


def test_an_option_in_pence_is_the_one_in_pounds(read):
    rows = "L,share,1,,,,,,,GBP", "P,call,1000,260,0.5,,12,,,GBp"
    pounds, pence = (tr.reconcile(tr.GBM(["P", "L"], spot=[spot, 40], vol=0.3), read(*rows)) for spot in (2.5, 250))
    assert pounds.rows[1].value == pytest.approx(pence.rows[1].value) == pytest.approx(120)
    assert pounds.rows[1].position.instrument.implied_vol == pytest.approx(
        pence.rows[1].position.instrument.implied_vol
    )


def test_nothing_is_simulated_and_a_clean_book_has_no_doubts(monkeypatch):
    prices = tr.read_prices(shared_file("sp500_prices.csv"))
    model, book = tr.calibrate(prices, rate=0.04), tr.read_positions(DATA / "book.csv", asof=prices.asof)
    values = tr.PortfolioProblem(model, book, "10d", valuation_samples=64).position_values.tolist()
    monkeypatch.delattr(valuation, "_simulated")
    found = tr.reconcile(model, book)
    valued = [(row.value, value) for row, value in zip(found.rows, values, strict=True) if row.value is not None]
    assert (found.warnings, 50 < len(valued) < len(book)) == ([], True)
    assert [ours for ours, _ in valued] == pytest.approx([value for _, value in valued])


@pytest.mark.parametrize(("horizon", "warns"), [(10, True), ("10", True), (1, True), (10.0, False), ("10d", False)])
def test_a_bare_whole_horizon_is_warned_of(horizon, warns):
    assert (
        any("For trading days write" in text for text in problem_of(MARKET, Share("AAA"), horizon=horizon).warnings)
        == warns
    )


def test_advice_keeps_the_sign():
    assert "write -0.0062" in tr.GBM("A", spot=1, vol=0.2, rate=-0.62).warnings[0]
    assert "for 'B'" in tr.GBM(["A", "B"], spot=1, vol=0.2, dividend=[0, -3]).warnings[0]

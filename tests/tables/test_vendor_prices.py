"""Price histories as vendors lay them out, and the dividends that they show."""

import numpy as np
import pandas as pd
import pytest

import torchrisk as tr
from tests.support import problem_of
from torchrisk.instruments import Put, Share

DAYS = ["2025-09-15", "2025-09-16", "2025-09-17", "2025-09-18"]
CLOSES = {"AAA": [100.5, 101.0, 102.4, 101.6], "BBB": [50.8, 50.7, 51.2, 50.9]}
PAIRS = list(zip(DAYS, *CLOSES.values(), strict=True))


def long(header, row):
    rows = (
        row.format(symbol=symbol, number=number, day=day.replace("-", ""), close=close)
        for number, (symbol, closes) in enumerate(CLOSES.items(), 1)
        for day, close in zip(DAYS, closes, strict=True)
    )
    return "\n".join([header, *rows])


def wide(header, row):
    return "\n".join([header, *(row.format(*cells) for cells in PAIRS)])


LAYOUTS = {
    "crsp": long("PERMNO,date,TICKER,PRC,RET", "1000{number},{day},{symbol},{close},0.01"),
    "crsp, mid quotes": long("PERMNO,DlyCalDt,Ticker,DlyPrc", "1000{number},{day},{symbol},-{close}"),
    "crsp, a new ticker": long("PERMNO,date,TICKER,PRC", "{number},{day},{symbol},{close}").replace("AAA", "OLD", 2),
    "compustat": long("gvkey,datadate,tic,ajexdi,prccd", "{number},{day},{symbol},1,{close}"),
    "stooq": long("<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>", "{symbol}.US,D,{day},000000,1,{close}"),
    "one column of figures": long("Date,Ticker,Source,Kurs", "{day},{symbol},bank,{close}"),
    "bloomberg": wide(",AAA,BBB\nDates,PX_LAST,PX_LAST", "{},{},{}"),
    "bloomberg, with notes": wide(",AAA,BBB,Notes\nDates,PX_LAST,PX_LAST,x", "{},{},{},y"),
    "bloomberg, two fields": wide(
        "Start Date,9/15/2025\n\n,AAA US Equity,,BBB US Equity,\n,Last Price,Volume,Last Price,Volume\n"
        "Dates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME",
        "{},{},7,{},8",
    ),
    "bloomberg, side by side": wide("AAA US Equity,,,BBB US Equity\nDate,PX_LAST,,Date,PX_LAST", "{0},{1},,{0},{2}"),
    "dates beside each": "\n".join(
        ["Date,AAA,Date,BBB", *(f"{a[0]},{a[1]},{b[0]},{b[2]}" for a, b in zip(PAIRS, PAIRS[::-1], strict=True))]
    ),
}


@pytest.mark.parametrize("content", LAYOUTS.values(), ids=LAYOUTS)
def test_a_vendors_layout_gives_the_same_closes(write, content):
    prices = tr.read_prices(write(content))
    np.testing.assert_allclose(prices.closes(list(CLOSES)).T, list(CLOSES.values()))
    assert list(map(str, prices.dates)) == DAYS


def test_one_bloomberg_security_is_named_above_its_table(write):
    prices = tr.read_prices(write(wide("Security,AAA US Equity\nPeriod,D\n\nDate,PX_LAST", "{},{}")))
    assert prices.closes(["AAA"])[:, 0].tolist() == CLOSES["AAA"]


def test_a_users_titles_name_the_columns_and_no_advice_loses_rows(write):
    path = write(long("Tag,Papier,Hoch,Kurs", "{day},{symbol},999,{close}"))
    with pytest.raises(tr.InputError, match=r"\+columns\.prices\.symbol=NAME"):
        tr.read_prices(path)
    with pytest.raises(tr.InputError, match=r"'Hoch', 'Kurs'. Name it with \+columns\.prices\.close"):
        tr.read_prices(path, columns={"symbol": "Papier"})
    prices = tr.read_prices(path, columns={"date": "Tag", "symbol": "Papier", "close": "Kurs"})
    assert prices.closes(list(CLOSES)).T.tolist() == list(CLOSES.values())


@pytest.mark.parametrize(("title", "cells"), [("RET", ["C", 0.02, 0.0, 0.02]), ("CFACPR", [2, 2, 1, 1])])
def test_a_column_that_undoes_a_split_is_used(write, title, cells):
    rows = (f"{day},A,{close},{cell}" for day, close, cell in zip(DAYS, [100, 102, 51, 52.02], cells, strict=True))
    prices = tr.read_prices(write("\n".join([f"date,TICKER,PRC,{title}", *rows])))
    np.testing.assert_allclose(prices.closes(["A"])[:, 0], [50, 51, 51, 52.02])


def paying(days=756, phase=10):
    """A stock that yields 8% in quarterly dividends."""
    total = np.cumsum(np.random.default_rng(1).normal(0, 0.012, days))
    paid = 0.02 * np.cumsum(np.arange(days) % 65 == phase)
    close = np.exp(total - paid)
    adjusted = np.exp(total - paid[-1])
    frame = pd.DataFrame(
        {"Close": close, "Adj Close": adjusted}, pd.bdate_range("2023-01-02", periods=days, name="Date")
    )
    return 100 * frame / close[-1]


@pytest.mark.parametrize("phase", [0, 20, 40, 64])
def test_the_yield_that_a_file_shows_prices_a_put(phase):
    prices, put = tr.read_prices({"A": paying(phase=phase)}), Put("A", strike=100, expiry=1)
    shown, given, none = (problem_of(tr.calibrate(prices, rate=0.04, dividend=own), put) for own in (None, 0.08, 0))
    assert shown.value == pytest.approx(given.value)
    assert none.value < 0.7 * shown.value
    assert ("'A' (8.00%)" in shown.warnings[0], given.warnings, none.warnings) == (True, [], [])


def test_a_split_is_no_dividend_and_rounding_is_none():
    frame = paying()
    frame.iloc[:600, 0] *= 4
    assert tr.calibrate(tr.read_prices({"A": frame.round(2)})).dividend.item() == pytest.approx(0.08, abs=0.001)
    frame["Adj Close"] = frame["Close"].round(2)
    assert tr.calibrate(tr.read_prices({"A": frame})).dividend.item() == 0


def test_a_column_of_dividends_shows_them_too():
    frame = paying()
    ratios = frame["Adj Close"] / frame["Close"]
    amounts = ((ratios / ratios.shift() - 1) * frame["Close"]).fillna(0).round(6)
    raw = pd.DataFrame({"Close": frame["Close"], "divCash": amounts})
    adjusted = pd.DataFrame({"Close": frame["Adj Close"], "Dividends": amounts, "Stock Splits": 0})
    for own in (raw, adjusted):
        assert tr.calibrate(tr.read_prices({"A": own})).dividend.item() == pytest.approx(0.08, abs=0.002)


def test_cash_dividends_take_the_place_of_a_shown_yield():
    model = tr.calibrate(tr.read_prices({"A": paying()}), rate=0.04).with_dividends({"A": {0.25: 2}})
    assert (model.dividend.item(), model.drift.item(), model.warnings) == (0, pytest.approx(0.04), ())


SOURCES = {
    "both": lambda frame: tr.read_prices({"A": frame}),
    "adjusted alone": lambda frame: tr.read_prices({"A": frame[["Adj Close"]]}),
    "said to be adjusted": lambda frame: tr.read_prices(frame["Adj Close"].rename("A"), adjusted=True),
}


@pytest.mark.parametrize("read", SOURCES.values(), ids=SOURCES)
def test_dividends_count_once(read):
    frame, book = paying(), tr.Portfolio([tr.Position(Share("A"))])
    prices, totals = read(frame), np.log(frame["Adj Close"]).diff()
    model = tr.calibrate(prices, dividend=0.08, drift="historical")
    assert (model.drift + model.dividend).item() == pytest.approx(
        252 * totals[-500:].mean() + model.vol.item() ** 2 / 2
    )
    losses = tr.backtest(prices, book, dividend=0.08, start=frame.index[-6], budget=1024).losses
    # Counted twice, each would be off by 0.032.
    np.testing.assert_allclose(losses, -100 * np.expm1(totals[-5:]), atol=0.002)


def test_dividends_that_have_stopped_show_no_yield_and_still_count_once():
    frame = paying()
    frame.iloc[400:, 1] = frame.iloc[400:, 0] * frame.iloc[399, 1] / frame.iloc[399, 0]
    prices = tr.read_prices({"A": frame})
    none, given = (tr.calibrate(prices, dividend=own, drift="historical") for own in (None, 0.08))
    assert (none.dividend.item(), (given.drift + given.dividend).item()) == (0, pytest.approx(none.drift.item()))


def test_closes_that_may_be_adjusted_are_warned_of_where_it_matters():
    frame = paying()["Close"].rename("A")
    warnings = [
        tr.calibrate(tr.read_prices(frame, adjusted=adjusted), dividend=0.08, drift=drift).warnings
        for adjusted, drift in ((None, "historical"), (False, "historical"), (None, None))
    ]
    assert ("count twice" in warnings[0][0], *warnings[1:]) == (True, (), ())


def test_a_fitted_vol_is_not_blamed_on_its_writer(write):
    (*_, warning) = tr.calibrate(tr.read_prices(write(wide("Date,A", "{},{}").replace("102.4", "10.24")))).warnings
    assert ["'A'" in warning, "split" in warning, "write" in warning] == [True, True, False]

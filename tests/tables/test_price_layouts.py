import numpy as np
import pandas as pd
import polars as pl
import pytest

import torchrisk as tr
from tests.support import shared_file

# Low is a ticker here, and a field.
DATES = pd.bdate_range("2024-01-15", periods=6, name="Date")
ADJUSTED = pd.DataFrame(np.random.default_rng(1).uniform(90, 99, (6, 2)).round(2), DATES, ["4063.T", "LOW"])
ADJUSTED.iloc[2, 0] = np.nan
FIELDS = {"Open": ADJUSTED + 3, "Low": ADJUSTED - 5, "Close": ADJUSTED + 2, "Adj Close": ADJUSTED}
STACKED = pd.concat(FIELDS, axis=1, names=["Price", "Ticker"])
LONG = STACKED.stack().dropna().reset_index()
OWN = {symbol: STACKED.xs(symbol, axis=1, level=1).dropna() for symbol in ADJUSTED}
LAYOUTS = {
    "long": LONG,
    "long, newest first": LONG[::-1],
    "long, with a row twice": pd.concat([LONG, LONG[-1:]]),
    "long, indexed": LONG.set_index(["Ticker", "Date"]),
    "yfinance": STACKED,
    "yfinance by ticker": STACKED.swaplevel(axis=1).sort_index(axis=1),
    "yfinance unnamed": STACKED.rename_axis(columns=[None, None], index=None),
    "quantmod": STACKED.set_axis([f"{symbol}.{field}" for field, symbol in STACKED], axis=1),
    "flattened": STACKED.set_axis(list(map("_".join, STACKED)), axis=1),
}


def assert_same(prices, spread=2):
    np.testing.assert_array_equal(prices.closes(list(ADJUSTED)), ADJUSTED)
    np.testing.assert_allclose(prices.closes(list(ADJUSTED), adjusted=False), ADJUSTED + spread)
    assert (prices.dates, prices.warnings) == (list(DATES.date), ())


@pytest.mark.parametrize("frame", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_in_every_format(frame, tmp_path):
    assert_same(tr.read_prices(frame))
    for method, name in (("to_csv", "p.csv"), ("to_excel", "p.xlsx"), ("to_parquet", "p.parquet")):
        getattr(frame, method)(tmp_path / name)
        assert_same(tr.read_prices(tmp_path / name))


def test_three_columns_are_long_whatever_the_price_is_called():
    frame = pl.from_pandas(LONG[["Ticker", "Adj Close", "Date"]]).rename({"Adj Close": "Kurs"})
    assert_same(tr.read_prices(frame), spread=0)
    assert_same(tr.read_prices(ADJUSTED.tz_localize("Asia/Tokyo")), spread=0)


def test_a_file_for_each_symbol(tmp_path):
    for symbol, frame in OWN.items():
        frame.to_csv(tmp_path / f"{symbol}.csv")
    (tmp_path / "~$LOW.xlsx").write_text("a lock file")
    for source in (tmp_path, tmp_path / "*.csv", list(tmp_path.glob("*.csv")), OWN):
        assert_same(tr.read_prices(source))
    with pytest.raises(tr.InputError, match="is in both"):
        tr.read_prices([tmp_path, ADJUSTED])
    with pytest.raises(tr.InputError, match="not its name"):
        tr.read_prices(OWN["LOW"])


def test_other_symbols_dates_change_nothing():
    coin = pd.DataFrame({"BTC": np.arange(1.0, 15)}, pd.date_range("2024-01-09", periods=14))
    alone, beside = (
        tr.calibrate(tr.read_prices(given), symbols=list(ADJUSTED)) for given in (ADJUSTED, [ADJUSTED, coin])
    )
    assert alone.vol.tolist() == beside.vol.tolist()


def test_a_vendors_export_gives_returns_from_the_adjusted_close_and_the_spot_from_the_close():
    path = shared_file("4063.T.csv")
    frame = pd.read_csv(path).query("Datetime < '2023-06-01'")
    model = tr.calibrate(tr.read_prices(path), asof="2023-05-31")
    assert (model.symbols, model.spot.item(), model.warnings) == (("4063.T",), frame["Close"].iloc[-1], ())
    assert model.vol.item() == pytest.approx(np.log(frame["Adj Close"]).diff().std() * 252**0.5)


@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
def test_midnights_written_in_another_zone_keep_their_days(zone):
    prices = tr.read_prices(ADJUSTED.tz_localize("Asia/Tokyo").tz_convert(zone).assign(Remark="checked"))
    assert (prices.dates, prices.symbols) == (list(DATES.date), tuple(ADJUSTED))
    assert ["'Remark'" in prices.warnings[0], "next day" in prices.warnings[1]] == [True, True]

"""Spreadsheets, Parquet and frames read like the text that they stand for."""

import datetime
import gzip

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import torchrisk as tr
from torchrisk.instruments import Call, Share
from torchrisk.tables.limits import LIMITS

# In text, 1.234 with nothing else to go by could be a thousand.
BOOK = {
    "symbol": [4063, 7203],
    "type": ["share", "call"],
    "quantity": [1.234, -20.0],
    "strike": [None, 125.125],
    "expiry": [None, datetime.datetime(2024, 3, 15)],
}
ROWS = [list(BOOK), *map(list, zip(*BOOK.values(), strict=True))]
EXPECTED = (tr.Position(Share("4063"), 1.234), tr.Position(Call("7203", strike=125.125, expiry=0.2), -20))


def read(source):
    book = tr.read_positions(source, asof="2024-01-02")
    assert not book.warnings
    return book.positions


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "desk.xlsx")
        return tmp_path / "desk.xlsx"

    return save


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        lambda book: pd.DataFrame(book).convert_dtypes(),
        lambda book: pd.DataFrame(book).set_index("symbol"),
        lambda book: pd.DataFrame(book, index=[7, 3]),
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
    ],
)
def test_a_frame_and_its_parquet_file(make, tmp_path):
    frame = make(BOOK)
    assert read(frame) == EXPECTED
    for method in {"to_parquet", "write_parquet"} & set(dir(frame)):
        getattr(frame, method)(tmp_path / "book")
        assert read(tmp_path / "book") == EXPECTED


def test_a_workbook_gives_the_sheet_that_fits(workbook):
    prices = [["Date", "A"], [datetime.date(2024, 1, 2), 1.234]]
    path = workbook(Notes=[["Made for the desk"]], Book=[["Title"], [], *([None, *row] for row in ROWS)], Prices=prices)
    assert read(path) == EXPECTED
    assert tr.read_prices(path).closes(["A"]).tolist() == [[1.234]]


def test_two_sheets_that_fit_are_told_apart_by_name(workbook):
    path = workbook(Old=ROWS[:2], New=ROWS)
    with pytest.raises(tr.InputError, match=r"desk\.xlsx#Old, .*desk\.xlsx#New"):
        read(path)
    assert read(f"{path}#new") == EXPECTED
    with pytest.raises(tr.InputError, match="no sheet 'Newer'"):
        read(f"{path}#Newer")


@pytest.mark.parametrize(("cell", "message"), [("#REF!", "'#REF!' is not"), ("=10*10", "no saved value: =10")])
def test_a_broken_cell_is_not_taken_for_an_empty_one(workbook, cell, message):
    path = workbook(Book=[[], [*ROWS[0], "multiplier"], ROWS[1], [*ROWS[2], cell]])
    with pytest.raises(tr.InputError, match=f"row 4, column multiplier: .*{message}"):
        read(path)


def test_text_in_a_workbook_has_its_own_decimal_mark(workbook):
    assert read(workbook(Book=[*ROWS[:2], [7203, "call", "-20,0", "125,125", "15.03.2024"]])) == EXPECTED


def test_a_correlation_frame_is_matched_by_its_labels():
    market = pl.DataFrame({"Ticker": ["A", "B", "C"], "Price": [1, 2, 3], "Vol (%)": [20, 30, 40]})
    matrix = {"C": [1.0, 0.2, 0.1], "B": [0.2, 1, 0.4], "A": [0.1, 0.4, 1]}
    for frame in (pd.DataFrame(matrix, index=list(matrix)), pl.DataFrame(matrix)):
        model = tr.read_market(market, correlation=frame)
        assert (model.vol.tolist(), model.correlation[0].tolist()) == ([0.2, 0.3, 0.4], [1, 0.4, 0.1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PAR1\x15\x04 cut short", "not a whole Parquet file"),
        (b"\xd0\xcf\x11\xe0 locked", "has a password"),
        (gzip.compress(b"symbol,quantity\nA,1\n", mtime=0)[:-9], "damaged gzip"),
    ],
)
def test_a_damaged_file_is_named(write, content, message):
    with pytest.raises(tr.InputError, match=rf"table\.csv.*{message}"):
        read(write(content))


@pytest.mark.parametrize("unit", LIMITS)
def test_each_limit_is_refused_by_name(write, monkeypatch, unit):
    path = write(gzip.compress(b"symbol,type,quantity,spot,vol\n" + b"A,share,1,1,1\n" * 9))
    assert len(tr.read_positions(path)) == 9
    monkeypatch.setitem(LIMITS, unit, 100 if unit == "bytes" else 4)
    with pytest.raises(tr.InputError, match=f"more than {LIMITS[unit]} {unit}"):
        (tr.read_market if unit == "assets" else tr.read_positions)(path)

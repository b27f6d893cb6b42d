"""The prices table: a date column and one column a symbol."""

import datetime
import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError, suggest
from torchrisk.market.dates import Dates, looks_like_date
from torchrisk.market.numbers import MISSING, Numbers
from torchrisk.market.table import File, Row, Table, key, read_table
from torchrisk.names import Names

_DATE_NAMES = ("date", "dates", "datetime", "day", "time", "timestamp")


class Prices:
    """Closing prices of `symbols` on rising `dates`. A column is read, and checked, when it is asked for."""

    def __init__(self, table: Table, decimal: str | None, dayfirst: bool | None) -> None:
        column = _date_column(table)
        table.drop_total(lambda row: looks_like_date(row.cells[column]))
        table.require_distinct(table.header)
        reader = Dates(table, [column], dayfirst)
        dated = sorted((reader.read(row, column), row) for row in table.rows)
        for (date, row), (next_date, next_row) in pairwise(dated):
            if date == next_date:
                raise InputError(
                    f"{table.where(next_row, column)}: {date} is in row {row.number} too. Keep one row a date"
                )
        self.source = table.source
        self.warnings = tuple(table.warnings)
        self.dates = [date for date, _ in dated]
        self._rows = [row for _, row in dated]
        self._columns = [index for index, name in enumerate(table.header) if name and index != column]
        self.symbols = tuple(table.header[index] for index in self._columns)
        self._names = Names(self.symbols)
        self._table = table
        self._numbers = Numbers(table, self._columns, decimal)

    @property
    def asof(self) -> datetime.date:
        """The last date."""
        return self.dates[-1]

    def index(self, symbol: str) -> int:
        if (index := self._names.find(symbol)) is None:
            raise InputError(f"{self.source} has no column {symbol!r}. {suggest(symbol, self.symbols)}")
        return index

    def closes(self, symbols: Sequence[str]) -> NDArray[np.float64]:
        """Prices [dates, symbols], NaN where there is none."""
        columns = [self._columns[self.index(symbol)] for symbol in symbols]
        return np.array([[self._price(row, column) for column in columns] for row in self._rows])

    def where(self, day: int, symbol: str) -> str:
        """The cell of date number `day`, as a message should name it."""
        return self._table.where(self._rows[day], self._columns[self.index(symbol)])

    def _price(self, row: Row, column: int) -> float:
        if row.cells[column].lower() in MISSING:
            return math.nan
        if (price := self._numbers.read(row, column)) <= 0:
            raise InputError(
                f"{self._table.where(row, column)}: a price must be above zero, not {price:g}. "
                "Correct it, or leave the cell empty"
            )
        return price


def read_prices(
    path: File, *, decimal: str | None = None, dayfirst: bool | None = None, encoding: str | None = None
) -> Prices:
    """Read a table with a date column and a column of closing prices for each symbol, in any order of dates.

    `decimal` ("point" or "comma"), `dayfirst` and `encoding` are needed only if the file leaves them open.
    """
    return Prices(
        read_table(path, _find_header, "a date column and a column for each symbol", encoding), decimal, dayfirst
    )


def _find_header(rows: Sequence[Row]) -> int | None:
    """The widest row that names a date column, or else the row above the first with a date and as many cells."""
    named = [
        index
        for index, row in enumerate(rows)
        if len(row.cells) > 1 and any(key(cell) in _DATE_NAMES for cell in row.cells)
    ]
    if named:
        return max(named, key=lambda index: (sum(map(bool, rows[index].cells)), index))
    for index, (above, row) in enumerate(pairwise(rows)):
        if len(row.cells) == len(above.cells) > 1 and looks_like_date(row.cells[0]):
            return None if looks_like_date(above.cells[0]) else index
    return None


def _date_column(table: Table) -> int:
    keys = [key(name) for name in table.header]
    named = [keys.index(name) for name in _DATE_NAMES if name in keys]
    # DAY and TIME are tickers too.
    return next((column for column in named if looks_like_date(table.rows[0].cells[column])), 0)

"""Finds each symbol's prices in a table, whether it is wide, long or one symbol's own."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError
from torchrisk.market.dates import Dates, looks_like_date
from torchrisk.market.numbers import MISSING, Numbers
from torchrisk.market.table import Row, Table, column_key

SYMBOL_NAMES = ("symbol", "ticker", "tic", "ric", "code", "asset", "instrument", "security", "stock", "name")
_DATE_NAMES = ("date", "dates", "trade_date", "datetime", "timestamp", "day", "time", "datum", "fecha", "data")
_CLOSE = ("close", "close/last", "close_price", "closing_price", "px_last", "last", "last_price", "settle", "price")
_ADJUSTED = ("adj_close", "adjusted_close", "adjclose", "adjusted", "close_adj", "close_adjusted", "adjusted_price")
_PRICES = (*_CLOSE, *_ADJUSTED)
_FIELD = r"(?P<field>adj(?:usted)?[ ._]?close|adjusted|close|open|high|low|volume)"
_JOINED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?:\(')?{_FIELD}(?:[ ._]|', ')(?P<symbol>.+?)(?:'\))?",
        rf"(?:\(')?(?P<symbol>.+?)(?:[ ._]|', '){_FIELD}(?:'\))?",
    )
]


@dataclass(frozen=True)
class Series:
    """One symbol's rows, on rising `days`, which are ordinals. The two columns are one where nothing is adjusted."""

    table: Table
    numbers: Numbers
    rows: list[Row]
    days: NDArray[np.int64]
    close: int
    adjusted: int

    def prices(self, column: int) -> NDArray[np.float64]:
        """A column [days], NaN where it has no price."""
        values = self.numbers.column(self.rows, column, gaps=True)
        for at in np.flatnonzero(values <= 0)[:1]:
            raise InputError(
                f"{self.table.where(self.rows[at], column)}: a price must be above zero, not {values[at]:g}. "
                "Correct it, or leave the cell empty"
            )
        return values


def find_header(rows: Sequence[Row]) -> int | None:
    """The widest row that names a date column, or else the row above the first with a date and as many cells.

    Of a header in several rows, as yfinance writes it, this is the top one.
    """
    keys = [set(map(column_key, row.cells)) for row in rows]
    named = [at for at, row in enumerate(rows) if len(row.cells) > 1 and not keys[at].isdisjoint(_DATE_NAMES)]
    if named:
        found = max(named, key=lambda at: (sum(map(bool, rows[at].cells)), at))
    else:
        dated = (at for at, (above, row) in enumerate(pairwise(rows)) if _starts_with_date(row, len(above.cells)))
        if (found := next(dated, -1)) < 0 or looks_like_date(rows[found].cells[0]):
            return None
    cells = rows[found].cells
    if sum(map(bool, cells)) == 1 and cells[0]:
        return found - 2 if found >= 2 and _is_stacked(rows[found - 2].cells, rows[found - 1].cells) else None
    return found - 1 if found and not named and _is_stacked(rows[found - 1].cells, cells) else found


def read_series(table: Table, name: str | None, decimal: str | None, dayfirst: bool | None) -> dict[str, Series]:
    """Each symbol's series. `name` is the symbol of a table that names none."""
    columns = _stacked_columns(table) or _joined_columns(table.header)
    keys = [column_key(cell) for cell in table.header]
    dated = _date_column(table, keys)
    table.drop_total(lambda row: looks_like_date(row.cells[dated]))
    own = None if columns else _close_columns(dict(zip(keys, range(len(keys)), strict=True)))
    label = next((keys.index(spelling) for spelling in SYMBOL_NAMES if spelling in keys), None)
    if own is None and label is not None and len(keys) == 3 and re.search(r"[^\W\d]", table.rows[0].cells[label]):
        own = (3 - dated - label,) * 2
    if own is None and not columns:
        table.require_distinct(table.header)
        columns = {
            cell: (at, at) for at, cell in enumerate(table.header) if cell and at != dated and not _is_text(table, at)
        }
        table.warn_unused([dated, *(at for at, _ in columns.values())])
    elif own is not None:
        table.require_distinct(spelling for spelling in keys if spelling in _PRICES)
    used = sorted({at for pair in ([own] if own else columns.values()) for at in pair})
    numbers, dates = Numbers(table, used, decimal), Dates(table, [dated], dayfirst)
    if own is None:
        rows, days = _by_date(table, table.rows, dates, dated)
        return {symbol: Series(table, numbers, rows, days, *pair) for symbol, pair in columns.items()}
    groups = _by_symbol(table, label, name)
    return {
        symbol: Series(table, numbers, *_by_date(table, rows, dates, dated), *own) for symbol, rows in groups.items()
    }


def _is_text(table: Table, column: int) -> bool:
    """Whether a column holds words and no number."""
    if any(letter.isdigit() for row in table.rows for letter in row.cells[column]):
        return False
    return any(row.cells[column].lower() not in MISSING and row.cells[column][0] != "#" for row in table.rows)


def _starts_with_date(row: Row, width: int) -> bool:
    return len(row.cells) == width > 1 and looks_like_date(row.cells[0])


def _is_stacked(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """Whether one of two rows names fields, and the other symbols."""
    fields = [any(column_key(cell) in _PRICES for cell in cells[1:]) for cells in (upper, lower)]
    is_data = any(map(looks_like_date, lower[:1])) or any(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in lower)
    corner = column_key(lower[0]) in ("", "price", "attributes", "symbols", "field", *SYMBOL_NAMES)
    return len(upper) == len(lower) and fields[0] != fields[1] and all(lower[1:]) and corner and not is_data


def _stacked_columns(table: Table) -> dict[str, tuple[int, int]]:
    """Each symbol's columns, under a header of two rows. It leaves the table with a header of one."""
    upper, lower = list(table.header), table.rows[0].cells
    if not _is_stacked(upper, lower):
        return {}
    # A spreadsheet merges the cells of the upper row.
    for at in range(2, len(upper)):
        upper[at] = upper[at] or upper[at - 1]
    table.header = ["Date", *(f"{above} {below}" for above, below in zip(upper[1:], lower[1:], strict=True))]
    table.rows = table.rows[1 if len(table.rows) < 2 or any(table.rows[1].cells[1:]) else 2 :]
    if not table.rows:
        raise InputError(f"{table.source} has a header but no rows")
    table.require_distinct(table.header)
    fields, symbols = (upper, lower) if any(column_key(cell) in _PRICES for cell in upper[1:]) else (lower, upper)
    return _by_field({(symbols[at], column_key(fields[at])): at for at in range(1, len(upper))})


def _joined_columns(header: Sequence[str]) -> dict[str, tuple[int, int]]:
    """Each symbol's columns, where they are named like AAPL.Close or Close_AAPL."""
    if any(column_key(cell) in _PRICES for cell in header):
        return {}
    readings = [
        {
            (match["symbol"], column_key(match["field"].replace(".", " "))): at
            for at, match in enumerate(map(pattern.fullmatch, header))
            if match
        }
        for pattern in _JOINED
    ]
    return _by_field(max(readings, key=len))


def _by_field(places: dict[tuple[str, str], int]) -> dict[str, tuple[int, int]]:
    fields: dict[str, dict[str, int]] = {}
    for (symbol, name), at in places.items():
        fields.setdefault(symbol, {})[name] = at
    return {symbol: pair for symbol, own in fields.items() if (pair := _close_columns(own))}


def _close_columns(places: dict[str, int]) -> tuple[int, int] | None:
    """The columns of the close and of the adjusted close. Either stands in for the other."""
    found = [next((places[name] for name in names if name in places), None) for names in (_CLOSE, _ADJUSTED)]
    present = [at for at in found if at is not None]
    return (present[0], present[-1]) if present else None


def _date_column(table: Table, keys: Sequence[str]) -> int:
    named = [keys.index(name) for name in _DATE_NAMES if name in keys]
    # DAY and TIME are tickers too.
    return next(
        (at for at in named if looks_like_date(table.rows[0].cells[at])), keys.index("date") if "date" in keys else 0
    )


def _by_symbol(table: Table, label: int | None, name: str | None) -> dict[str, list[Row]]:
    if label is None:
        if name is None:
            raise InputError(f"{table.source} has one symbol's prices but not its name. Give {{symbol: frame}}")
        return {name: table.rows}
    groups: dict[str, list[Row]] = {}
    for row in table.rows:
        groups.setdefault(row.cells[label], []).append(row)
    if "" in groups:
        raise InputError(f"{table.where(groups[''][0], label)}: the cell is empty. Name the symbol")
    spellings: dict[str, str] = {}
    for symbol in list(groups):
        if (first := spellings.setdefault(symbol.casefold(), symbol)) != symbol:
            groups[first] += groups.pop(symbol)
    return groups


def _is_a_day_early(first: str, days: NDArray[np.int64]) -> bool:
    """Whether the days run from Sunday to Thursday because an exchange's midnights are written in another zone."""
    try:
        moment = datetime.datetime.fromtimestamp(int(first[:10]), datetime.UTC) if first.isdigit() else None
        moment = moment or datetime.datetime.fromisoformat(first)
    except ValueError:
        return False
    if moment.tzinfo is None or moment.time() == datetime.time() or set((days % 7).tolist()) != {0, 1, 2, 3, 4}:
        return False
    moment = moment.astimezone(datetime.UTC)
    return moment.hour >= 13 and moment.minute % 30 == 0


def _by_date(table: Table, rows: list[Row], dates: Dates, column: int) -> tuple[list[Row], NDArray[np.int64]]:
    """The rows, oldest first, and their days. A row that is there twice counts once."""
    days = np.array([dates.read(row, column).toordinal() for row in rows], dtype=np.int64)
    if _is_a_day_early(rows[0].cells[column], days):
        days += 1
        note = (
            f"{table.source}: its times look like midnights of a zone further east, so each was taken for the next day."
        )
        table.warnings += [note] * (note not in table.warnings)
    order = np.argsort(days, kind="stable")
    repeated = np.diff(days[order], prepend=0) == 0
    for at in np.flatnonzero(repeated):
        row, again = rows[order[at - 1]], rows[order[at]]
        if row.cells != again.cells:
            raise InputError(
                f"{table.where(again, column)}: {dates.read(row, column)} is in row {row.number} too. "
                "Keep one row a date"
            )
    order = order[~repeated]
    return [rows[at] for at in order.tolist()], days[order]

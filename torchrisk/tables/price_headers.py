"""Headers of price tables that name both a symbol and a field for each column."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

from torchrisk.errors import InputError
from torchrisk.tables.dates import looks_like_date
from torchrisk.tables.price_series import ADJUSTED, CLOSE, Fields
from torchrisk.tables.table import FIGURE, Row, Table, column_key

SYMBOL_NAMES = ("symbol", "ticker", "tic", "ric", "code", "asset", "instrument", "security", "stock", "name")
DATE_NAMES = (
    *("date", "dates", "trade_date", "datetime", "timestamp", "day", "time", "datum", "fecha", "data"),
    *("datadate", "dlycaldt", "mthcaldt", "caldt", "dtyyyymmdd", "price_date"),
)
PRICES = (*CLOSE, *ADJUSTED)
_FIELD = r"(?P<field>adj(?:usted)?[ ._]?close|adjusted|close|open|high|low|volume|px_last)"
_JOINED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?:\(')?{_FIELD}(?:[ ._]|', ')(?P<symbol>.+?)(?:'\))?",
        rf"(?:\(')?(?P<symbol>.+?)(?:[ ._]|', '){_FIELD}(?:'\))?",
    )
]
_BLOOMBERG = re.compile(r".+ (Equity|Index|Curncy|Comdty)", re.IGNORECASE)


def find_header(rows: Sequence[Row], date_names: Sequence[str] = DATE_NAMES) -> int | None:
    """The widest row that names a date column, or else the row above the first with a date and as many cells.

    Of a header in several rows, as yfinance writes it, this is the top one.
    """
    keys = [set(map(column_key, row.cells)) for row in rows]
    named = [at for at, row in enumerate(rows) if len(row.cells) > 1 and not keys[at].isdisjoint(date_names)]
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


def fields_by_symbol(table: Table, renamed: Mapping[str, str]) -> dict[str, Fields]:
    """Each symbol's columns, if the header names both. `renamed` maps a user's own titles to the usual ones."""
    return _stacked(table, renamed) or _titled_above(table, renamed) or _joined(table.header)


def _starts_with_date(row: Row, width: int) -> bool:
    return len(row.cells) == width > 1 and looks_like_date(row.cells[0])


def _is_stacked(upper: Sequence[str], lower: Sequence[str], prices: Sequence[str] = PRICES) -> bool:
    """Whether one of two rows names fields, and the other symbols."""
    fields = [any(column_key(cell) in prices for cell in cells[1:]) for cells in (upper, lower)]
    is_data = any(map(looks_like_date, lower[:1])) or any(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in lower)
    corner = column_key(lower[0]) in ("", "price", "attributes", "symbols", "field", *SYMBOL_NAMES)
    return len(upper) == len(lower) and fields[0] != fields[1] and all(lower[1:]) and corner and not is_data


def _stacked(table: Table, renamed: Mapping[str, str]) -> dict[str, Fields]:
    """Under a header of two rows. It leaves the table with a header of one."""
    upper, lower, prices = list(table.header), table.rows[0].cells, (*PRICES, *renamed)
    if not _is_stacked(upper, lower, prices):
        return {}
    # A spreadsheet merges the cells of the upper row.
    for at in range(2, len(upper)):
        upper[at] = upper[at] or upper[at - 1]
    table.header = ["Date", *(f"{above} {below}" for above, below in zip(upper[1:], lower[1:], strict=True))]
    table.rows = table.rows[1 if len(table.rows) < 2 or any(table.rows[1].cells[1:]) else 2 :]
    if not table.rows:
        raise InputError(f"{table.source} has a header but no rows")
    table.require_distinct(table.header)
    fields, symbols = (upper, lower) if any(column_key(cell) in prices for cell in upper[1:]) else (lower, upper)
    names = plain_names(fields, renamed)
    return _by_field({(symbols[at], names[at]): at for at in range(1, len(upper))})


def _titled_above(table: Table, renamed: Mapping[str, str]) -> dict[str, Fields]:
    """Where the header repeats its fields, and a row above has a symbol for each repeat, as Bloomberg's do."""
    names = plain_names(table.header, renamed)
    if (field := next((name for name in PRICES if name in names), None)) is None:
        return {}
    count = names.count(field)
    for row in reversed(table.above):
        cells = row.cells[1:] if column_key(row.cells[0]) in SYMBOL_NAMES else row.cells
        symbols = list(dict.fromkeys(filter(None, cells)))
        above = [row.cells[at] for at, name in enumerate(names[: len(row.cells)]) if name == field]
        symbols = above if len(set(above) - {""}) == count > 1 else symbols
        is_named = all(map(_BLOOMBERG.fullmatch, symbols)) or (count > 1 and not any(map(_is_no_symbol, symbols)))
        if len(symbols) == count and is_named:
            repeated = (name for name in dict.fromkeys(names) if names.count(name) == count)
            places = {name: [at for at, own in enumerate(names) if own == name] for name in repeated}
            for own in places.values():
                for symbol, at in zip(symbols, own, strict=True):
                    table.header[at] += f" of {symbol}" * (names[at] not in DATE_NAMES)
            return _by_field(
                {(symbol, name): own[at] for name, own in places.items() for at, symbol in enumerate(symbols)}
            )
    return {}


def _is_no_symbol(cell: str) -> bool:
    return column_key(cell) in PRICES or (bool(FIGURE.fullmatch(cell)) and not cell.isdecimal())


def _joined(header: Sequence[str]) -> dict[str, Fields]:
    """Where columns are named like AAPL.Close or Close_AAPL."""
    if any(column_key(cell) in PRICES for cell in header):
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


def plain_names(titles: Sequence[str], renamed: Mapping[str, str]) -> list[str]:
    """A column that bears the usual name of one that was `renamed` is set aside."""
    names = map(column_key, titles)
    return [renamed.get(name) or f"{name}{'_' * (name in renamed.values())}" for name in names]


def _by_field(places: Mapping[tuple[str, str], int]) -> dict[str, Fields]:
    fields: dict[str, dict[str, int]] = {}
    for (symbol, name), at in places.items():
        fields.setdefault(symbol, {})[name] = at
    return {symbol: found for symbol, own in fields.items() if (found := Fields.among(own))}

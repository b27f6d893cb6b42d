"""Finds each symbol's prices in a table, whether it is wide, long or one symbol's own."""

import datetime
import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError, listing, suggest
from torchrisk.tables.dates import Dates, looks_like_date
from torchrisk.tables.numbers import MISSING, Numbers
from torchrisk.tables.price_headers import DATE_NAMES, PRICES, SYMBOL_NAMES, fields_by_symbol, plain_names
from torchrisk.tables.price_series import Fields, Series
from torchrisk.tables.table import Row, Table, column_key

COLUMNS = {"date": "date", "symbol": "symbol", "close": "close", "adjusted_close": "adj_close"}
"""The keys of `columns`, and the titles that they stand for."""
_REMEDY = "Name it with +columns.prices.{}=NAME"


def read_series(
    table: Table, name: str | None, decimal: str | None, dayfirst: bool | None, columns: Mapping[str, str]
) -> dict[str, Series]:
    """Each symbol's series. `name` is the symbol of a table that names none, and `columns` a user's own titles."""
    renamed = {column_key(str(title)): COLUMNS[own] for own, title in columns.items()}
    named = fields_by_symbol(table, renamed)
    keys = plain_names(table.header, renamed)
    for own, title in columns.items() if not named else ():
        if COLUMNS[own] not in keys:
            raise InputError(f"{table.source} has no column {title!r}. {suggest(title, table.header)}")
    dated = _date_columns(table, keys)
    table.drop_total(lambda row: looks_like_date(row.cells[dated[0]]))
    label = next((keys.index(spelling) for spelling in (*SYMBOL_NAMES, "permno") if spelling in keys), None)
    fields = None if named else Fields.among(dict(zip(keys, range(len(keys)), strict=True)))
    if fields is None and label is not None and not named and re.search(r"[^\W\d]", table.rows[0].cells[label]):
        fields = _only_figures(table, label, dated[0])
    if fields is not None:
        table.require_distinct(spelling for spelling in keys if spelling in PRICES)
    elif not named:
        table.require_distinct(title for at, title in enumerate(table.header) if at not in dated)
        wide = (at for at, title in enumerate(table.header) if title and at not in dated and not _is_text(table, at))
        named = {table.header[at]: Fields(at) for at in wide}
        table.warn_unused([*dated, *(own.close for own in named.values())])
    used = {at for own in ([fields] if fields else named.values()) for at in own[:2] if at is not None}
    numbers, dates = Numbers(table, sorted(used), decimal), Dates(table, dated, dayfirst)
    if fields is not None:
        return {
            symbol: Series(table, numbers, *_by_date(table, rows, dates, dated[0]), fields)
            for symbol, rows in _by_symbol(table, keys, label, name).items()
        }
    # Tables that stand side by side each have their own dates.
    sides = {symbol: max((at for at in dated if at < own.close), default=dated[0]) for symbol, own in named.items()}
    series: dict[str, Series] = {}
    for side in dict.fromkeys(sides.values()):
        beside = {symbol: named[symbol] for symbol in named if sides[symbol] == side}
        places = [side, *(item.close for item in beside.values())]
        rows = [
            row for row in table.rows if len(dated) == 1 or any(row.cells[at].lower() not in MISSING for at in places)
        ]
        if rows:
            ordered = _by_date(table, rows, dates, side)
            series |= {symbol: Series(table, numbers, *ordered, item) for symbol, item in beside.items()}
    return series


def _is_text(table: Table, column: int) -> bool:
    """Whether a column holds words and no number."""
    if any(letter.isdigit() for row in table.rows for letter in row.cells[column]):
        return False
    return any(row.cells[column].lower() not in MISSING and row.cells[column][0] != "#" for row in table.rows)


def _only_figures(table: Table, label: int, dated: int) -> Fields | None:
    """A long table's one column of figures is the close, whatever it is called."""
    others = [at for at, title in enumerate(table.header) if title and at not in (label, dated)]
    if len(table.header) == 3:
        return Fields(3 - dated - label)
    if len({row.cells[label] for row in table.rows}) == 1 and len({row.cells[dated] for row in table.rows}) == len(
        table.rows
    ):
        return None
    if len(figures := [at for at in others if not _is_text(table, at)]) == 1:
        return Fields(figures[0])
    raise InputError(
        f"{table.source} has dates and symbols, but no column that is known to be the close. It has "
        f"{listing((repr(table.header[at]) for at in others), 20)}. {_REMEDY.format('close')}"
    )


def _date_columns(table: Table, keys: Sequence[str]) -> list[int]:
    """The column of dates, and any others of the same title."""
    first = table.rows[0].cells
    named = [keys.index(name) for name in DATE_NAMES if name in keys]
    # DAY and TIME are tickers too.
    found = next((at for at in named if looks_like_date(first[at])), keys.index("date") if "date" in keys else 0)
    again = re.compile(re.escape(keys[found]) + r"([._]\d+)?")
    others = (at for at in range(found + 1, len(keys)) if again.fullmatch(keys[at]) and looks_like_date(first[at]))
    return [found, *others]


def _by_symbol(table: Table, keys: Sequence[str], label: int | None, name: str | None) -> dict[str, list[Row]]:
    if label is None:
        if name is None:
            raise InputError(f"{table.source} has one symbol's prices but not its name. Give {{symbol: frame}}")
        return {name: table.rows}
    column = keys.index("permno") if "permno" in keys else label
    groups: dict[str, list[Row]] = {}
    for row in table.rows:
        groups.setdefault(row.cells[column], []).append(row)
    if "" in groups:
        raise InputError(f"{table.where(groups[''][0], column)}: the cell is empty. Name the symbol")
    if column != label:
        return _by_last_ticker(table, keys, groups, label)
    spellings: dict[str, str] = {}
    for symbol in list(groups):
        if (first := spellings.setdefault(symbol.casefold(), symbol)) != symbol:
            groups[first] += groups.pop(symbol)
    return groups


def _by_last_ticker(
    table: Table, keys: Sequence[str], groups: Mapping[str, list[Row]], label: int
) -> dict[str, list[Row]]:
    """CRSP numbers each security, whose ticker may change, be used again, or be shared by its classes."""
    dated = _date_columns(table, keys)[0]
    dates, classes = Dates(table, [dated], None), [at for at, key in enumerate(keys) if key in ("shrcls", "shareclass")]
    holders: dict[str, list[tuple[datetime.date, str, str]]] = {}
    for number, rows in groups.items():
        last = max((row for row in rows if row.cells[label]), key=lambda row: dates.read(row, dated), default=None)
        share_class = last.cells[classes[0]] if last and classes else ""
        holder = dates.read(last or rows[-1], dated), number, share_class
        holders.setdefault(last.cells[label] if last else number, []).append(holder)
    found = {}
    for ticker, own in holders.items():
        latest = [item for item in own if item[0] == max(own)[0]]
        has_classes = len({share_class for _, _, share_class in latest} - {""}) == len(latest)
        for item in own:
            suffix = item[2] if item in latest and has_classes else item[1]
            found[ticker if latest == [item] else f"{ticker}.{suffix}"] = groups[item[1]]
    return found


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
                "If they are of one symbol, correct the date. "
                f"If they are of two, the column of symbols was not found. {_REMEDY.format('symbol')}"
            )
    order = order[~repeated]
    return [rows[at] for at in order.tolist()], days[order]

"""The market table, and the correlation matrix that may come with it."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchrisk.errors import InputError, number
from torchrisk.models import GBM, ZeroCurve
from torchrisk.names import Names
from torchrisk.tables.currencies import CURRENCY_TITLES, mixed_currencies
from torchrisk.tables.limits import require_within
from torchrisk.tables.numbers import MISSING, Numbers
from torchrisk.tables.table import Row, Source, Table, named_header, read_table
from torchrisk.tables.vol_columns import PERCENT, VOLUME, vol_unit

_BOUNDS: dict[str, dict[str, Any]] = {"spot": {"positive": True}, "vol": {"least": 0}, "drift": {}, "dividend": {}}
_ALIASES = {
    "symbol": ("ticker", "underlying", "asset", "stock", "name"),
    "spot": ("spot_price", "price", "last", "last_price", "close"),
    "vol": ("volatility", "sigma", "implied_vol"),
    "dividend": ("dividend_yield", "div_yield"),
    "currency": CURRENCY_TITLES,
}
_ENTRY = re.compile(r"-?[01]?([.,]\d*)?")


def read_market(
    source: Source,
    *,
    rate: float | ZeroCurve = 0.0,
    correlation: float | Source | ArrayLike | None = None,
    repair_correlation: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
) -> GBM:
    """GBM from a file or frame with the columns symbol, spot and vol, and optionally drift, dividend and currency.

    `correlation` is one number, a matrix in the table's order, or a file or frame with a labelled matrix.
    """
    header = named_header("symbol", "spot", "vol", aliases=_ALIASES, least=2)
    table = read_table(source, header, "the columns symbol, spot and vol", encoding)
    require_within(table.source, assets=len(table.rows))
    columns = table.columns(("symbol", "spot", "vol"), ("drift", "dividend", "currency"), _ALIASES)
    label, currency = columns.pop("symbol"), columns.pop("currency", None)
    # TOTAL in capitals is a ticker.
    table.drop_total(lambda row: row.cells[label].isupper() and bool(row.cells[columns["vol"]]))
    numbers = Numbers(table, columns.values(), decimal)
    _check_vols(table, columns["vol"], numbers)
    table.warnings += mixed_currencies(table)
    values: dict[str, dict[str, float]] = {name: {} for name in _BOUNDS}
    for row in table.rows:
        symbol = row.cells[label]
        if not symbol or symbol in values["spot"]:
            fault = (
                f"{symbol!r} is in an earlier row too. Give it one row"
                if symbol
                else "the cell is empty. Name the symbol"
            )
            raise InputError(f"{table.where(row, label)}: {fault}")
        for name, column in columns.items():
            if row.cells[column].lower() not in MISSING or name in ("spot", "vol"):
                subject = f"{table.where(row, column)}: the {name} of {symbol!r}"
                values[name][symbol] = number(subject, numbers.read(row, column), **_BOUNDS[name])

    symbols = list(values["spot"])
    matrix: Any = correlation
    if isinstance(matrix, str | os.PathLike) or hasattr(matrix, "columns"):
        matrix, notes = read_correlation(matrix, symbols, decimal=decimal, encoding=encoding)
        table.warnings += notes
    elif correlation is None and len(symbols) > 1:
        table.warnings.append("No correlation was given, so the assets are independent.")
    model = GBM(
        symbols,
        spot=values["spot"],
        vol=values["vol"],
        rate=rate,
        dividend=values["dividend"],
        drift=values["drift"],
        correlation=0.0 if matrix is None else matrix,
        repair_correlation=repair_correlation,
        warnings=table.warnings,
    )
    cells = ("" if currency is None else row.cells[currency] for row in table.rows)
    model.currencies = tuple(None if own.lower() in MISSING else own for own in cells)
    return model


def _check_vols(table: Table, column: int, numbers: Numbers) -> None:
    cells = [row.cells[column] for row in table.rows]
    values = [float(cell.replace(",", "")) if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell) else None for cell in cells]
    unit = vol_unit(table, column, cells, numbers.each(cells, column) or values)
    if unit == VOLUME and set(cells) - {"0", "1", "2"}:
        raise InputError(
            f"{table.source}: the column {table.header[column]!r} looks like volume. Give vols, such as 0.25"
        )
    if unit in (PERCENT, None):
        table.percents.add(column)
        table.warnings.append(f"{table.source}: the column {table.header[column]!r} was read in percent, so 25 is 25%.")


def read_correlation(
    source: Source, symbols: Sequence[str], *, decimal: str | None = None, encoding: str | None = None
) -> tuple[NDArray[np.float64], list[str]]:
    """The matrix [symbols, symbols] in a table labelled along both sides, and warnings. One triangle is enough."""
    table = read_table(source, _find_labels, "a symbol above each column and before each row", encoding)
    table.require_distinct(table.header)
    table.drop_total(lambda row: row.cells[0] in table.header)
    if (
        not table.separator
        and len(table.rows) == len(table.header)
        and _label_column(table.header, table.rows[0]) is None
    ):
        # A frame without an index, as polars makes, has its rows in the order of its columns.
        table.rows = [Row(row.number, [name, *row.cells]) for name, row in zip(table.header, table.rows, strict=True)]
        table.header = ["", *table.header]
    across = Names(table.header)
    label = _label_column(table.header, table.rows[0]) or 0
    labels = [row.cells[label] for row in table.rows]
    if len(set(labels)) < len(labels):
        repeated = next(row for index, row in enumerate(table.rows) if labels.index(labels[index]) < index)
        raise InputError(f"{table.where(repeated)}: {repeated.cells[label]!r} labels an earlier row too. Correct one")
    down = Names(labels)
    places = []
    for symbol in symbols:
        row, column = down.find(symbol), across.find(symbol)
        if row is None or column is None:
            raise InputError(f"{table.source} has no {'row' if row is None else 'column'} for {symbol!r}. Add it")
        places.append((table.rows[row], column))
    numbers = Numbers(table, (column for _, column in places), decimal)

    def entry(first: tuple[Row, int], second: tuple[Row, int]) -> float:
        row, column = (first[0], second[1]) if first[0].cells[second[1]] else (second[0], first[1])
        return number(
            f"{table.where(row, column)}: a correlation", numbers.read(row, column), least=-1.0, most=1 + 1e-8
        )

    return np.array([[entry(first, second) for second in places] for first in places]), table.warnings


def _find_labels(rows: Sequence[Row]) -> int | None:
    """The row whose names label the next row, or else one of the two after it."""
    pairs = (pair for gap in (1, 2, 3) for pair in enumerate(zip(rows, rows[gap:], strict=False)))
    found = (index for index, (above, row) in pairs if _label_column(above.cells, row) is not None)
    return next(found, 0 if rows and rows[0].number == 0 else None)


def _label_column(header: Sequence[str], row: Row) -> int | None:
    """The place of the cell in `row` that repeats the name of another column."""
    names = Names(header)
    labels = ((at, cell) for at, cell in enumerate(row.cells) if not _ENTRY.fullmatch(cell))
    return next((at for at, cell in labels if names.find(cell) not in (None, at)), None)

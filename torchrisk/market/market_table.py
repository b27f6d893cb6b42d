"""The market table, and the correlation matrix that may come with it."""

import os
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchrisk.errors import InputError, number
from torchrisk.market.numbers import Numbers
from torchrisk.market.table import File, Row, named_header, read_table
from torchrisk.models import GBM
from torchrisk.names import Names

_BOUNDS: dict[str, dict[str, Any]] = {"spot": {"positive": True}, "vol": {"least": 0}, "drift": {}, "dividend": {}}
_ENTRY = re.compile(r"-?[01]?([.,]\d*)?")


def read_market(
    path: File,
    *,
    rate: float = 0.0,
    correlation: float | File | ArrayLike | None = None,
    repair_correlation: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
) -> GBM:
    """GBM from a table with the columns symbol, spot and vol, and optionally drift and dividend.

    `correlation` is one number, a matrix in the table's order, or a file with a labelled matrix.
    """
    table = read_table(path, named_header("symbol", "spot", "vol"), "the columns symbol, spot and vol", encoding)
    columns = table.columns(("symbol", "spot", "vol"), ("drift", "dividend"))
    label = columns.pop("symbol")
    # TOTAL in capitals is a ticker.
    table.drop_total(lambda row: row.cells[label].isupper() and bool(row.cells[columns["vol"]]))
    numbers = Numbers(table, columns.values(), decimal)
    values: dict[str, dict[str, float]] = {name: {} for name in _BOUNDS}
    for row in table.rows:
        symbol = row.cells[label]
        if not symbol or symbol in values["spot"]:
            fault = f"{symbol!r} is in an earlier row too. Keep one" if symbol else "the cell is empty. Name the symbol"
            raise InputError(f"{table.where(row, label)}: {fault}")
        for name, column in columns.items():
            if row.cells[column] or name in ("spot", "vol"):
                subject = f"{table.where(row, column)}: the {name} of {symbol!r}"
                values[name][symbol] = number(subject, numbers.read(row, column), **_BOUNDS[name])

    symbols = list(values["spot"])
    if isinstance(correlation, str | os.PathLike):
        correlation, notes = read_correlation(correlation, symbols, decimal=decimal, encoding=encoding)
        table.warnings += notes
    elif correlation is None and len(symbols) > 1:
        table.warnings.append("No correlation was given, so the assets are independent.")
    return GBM(
        symbols,
        spot=values["spot"],
        vol=values["vol"],
        rate=rate,
        dividend=values["dividend"],
        drift=values["drift"],
        correlation=0.0 if correlation is None else correlation,
        repair_correlation=repair_correlation,
        warnings=table.warnings,
    )


def read_correlation(
    path: File, symbols: Sequence[str], *, decimal: str | None = None, encoding: str | None = None
) -> tuple[NDArray[np.float64], list[str]]:
    """The matrix [symbols, symbols] in a table labelled along both sides, and warnings. One triangle is enough."""
    table = read_table(path, _find_labels, "a symbol above each column and before each row", encoding)
    table.require_distinct(table.header)
    table.drop_total(lambda row: row.cells[0] in table.header)
    across = Names(table.header)
    label = _label_column(table.header, table.rows[0]) or 0
    labels = [row.cells[label] for row in table.rows]
    if len(set(labels)) < len(labels):
        repeated = next(row for index, row in enumerate(table.rows) if labels.index(labels[index]) < index)
        raise InputError(f"{table.where(repeated)}: {repeated.cells[label]!r} labels an earlier row too. Keep one")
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
    found = (index for index, (above, row) in enumerate(pairwise(rows)) if _label_column(above.cells, row) is not None)
    return next(found, None)


def _label_column(header: Sequence[str], row: Row) -> int | None:
    """The place of the cell in `row` that repeats the name of another column."""
    names = Names(header)
    labels = ((at, cell) for at, cell in enumerate(row.cells) if not _ENTRY.fullmatch(cell))
    return next((at for at, cell in labels if names.find(cell) not in (None, at)), None)

"""Reads the terms in one column of a positions table, for many rows at once."""

import datetime
import inspect
import re
from collections.abc import Sequence
from typing import Any, get_args

from torchrisk.errors import InputError
from torchrisk.market.dates import Dates, looks_like_date
from torchrisk.market.statements.holdings import WORDS, Holdings
from torchrisk.market.table import Ambiguous, Row
from torchrisk.times import year_fraction, years

_TIMES = ("expiry", "watch_from", "watch_until")
_MOST_YEARS = 100


class TermReader:
    """`dated` gathers the cells that were dates."""

    def __init__(self, held: Holdings, asof: datetime.date, dayfirst: bool | None) -> None:
        self._held, self._asof = held, asof
        self._dates = Dates(held.table, (at for name, at in held.columns.items() if name in _TIMES), dayfirst)
        self._seen: dict[tuple[str, str], dict[str, Any]] = {}
        self.dated: set[str] = set()

    def column(
        self, name: str, parameter: inspect.Parameter | None, rows: Sequence[Row], faults: dict[int, str]
    ) -> list[Any]:
        """The term of each row, or None for one that is then among the `faults`, by its number."""
        at = self._held.columns[name]
        cells = [row.cells[at] for row in rows]
        if name in WORDS or is_typed(parameter, str):
            return cells
        is_plain = name not in _TIMES and not is_typed(parameter, bool) and not is_typed(parameter, int)
        if is_plain and (numbers := self._held.numbers.each(cells, at)) is not None:
            return numbers
        seen = self._seen.setdefault((name, str(parameter)), {})
        if not is_plain and set(map(type, cells)) == {str} and seen.keys() >= set(cells):
            return list(map(seen.__getitem__, cells))
        values = []
        for row, cell in zip(rows, cells, strict=True):
            # A workbook's number equals the same text, which may have another decimal mark.
            if (value := seen.get(cell)) is None or type(cell) is not str:
                try:
                    value = self._term(name, parameter, row, at)
                    seen |= {cell: value} if type(cell) is str else {}
                except Ambiguous:
                    raise
                except InputError as error:
                    value = None
                    faults.setdefault(row.number, str(error))
            values.append(value)
        return values

    def until(self, date: datetime.date) -> float:
        if date < self._asof:
            raise InputError(
                f"{date} is in the past, as of {self._asof}. Set asof to the book's date, "
                "or replace the row with what it paid or delivered"
            )
        return year_fraction(self._asof, date)

    def _term(self, name: str, parameter: inspect.Parameter | None, row: Row, column: int) -> Any:
        cell = row.cells[column]
        if name in _TIMES:
            return self._time(name, row, column)
        if is_typed(parameter, bool) and cell.lower() in ("true", "false"):
            return cell.lower() == "true"
        value = self._held.numbers.read(row, column)
        return int(value) if is_typed(parameter, int) and value.is_integer() else value

    def _time(self, name: str, row: Row, column: int) -> float:
        """Years from a date, a number of years or trading days such as 10d."""
        cell, where = row.cells[column], self._held.table.where(row, column)
        if re.fullmatch(r"\d{1,5}\s*[dD]", cell):
            return years(name, cell)
        if looks_like_date(cell):
            date = self._dates.read(row, column)
            self.dated.add(cell)
            try:
                return self.until(max(date, self._asof) if name == "watch_from" else date)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
        try:
            time = self._held.numbers.read(row, column)
        except Ambiguous:
            raise
        except InputError:
            raise InputError(f"{where}: {cell!r} is not a date or a number of years. Write it as 2024-12-31") from None
        if time > _MOST_YEARS:
            raise InputError(
                f"{where}: {cell!r} would be {time:g} years. Give a date, or for calendar days name the column 'days'"
            )
        return time


def is_typed(parameter: inspect.Parameter | None, kind: type) -> bool:
    return parameter is not None and (
        parameter.annotation in (kind, kind.__name__) or kind in get_args(parameter.annotation)
    )

"""Reads the terms in one column of a positions table, for many rows at once."""

import datetime
import inspect
import re
from collections.abc import Sequence
from typing import Any, get_args

from torchrisk.errors import InputError
from torchrisk.tables.dates import Dates, looks_like_date, tenor_years
from torchrisk.tables.position_columns import NO, YES
from torchrisk.tables.statements.holdings import WORDS, Holdings
from torchrisk.tables.table import Ambiguous, Row
from torchrisk.times import INSTANT, year_fraction, years

_TIMES = ("expiry", "watch_from", "watch_until", "start", "dates")
_LIST = re.compile(r"\s*[|;]\s*")
_MOST_YEARS = 100


class TermReader:
    """`dated` gathers the cells that were dates."""

    def __init__(self, held: Holdings, asof: datetime.date, dayfirst: bool | None) -> None:
        self._held, self._asof = held, asof
        self._dates = Dates(held.table, (at for name, at in held.columns.items() if name in (*_TIMES, "end")), dayfirst)
        self._seen: dict[tuple[str, str, bool], dict[str, Any]] = {}
        self.dated: set[str] = set()

    def column(
        self,
        name: str,
        parameter: inspect.Parameter | None,
        rows: Sequence[Row],
        faults: dict[int, str],
        *,
        has_past: bool = False,
    ) -> list[Any]:
        """The term of each row, or None for one that is then among the `faults`, by its number.

        Rows that say when they began, and so `has_past`, may have times before today.
        """
        at = self._held.columns[name]
        cells = [row.cells[at] for row in rows]
        if name in WORDS or is_typed(parameter, str):
            return cells
        is_plain = not _is_time(name, parameter) and not is_typed(parameter, bool) and not is_typed(parameter, int)
        if is_plain and (numbers := self._held.numbers.each(cells, at)) is not None:
            return numbers
        seen = self._seen.setdefault((name, str(parameter), has_past), {})
        if not is_plain and set(map(type, cells)) == {str} and seen.keys() >= set(cells):
            return list(map(seen.__getitem__, cells))
        values = []
        for row, cell in zip(rows, cells, strict=True):
            # A workbook's number equals the same text, which may have another decimal mark.
            if (value := seen.get(cell)) is None or type(cell) is not str:
                try:
                    value = self._term(name, parameter, row, at, has_past)
                    seen |= {cell: value} if type(cell) is str else {}
                except Ambiguous:
                    raise
                except InputError as error:
                    value = None
                    faults.setdefault(row.number, str(error))
            values.append(value)
        return values

    def is_past(self, row: Row, name: str) -> bool:
        cell = self._held.cell(row, name)
        return cell in self.dated and self._dates.read(row, self._held.columns[name]) < self._asof

    def until(self, date: datetime.date) -> float:
        if date < self._asof:
            raise InputError(
                f"{date} is in the past, as of {self._asof}. Set asof to the book's date, "
                "or replace the row with what it paid or delivered"
            )
        return year_fraction(self._asof, date)

    def _term(self, name: str, parameter: inspect.Parameter | None, row: Row, column: int, has_past: bool) -> Any:
        cell = row.cells[column]
        if name == "dates" and (parts := _LIST.split(cell)) != [cell]:
            rows = (Row(row.number, [*row.cells[:column], part]) for part in parts if part)
            times = tuple(self._time(name, own, column, has_past) for own in rows)
            self.dated |= set() if self.dated.isdisjoint(parts) else {cell}
            return times
        if is_typed(parameter, datetime.date):
            return self._date_or_years(name, row, column)
        if _is_time(name, parameter):
            time = self._time(name, row, column, has_past)
            return (time,) if name == "dates" else time
        if is_typed(parameter, bool) and cell.lower() in (*YES, *NO):
            return cell.lower() in YES
        if is_typed(parameter, bool) and not is_typed(parameter, float) and cell.isalpha():
            raise InputError(f"{self._held.table.where(row, column)}: {cell!r} is not true or false")
        value = self._held.numbers.read(row, column)
        return int(value) if is_typed(parameter, int) and value.is_integer() else value

    def _date_or_years(self, name: str, row: Row, column: int) -> float | datetime.date:
        """A date stays one, for its calendar."""
        if looks_like_date(cell := row.cells[column]):
            self.dated.add(cell)
            return self._dates.read(row, column)
        return tenor_years(cell) or self._time(name, row, column, True)

    def _time(self, name: str, row: Row, column: int, has_past: bool) -> float:
        """Years from a date, a number of years or trading days such as 10d."""
        cell, where = row.cells[column], self._held.table.where(row, column)
        if re.fullmatch(r"\d{1,5}\s*[dD]", cell):
            return years(name, cell)
        if looks_like_date(cell):
            date = self._dates.read(row, column)
            self.dated.add(cell)
            if has_past and (name != "watch_from" or self._held.cell(row, "start")):
                # A window that opens today must differ from one with no date, which opens at the start.
                return year_fraction(self._asof, date) or -INSTANT / 2 * (name == "watch_from")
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


def _is_time(name: str, parameter: inspect.Parameter | None) -> bool:
    """A user's own term of the name start may be anything."""
    if is_typed(parameter, datetime.date):
        return True
    return name in _TIMES and (name != "start" or (parameter is not None and parameter.default is None))


def is_typed(parameter: inspect.Parameter | None, kind: type) -> bool:
    return parameter is not None and (
        parameter.annotation in (kind, kind.__name__) or kind in get_args(parameter.annotation)
    )

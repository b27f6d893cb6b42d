"""Dates as tables spell them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

from dateutil import parser

from torchrisk.errors import InputError, flag
from torchrisk.market.table import Row, Table

_TIME = r"(?:[T ]\s*\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)" + _TIME)
_COMPACT = re.compile(r"((?:19|20|21)\d\d)()(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)" + _TIME)
_NAMED = re.compile(r"[\d\s,./-]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\d\s,./:-]*\d", re.IGNORECASE)
_SERIAL = re.compile(r"[2-7]\d{4}([.,]0+)?")
_SERIAL_EPOCH = datetime.date(1899, 12, 30)


def looks_like_date(cell: str) -> bool:
    text = unicodedata.normalize("NFKC", cell)
    return any(pattern.fullmatch(text) for pattern in (_YEAR_FIRST, _COMPACT, _YEAR_LAST, _NAMED, _SERIAL))


class Dates:
    """Reads the `columns` of a table, which share one order of day and month: `dayfirst`, or the one they show."""

    def __init__(self, table: Table, columns: Iterable[int], dayfirst: bool | None) -> None:
        self._table = table
        cells = (row.cells[column] for column in columns for row in table.rows)
        self._dayfirst = _shown_order(cells) if dayfirst is None else flag("dayfirst", dayfirst)

    def read(self, row: Row, column: int) -> datetime.date:
        """The date in a cell. A time of day and its zone are ignored."""
        cell = row.cells[column]
        try:
            return self._parse(unicodedata.normalize("NFKC", cell))
        except InputError as error:
            raise InputError(f"{self._table.where(row, column)}: {error}") from None
        except (ValueError, OverflowError):
            raise InputError(
                f"{self._table.where(row, column)}: {cell!r} is not a date. Write it as 2024-12-31"
            ) from None

    def _parse(self, text: str) -> datetime.date:
        if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
            return datetime.date(int(match[1]), int(match[3]), int(match[4]))
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year = int(match[1]), int(match[3]), int(match[4])
            if self._dayfirst is None and first != second:
                raise InputError(f"{text!r} could have the day or the month first. Set dayfirst=true or dayfirst=false")
            year += 0 if len(match[4]) == 4 else 2000 if year < 70 else 1900
            return datetime.date(year, second, first) if self._dayfirst else datetime.date(year, first, second)
        if _SERIAL.fullmatch(text):
            return _SERIAL_EPOCH + datetime.timedelta(int(text[:5]))
        if _NAMED.fullmatch(text):
            # dateutil fills what is missing from a default, so a whole date is one that two defaults agree on.
            readings = {parser.parse(text, default=datetime.datetime(2000 + 4 * n, n, n)).date() for n in (1, 3)}
            if len(readings) == 1:
                return readings.pop()
        raise ValueError(text)


def _shown_order(cells: Iterable[str]) -> bool | None:
    """Whether the day comes first, from the first date that can be read in only one way."""
    dotted = None
    for cell in cells:
        if match := _YEAR_LAST.fullmatch(cell):
            if max(int(match[1]), int(match[3])) > 12:
                return int(match[1]) > 12
            dotted = dotted or match[2] == "." or None
    return dotted

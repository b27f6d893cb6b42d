"""Dates as tables spell them."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Iterable

from torchrisk.errors import InputError, flag
from torchrisk.tables.table import Ambiguous, Row, Table

_TIME = r"(?:(?:T|,? )\s*\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年년] ?)(\d\d?)(?:[-/.月월] ?)(\d\d?)[.日일]?" + _TIME)
_COMPACT = re.compile(r"((?:19|20|21)\d\d)(\d\d)(\d\d)(?:\.0)?" + _TIME)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)" + _TIME)
_GAP, _DAY, _MONTH = r"(?:[\s,./'-]|de )*", r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?", r"(?P<month>[^\W\d_]{3,10})"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_NAMED = [
    re.compile(_WEEKDAY + order + _TIME, re.IGNORECASE)
    for order in (
        rf"{_DAY}{_GAP}{_MONTH}{_GAP}(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH}{_GAP}{_DAY}[\s,./'-]+(?P<year>\d{{4}}|\d\d)",
        rf"(?P<year>\d{{4}}){_GAP}{_MONTH}{_GAP}{_DAY}",
    )
]
# In English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_TENOR = re.compile(r"(\d{1,5}(?:\.\d+)?)[ _-]?(d|w|m|y)[a-z]*", re.IGNORECASE)
_UNITS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")
_SERIAL_EPOCH = datetime.date(1899, 12, 30)
_UNIX = re.compile(r"([3-9]\d{8}|[12]\d{9})(000){0,3}")


@functools.lru_cache(4096)
def looks_like_date(cell: str) -> bool:
    text = unicodedata.normalize("NFKC", cell)
    return any(pattern.fullmatch(text) for pattern in (_YEAR_FIRST, _COMPACT, _YEAR_LAST, _SERIAL, _UNIX, *_NAMED))


def tenor_years(text: str) -> float | None:
    """
    >>> tenor_years("3 Mo"), tenor_years("10Y"), tenor_years("10")
    (0.25, 10.0, None)
    """
    match = _TENOR.fullmatch("1d" if text.upper() in ("ON", "O/N") else text)
    return float(match[1]) * _UNITS[match[2].lower()] if match else None


def parse_date(text: str, dayfirst: bool | None) -> datetime.date:
    """The date in `text`, or a ValueError. A time of day and its zone are ignored.

    >>> parse_date("15. März 2024", None), parse_date("Fri, Mar 15th '24", None)
    (datetime.date(2024, 3, 15), datetime.date(2024, 3, 15))
    """
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return datetime.date(int(match[1]), int(match[2]), int(match[3]))
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), _year(match[4])
        if dayfirst is None and first != second and max(first, second) <= 12:
            raise Ambiguous(f"{text!r} could have the day or the month first. Set dayfirst=true or dayfirst=false")
        return datetime.date(year, second, first) if dayfirst else datetime.date(year, first, second)
    if _SERIAL.fullmatch(text):
        return _SERIAL_EPOCH + datetime.timedelta(int(text[:5]))
    if match := _UNIX.fullmatch(text):
        return datetime.datetime.fromtimestamp(int(match[1]), datetime.UTC).date()
    for match in filter(None, (pattern.fullmatch(text) for pattern in _NAMED)):
        months = [number for number, names in enumerate(_MONTHS, 1) if f" {match['month'].lower()}" in f" {names}"]
        if len(months) == 1:
            return datetime.date(_year(match["year"]), months[0], int(match["day"]))
    raise ValueError(text)


class Dates:
    """Reads the `columns` of a table, which share one order of day and month: `dayfirst`, or the one they show."""

    def __init__(self, table: Table, columns: Iterable[int], dayfirst: bool | None) -> None:
        self._table = table
        self._columns, self._given = list(columns), None if dayfirst is None else flag("dayfirst", dayfirst)
        self._seen: dict[str, datetime.date] = {}

    @functools.cached_property
    def _dayfirst(self) -> bool | None:
        lists = (row.cells[column] for column in self._columns for row in self._table.rows)
        cells = (cell.strip() for text in lists for cell in text.replace(";", "|").split("|"))
        return _shown_order(cells) if self._given is None else self._given

    def read(self, row: Row, column: int) -> datetime.date:
        """The date in a cell. A time of day and its zone are ignored."""
        cell = row.cells[column]
        try:
            if cell not in self._seen:
                text = unicodedata.normalize("NFKC", cell)
                self._seen[cell] = parse_date(text, self._dayfirst if _YEAR_LAST.fullmatch(text) else None)
        except Ambiguous as error:
            raise Ambiguous(f"{self._table.where(row, column)}: {error}") from None
        except (ValueError, OverflowError):
            order = f" with the {'day' if self._dayfirst else 'month'} first" if _YEAR_LAST.fullmatch(cell) else ""
            raise InputError(
                f"{self._table.where(row, column)}: {cell!r} is not a date{order}. Write it as 2024-12-31"
            ) from None
        return self._seen[cell]


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 70 else 1900)


def _shown_order(cells: Iterable[str]) -> bool | None:
    """Whether the day comes first, from the first date that can be read in only one way."""
    dotted = None
    for cell in cells:
        if match := _YEAR_LAST.fullmatch(cell if cell.isascii() else unicodedata.normalize("NFKC", cell)):
            if max(int(match[1]), int(match[3])) > 12:
                return int(match[1]) > 12
            dotted = dotted or match[2] == "." or None
    return dotted

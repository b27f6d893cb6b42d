"""The table of zero rates."""

import datetime
import re

from torchrisk.errors import InputError
from torchrisk.models import ZeroCurve
from torchrisk.tables.dates import Dates, looks_like_date
from torchrisk.tables.numbers import Numbers
from torchrisk.tables.table import Source, named_header, read_table
from torchrisk.times import CALENDAR_DAYS, as_date, year_fraction

_ALIASES = {"maturity": ("tenor", "term", "time", "years", "date", "expiry"), "rate": ("zero_rate", "zero", "yield")}
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(d|w|m|y)[a-z]*", re.IGNORECASE)
_UNITS = {"d": 1 / CALENDAR_DAYS, "w": 7 / CALENDAR_DAYS, "m": 1 / 12, "y": 1.0}
_HIGHEST_FRACTION, _MOST_YEARS = 0.5, 100


def read_curve(
    source: Source,
    *,
    asof: datetime.date | str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> ZeroCurve:
    """Read a table with the columns maturity and rate, which are continuously compounded zero rates.

    A maturity is years, a tenor such as 1W, 3M or 2Y, or a date, which counts from `asof`, by default today.
    """
    header = named_header(*_ALIASES, aliases=_ALIASES, least=2)
    table = read_table(source, header, "the columns maturity and rate", encoding)
    places = table.columns(_ALIASES, (), _ALIASES)
    when, level = places["maturity"], places["rate"]
    numbers, dates = Numbers(table, places.values(), decimal), Dates(table, [when], dayfirst)
    today = datetime.date.today() if asof is None else as_date("asof", asof)
    rates: dict[float, float] = {}
    for row in table.rows:
        cell = row.cells[when]
        if match := _TENOR.fullmatch("1d" if cell.upper() in ("ON", "O/N") else cell):
            time = float(match[1]) * _UNITS[match[2].lower()]
        else:
            time = year_fraction(today, dates.read(row, when)) if looks_like_date(cell) else numbers.read(row, when)
        if not 0 < time <= _MOST_YEARS or time in rates:
            fault = "is in an earlier row too" if time in rates else f"is {time:g} years from {today}"
            raise InputError(f"{table.where(row, when)}: {cell!r} {fault}. Correct or remove it")
        rates[time] = numbers.read(row, level)
        if abs(rates[time]) > _HIGHEST_FRACTION and "%" not in row.cells[level] + table.header[level]:
            raise InputError(
                f"{table.where(row, level)}: {row.cells[level]!r} would be {rates[time]:.0%}. "
                "Write 4% as 0.04 or 4%, or name the column 'rate (%)'"
            )
    return ZeroCurve(rates)

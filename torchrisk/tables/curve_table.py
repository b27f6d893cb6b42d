"""A curve from a table of zero rates, or of quotes."""

import datetime
from collections.abc import Sequence

import numpy as np

from torchrisk.errors import InputError
from torchrisk.market.bootstrap import QuotedCurve
from torchrisk.models import ZeroCurve
from torchrisk.tables.dates import Dates, looks_like_date, tenor_years
from torchrisk.tables.numbers import Numbers
from torchrisk.tables.rate_tables import QUOTED, Yields, find_keys, find_tenors, fractions, keyed_curve
from torchrisk.tables.table import Row, Source, column_key, named_header, read_table
from torchrisk.times import as_date, year_fraction

_ALIASES = {
    "maturity": ("tenor", "term", "time", "years", "date", "expiry"),
    "rate": ("zero_rate", "zero", "yield", *QUOTED),
}
_HIGHEST_FRACTION, _MOST_YEARS = 0.5, 100


def read_curve(
    source: Source,
    *,
    asof: datetime.date | str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    currency: str | None = None,
) -> ZeroCurve:
    """Read a table with the columns maturity and rate, which are continuously compounded zero rates.

    A maturity is years, a tenor such as 1W, 3M or 2Y, or a date, which counts from `asof`, by default today.
    A column par_yield or swap_rate in place of rate, the US Treasury's table of par yields, and overnight swap rates
    under ORE's keys each give a `QuotedCurve`. Swaps follow the conventions of their `currency`, by default USD.
    """

    def header(rows: Sequence[Row]) -> int | None:
        found = (find(rows) for find in (named_header(*_ALIASES, aliases=_ALIASES, least=2), find_tenors, find_keys))
        return next((at for at in found if at is not None), None)

    table = read_table(source, header, "the columns maturity and rate, or a date and a column for each tenor", encoding)
    if find_keys([Row(0, table.header)]) is not None:
        return keyed_curve(table, asof, currency, decimal)
    if find_tenors([Row(0, table.header)]) is not None:
        return Yields(table, currency or "USD", decimal, dayfirst).curve(asof)
    places = table.columns(_ALIASES, (), _ALIASES)
    when, level = places["maturity"], places["rate"]
    numbers, dates = Numbers(table, places.values(), decimal), Dates(table, [when], dayfirst)
    today = datetime.date.today() if asof is None else as_date("asof", asof)
    rates, kind = dict[float, float](), QUOTED.get(column_key(table.header[level]))
    for row in table.rows:
        cell = row.cells[when]
        if (time := tenor_years(cell)) is None:
            time = year_fraction(today, dates.read(row, when)) if looks_like_date(cell) else numbers.read(row, when)
        if not 0 < time <= _MOST_YEARS or time in rates:
            fault = "is in an earlier row too" if time in rates else f"is {time:g} years from {today}"
            raise InputError(f"{table.where(row, when)}: {cell!r} {fault}. Correct or remove it")
        rates[time] = numbers.read(row, level)
        if kind is None and abs(rates[time]) > _HIGHEST_FRACTION and "%" not in row.cells[level] + table.header[level]:
            raise InputError(
                f"{table.where(row, level)}: {row.cells[level]!r} would be {rates[time]:.0%}. "
                "Write 4% as 0.04 or 4%, or name the column 'rate (%)'"
            )
    if kind is None:
        return ZeroCurve(rates)
    quotes = dict(zip(rates, fractions(table, [level], np.array(list(rates.values()))).tolist(), strict=True))
    return QuotedCurve(quotes, kind, currency=currency or "USD", asof=asof, warnings=table.warnings)

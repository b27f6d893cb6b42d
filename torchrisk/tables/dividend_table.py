"""The table of cash dividends."""

import datetime

from torchrisk.errors import InputError
from torchrisk.market.dividends import Dividend, Dividends
from torchrisk.tables.dates import Dates, looks_like_date
from torchrisk.tables.numbers import Numbers
from torchrisk.tables.table import Row, Source, named_header, read_table
from torchrisk.times import as_date, year_fraction

_ALIASES = {
    "symbol": ("ticker", "underlying", "asset", "stock", "security"),
    "ex_date": ("exdate", "ex_dividend_date", "ex_div_date", "exdividenddate", "ex/eff_date", "ex_dividend", "date"),
    "amount": ("dividend", "dividends", "cash_amount", "dividend_amount", "amount_per_share", "dps", "cash"),
}
_MOST_YEARS = 100


def read_dividends(
    source: Source,
    *,
    asof: datetime.date | str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Dividends:
    """Read a table with the columns symbol, ex_date and amount, which is for one share. Give it to `with_dividends`.

    An ex-date is a date, which counts from `asof`, by default today, or years.
    """
    header = named_header(*_ALIASES, aliases=_ALIASES, least=2)
    table = read_table(source, header, "the columns symbol, ex_date and amount", encoding)
    places = table.columns(_ALIASES, (), _ALIASES)
    label, when, size = (places[name] for name in _ALIASES)
    table.drop_total(lambda row: bool(row.cells[label] and row.cells[when]))
    numbers, dates = Numbers(table, [size, when], decimal), Dates(table, [when], dayfirst)
    today = datetime.date.today() if asof is None else as_date("asof", asof)

    def dividend(row: Row) -> Dividend:
        if not row.cells[label]:
            raise InputError(f"{table.where(row, label)}: the cell is empty. Name the symbol")
        if "%" in row.cells[size] or size in table.percents:
            raise InputError(f"{table.where(row, size)}: {row.cells[size]!r} is a yield. Give the cash for one share")
        return Dividend(row.cells[label], time(row), numbers.read(row, size), table.where(row))

    def time(row: Row) -> float:
        cell = row.cells[when]
        if looks_like_date(cell) or not cell.replace(".", "", 1).replace(",", "", 1).isdecimal():
            return year_fraction(today, dates.read(row, when))
        if (years := numbers.read(row, when)) > _MOST_YEARS:
            raise InputError(f"{table.where(row, when)}: {cell!r} would be {years:g} years. Write it as 2024-12-31")
        return years

    has_dates = any(looks_like_date(row.cells[when]) for row in table.rows)
    return Dividends(list(map(dividend, table.rows)), today if has_dates else None, table.warnings)

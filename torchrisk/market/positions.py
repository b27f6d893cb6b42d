"""The positions table."""

import datetime
import inspect
import re
from typing import Any

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Portfolio, Position
from torchrisk.market.dates import Dates, looks_like_date
from torchrisk.market.numbers import MISSING, Numbers
from torchrisk.market.table import File, Row, Table, named_header, read_table
from torchrisk.market.terms import POSITION_TERMS, Types, all_types, contract_terms, make_position, type_named
from torchrisk.times import as_date, year_fraction, years

_REQUIRED = ("symbol", "type", "quantity")
_TEXTS = ("id", "symbol", "type")
_TIMES = ("expiry", "watch_from", "watch_until")
_MOST_YEARS = 100
_FAULTS_SHOWN = 10


def read_positions(
    path: File,
    *,
    asof: datetime.date | str | None = None,
    instruments: Types | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Portfolio:
    """Read a table with the columns symbol, type and quantity, and the terms that its types need.

    Dates count from `asof`, by default today. `instruments` maps further type names to your own classes,
    whose arguments are then read from columns of the same names. Any faulty row refuses the whole table.
    """
    table = read_table(path, named_header(*_REQUIRED), "the columns symbol, type and quantity", encoding)
    today = datetime.date.today() if asof is None else as_date("asof", asof)
    reader = _RowReader(table, all_types(instruments), today, decimal, dayfirst)
    positions, faults = [], []
    for row in table.rows:
        try:
            positions.append(reader.position(row))
        except InputError as error:
            faults.append(str(error))
    if faults:
        rest = [f"and {len(faults) - _FAULTS_SHOWN} more"] * (len(faults) > _FAULTS_SHOWN)
        heading = [f"{len(faults)} rows cannot be priced:"] * (len(faults) > 1)
        raise InputError("\n  ".join([*heading, *faults[:_FAULTS_SHOWN], *rest]))
    unused = [
        f"{table.source}: {name} does not apply to the type in row {listing(rows)}, and was not used."
        for name, rows in reader.unused.items()
    ]
    return Portfolio(positions, asof=today if reader.has_dates else None, warnings=[*table.warnings, *unused])


class _RowReader:
    def __init__(
        self, table: Table, types: Types, asof: datetime.date, decimal: str | None, dayfirst: bool | None
    ) -> None:
        self._table, self._types, self._asof = table, types, asof
        terms = [term for kind in types.values() for term in contract_terms(kind).values()]
        self._columns = table.columns(_REQUIRED, (*POSITION_TERMS, *(term.name for term in terms)))
        table.drop_total(lambda row: bool(row.cells[self._columns["type"]] and row.cells[self._columns["symbol"]]))
        texts = {*_TEXTS, *(term.name for term in terms if _is(term, str))}
        self._numbers = Numbers(table, (at for name, at in self._columns.items() if name not in texts), decimal)
        self._dates = Dates(table, (at for name, at in self._columns.items() if name in _TIMES), dayfirst)
        self.has_dates = False
        self.unused: dict[str, list[str]] = {}

    def position(self, row: Row) -> Position:
        try:
            own = contract_terms(type_named(row.cells[self._columns["type"]], self._types))
        except InputError as error:
            raise InputError(f"{self._table.where(row, self._columns['type'])}: {error}") from None
        terms = {}
        for name, column in self._columns.items():
            cell = row.cells[column]
            if cell and (name in POSITION_TERMS or name in own):
                terms[name] = self._term(name, own.get(name), row, column)
            elif cell.lower() not in MISSING and cell.strip("0.,"):
                self.unused.setdefault(name, []).append(str(row.number))
        if "symbol" not in terms and not own and terms["type"].lower() == "cash":
            terms["symbol"] = "cash"
        return make_position(terms, self._types, self._table.where(row))

    def _term(self, name: str, parameter: inspect.Parameter | None, row: Row, column: int) -> Any:
        cell = row.cells[column]
        if name in _TEXTS or _is(parameter, str):
            return cell
        if name in _TIMES:
            return self._time(name, row, column)
        if _is(parameter, bool) and cell.lower() in ("true", "false"):
            return cell.lower() == "true"
        value = self._numbers.read(row, column)
        return int(value) if _is(parameter, int) and value.is_integer() else value

    def _time(self, name: str, row: Row, column: int) -> float:
        """Years from a date, a number of years or trading days such as 10d."""
        cell, where = row.cells[column], self._table.where(row, column)
        if re.fullmatch(r"\d+\s*[dD]", cell):
            return years(name, cell)
        if not looks_like_date(cell):
            if (time := self._numbers.read(row, column)) > _MOST_YEARS:
                raise InputError(f"{where}: {cell!r} would be {time:g} years. Give a date, or years such as 0.25")
            return time
        date, self.has_dates = self._dates.read(row, column), True
        if date < self._asof and name != "watch_from":
            raise InputError(f"{where}: {date} is in the past, as of {self._asof}. Remove the row, or set asof")
        return max(year_fraction(self._asof, date), 0.0)


def _is(parameter: inspect.Parameter | None, kind: type) -> bool:
    return parameter is not None and parameter.annotation in (kind, kind.__name__)

"""The positions table."""

import datetime
import functools
from collections.abc import Callable, Iterable, Mapping

from torchrisk.errors import InputError, flag, listing, one_of, suggest
from torchrisk.instruments import Portfolio, Position
from torchrisk.instruments.european import SETTLEMENTS
from torchrisk.market.cells import uncollected
from torchrisk.market.limits import require_within
from torchrisk.market.listings import Listings
from torchrisk.market.position_columns import position_columns, with_own
from torchrisk.market.position_rows import Conventions, RowReader
from torchrisk.market.table import Ambiguous, Row, Source, Table, named_header, read_table
from torchrisk.market.terms import POSITION_TERMS, Types, all_types, contract_terms
from torchrisk.names import Symbols
from torchrisk.times import as_date

# Past this many, rows are named by their numbers alone.
_FAULTS_EXPLAINED = 200


def read_positions(
    source: Source,
    *,
    asof: datetime.date | str | None = None,
    symbols: Iterable[str] | None = None,
    skip_unpriced: bool = False,
    listed_style: str = "american",
    settlement: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    instruments: Types | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Portfolio:
    """Read a file or frame with the columns symbol, type and quantity, and the terms that its types need.

    Dates count from `asof`, by default today. `symbols` are those that the market has, if that is known.
    Rows that cannot be priced are all listed in one error, or with `skip_unpriced` left out and named in the
    book's warnings. `listed_style` is the exercise of equity options that are given by their symbols, and
    `settlement`, "physical" or "cash", that of all calls and puts but those on an index, where a row does not say.
    `columns` maps a column's name to the table's own title for it. `instruments` maps further
    type names to your own classes, whose arguments are then read from columns of the same names.
    """
    if not isinstance(columns := columns or {}, Mapping):
        raise InputError(f"columns must be a mapping such as {{quantity: Nominal}}, not {columns!r}")
    skips, types = flag("skip_unpriced", skip_unpriced), all_types(instruments)
    style = one_of("listed_style", listed_style, ("european", "american"))
    settlement = None if settlement is None else one_of("settlement", settlement, SETTLEMENTS)
    symbols = None if symbols is None else list(symbols)
    conventions = Conventions(style, settlement, Listings(symbols))
    header = named_header("symbol", "type", "quantity", aliases=with_own(columns), least=2)
    table = read_table(source, header, "the columns symbol, type and quantity", encoding)
    require_within(table.source, positions=len(table.rows))
    terms = [*POSITION_TERMS, *(name for kind in types.values() for name in contract_terms(kind))]
    today = datetime.date.today() if asof is None else as_date("asof", asof)
    reader = RowReader(table, position_columns(table, terms, columns), types, today, decimal, dayfirst, conventions)
    table.drop_total(lambda row: _is_position(reader, row), anywhere=True)
    positions, faults = _read_rows(table, reader, _market_check(symbols))
    if faults and not (skips and positions):
        heading = [f"{len(faults)} rows cannot be priced:"] * (len(faults) > 1)
        remedy = ["(skip_unpriced=true goes on without such rows.)"] * bool(positions)
        raise InputError(("\n  " if heading else " ").join([*heading, *_explained(faults), *remedy]))
    notes = [
        f"{table.source}: {text.replace('{}', ('rows ' if rows[1:] else 'row ') + listing(rows), 1)}."
        for text, rows in reader.notes.items()
    ]
    if len(currencies := {reader.cell(row, "currency").upper() for row in table.rows} - {""}) > 1:
        notes.append(f"{table.source} is in {listing(sorted(currencies))}. Amounts are added up with no conversion.")
    skipped = [f"Skipped, and so in no figure: {fault}" for fault in _explained(faults)]
    return Portfolio(positions, asof=today if reader.has_dates else None, warnings=[*skipped, *table.warnings, *notes])


def _is_position(reader: RowReader, row: Row) -> bool:
    """Whether a row that says "total" is a position all the same, such as one in TOTAL or in a total market fund."""
    symbol = reader.cell(row, "symbol")
    if not symbol or (" " in symbol and "total" in symbol.lower().replace(":", "").split()):
        return bool(reader.cell(row, "type") and reader.cell(row, "quantity"))
    is_label = symbol.lower().rstrip(":") in ("total", "totals", "subtotal", "sum", "summe", "gesamt")
    return not is_label or bool(reader.cell(row, "type") and reader.cell(row, "quantity"))


@uncollected()
def _read_rows(
    table: Table, reader: RowReader, lacks: Callable[[str], str | None]
) -> tuple[list[Position], dict[int, str]]:
    """The positions, and the fault of each row that has one."""
    positions, faults, empty = [], {}, []
    for row in table.rows:
        try:
            position = reader.position(row)
            if fault := next(filter(None, map(lacks, position.instrument.symbols)), None):
                raise InputError(f"{table.where(row)}, column symbol: {fault}")
            positions.append(position)
        except Ambiguous:
            raise
        except InputError as error:
            name = reader.cell(row, "id") or reader.cell(row, "symbol")
            faults[row.number] = str(error) + (f" [{name}]" if name and repr(name) not in str(error) else "")
            empty += [row] * reader.holds_nothing(row)
    if positions or len(empty) < len(faults):
        table.drop(empty, "found to hold nothing")
        for row in empty:
            del faults[row.number]
    return positions, faults


def _market_check(symbols: Iterable[str] | None) -> Callable[[str], str | None]:
    """From a symbol to what is wrong with it, if the market lacks it."""
    known = list(symbols or ())
    names, hints = Symbols(known), iter(range(_FAULTS_EXPLAINED))

    @functools.cache
    def lacks(symbol: str) -> str | None:
        if symbols is None or names.find(symbol) is not None:
            return None
        hint = "" if next(hints, None) is None else suggest(symbol, known)
        return f"{symbol!r} has no prices. " + hint.replace("Choose from", "There are prices of")

    return lacks


def _explained(faults: Mapping[int, str]) -> list[str]:
    rest = list(faults)[_FAULTS_EXPLAINED:]
    return [*list(faults.values())[:_FAULTS_EXPLAINED], *[f"rows {', '.join(map(str, rest))} too"] * bool(rest)]

"""The positions table."""

import datetime
import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from torchrisk.errors import InputError, flag, listing, one_of, suggest
from torchrisk.instruments import Portfolio, Position
from torchrisk.instruments.european import SETTLEMENTS
from torchrisk.market.currencies import is_derivable
from torchrisk.names import Names, Symbols
from torchrisk.tables.cells import uncollected
from torchrisk.tables.currencies import currency_warning
from torchrisk.tables.listings import Listings
from torchrisk.tables.position_cells import is_typed
from torchrisk.tables.position_columns import position_columns, with_own
from torchrisk.tables.position_forms import Conventions
from torchrisk.tables.position_rows import RowReader
from torchrisk.tables.statements.directions import read_barrier_types, read_legs
from torchrisk.tables.statements.futures import read_futures
from torchrisk.tables.statements.groups import complete_groups
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.statements.lots import drop_lots
from torchrisk.tables.statements.other_rows import Others, drop_other_rows
from torchrisk.tables.statements.rates import read_rates
from torchrisk.tables.statements.sections import read_holdings
from torchrisk.tables.statements.totals import drop_unlabelled_total, unmet_totals
from torchrisk.tables.statements.units import currencies, settle_units
from torchrisk.tables.table import Source, Table
from torchrisk.tables.terms import POSITION_TERMS, Types, all_types, contract_terms
from torchrisk.times import as_date

SKIPPED = "Skipped, and so in no figure: "
# Past this many, rows are named by their numbers alone.
_FAULTS_EXPLAINED = 200


@uncollected()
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
    group_by: str | Iterable[str] = (),
) -> Portfolio:
    """Read a file or frame with the columns symbol, type and quantity, and the terms that its types need.

    Dates count from `asof`, by default today. `symbols` are those that the market has, if that is known.
    Rows that cannot be priced are all listed in one error, or with `skip_unpriced` left out and named in the
    book's warnings. `listed_style` is the exercise of equity options that are given by their symbols, and
    `settlement`, "physical" or "cash", that of all calls and puts but those on an index, where a row does not say.
    `columns` maps a column's name to the table's own title for it. `instruments` maps further
    type names to your own classes, whose arguments are then read from columns of the same names. The columns that are
    titled `group_by` give the positions' `labels`, by which a report sums their contributions.
    """
    if not isinstance(columns := columns or {}, Mapping):
        raise InputError(f"columns must be a mapping such as {{quantity: Nominal}}, not {columns!r}")
    skips, types = flag("skip_unpriced", skip_unpriced), all_types(instruments)
    style = one_of("listed_style", listed_style, ("european", "american"))
    settlement = None if settlement is None else one_of("settlement", settlement, SETTLEMENTS)
    symbols = None if symbols is None else list(symbols)
    conventions = Conventions(style, settlement, Listings(symbols))
    today = datetime.date.today() if asof is None else as_date("asof", asof)
    parameters = [item for kind in types.values() for item in contract_terms(kind).items()]
    terms = [*POSITION_TERMS, *(name for name, _ in parameters)]
    texts = [name for name, parameter in parameters if is_typed(parameter, str)]

    tables, warnings = read_holdings(source, with_own(columns), encoding)
    titles = [group_by] if isinstance(group_by, str) else list(map(str, group_by))
    groups = _group_columns(tables, titles)
    places = (position_columns(table, terms, columns, own.values()) for table, own in zip(tables, groups, strict=True))
    holdings = [Holdings(table, own, texts, decimal) for table, own in zip(tables, places, strict=True)]
    doubts = _unmet_totals(
        holdings, [_keep_positions(held, today, dayfirst, Symbols(symbols or ())) for held in holdings]
    )
    lacks, readers = _market_check(symbols), []
    for held in holdings:
        read_futures(held, today)
        read_legs(held)
        read_barrier_types(held)
        read_rates(held, types)
        settle_units(held, today)
        readers.append(RowReader(held, types, today, dayfirst, conventions, lacks))
    found = functools.reduce(operator.or_, (reader.positions for reader in readers))
    for table, own in zip(tables, groups, strict=True) if titles else ():
        for row in (row for row in table.rows if row.number in found):
            found[row.number] = replace(found[row.number], labels={title: row.cells[at] for title, at in own.items()})
    faults = dict(sorted(item for held in holdings for item in _faults(held, bool(found))))
    if faults and not (skips and found):
        heading = [f"{len(faults)} rows cannot be priced:"] * (len(faults) > 1)
        remedy = ["(skip_unpriced=true goes on without such rows, and so without their risk.)"] * bool(found)
        raise InputError(("\n  " if heading else " ").join([*heading, *_explained(faults), *remedy]))
    source_name = tables[0].source
    notes = [
        *(SKIPPED + fault for fault in _explained(faults)),
        *doubts,
        *_held_twice(source_name, [reader.positions for reader in readers]),
        *currency_warning(source_name, set().union(*map(currencies, holdings))),
        *warnings,
        *(text for held in holdings for text in held.warnings),
    ]
    has_dates = any(reader.has_dates for reader in readers)
    return Portfolio(map(found.__getitem__, sorted(found)), asof=today if has_dates else None, warnings=notes)


def _group_columns(tables: Sequence[Table], titles: Sequence[str]) -> list[dict[str, int]]:
    """For each table, the places of the `titles` that it has."""
    found = [{own: at for own in titles if (at := Names(table.header).find(own)) is not None} for table in tables]
    for title in (title for title in titles if not any(title in own for own in found) and title != "underlying"):
        raise InputError(f"{tables[0].source} has no column {title!r} to group by. {suggest(title, tables[0].header)}")
    return found


def _keep_positions(held: Holdings, asof: datetime.date, dayfirst: bool | None, symbols: Symbols) -> Others:
    """Leave the table with one row for each position, in the usual units. Gives the rest."""
    others = drop_other_rows(held, asof, dayfirst)
    drop_unlabelled_total(held)
    drop_lots(held, lambda rows: unmet_totals(held, others, rows) == [])
    others.headings.extend(complete_groups(held, lambda symbol: symbols.find(symbol) is not None))
    return others


def _unmet_totals(holdings: Sequence[Holdings], others: Sequence[Others]) -> list[str]:
    values = [
        sum(filter(None, held.figures("market_value", held.table.rows))) if len(holdings) > 1 else 0
        for held in holdings
    ]
    return [
        text
        for held, own, value in zip(holdings, others, values, strict=True)
        for text in unmet_totals(held, own, elsewhere=sum(values) - value) or ()
    ]


def _faults(held: Holdings, has_positions: bool) -> list[tuple[int, str]]:
    """Each faulty row's number and fault. One that holds nothing is left out, if anything else is there."""
    rows = [row for row in held.table.rows if row.number in held.faults] if held.faults else []
    empty = [row for row in rows if held.figure(row, "quantity" if held.cell(row, "quantity") else "market_value") == 0]
    if has_positions or len(empty) < len(rows):
        held.table.drop(empty, "found to hold nothing")
        left_out = {row.number for row in empty}
        rows = [row for row in rows if row.number not in left_out]
    names = (held.cell(row, "id") or held.cell(row, "symbol") for row in rows)
    return [
        (row.number, (fault := held.faults[row.number]) + f" [{name}]" * bool(name and repr(name) not in fault))
        for row, name in zip(rows, names, strict=True)
    ]


def _held_twice(source: str, tables: Sequence[Mapping[int, Position]]) -> list[str]:
    """A warning of positions that two tables both have, as when one is a summary of the other."""
    seen: set[tuple[str, float]] = set()
    rows = []
    for table in tables if len(tables) > 1 else ():
        own = {number: (repr(item.instrument), item.units) for number, item in table.items()}
        rows += [str(number) for number, item in own.items() if item in seen]
        seen.update(own.values())
    text = f"{source}: an earlier table has the same positions as rows {listing(rows)}, and both were counted."
    return [text] * bool(rows)


def _market_check(symbols: Iterable[str] | None) -> Callable[[str], str | None]:
    """From a symbol to what is wrong with it, if the market lacks it."""
    known = list(symbols or ())
    names, hints = Symbols(known), iter(range(_FAULTS_EXPLAINED))

    @functools.cache
    def lacks(symbol: str) -> str | None:
        if symbols is None or names.find(symbol) is not None or is_derivable(symbol, known):
            return None
        hint = "" if next(hints, None) is None else suggest(symbol[:100], known)
        return f"{symbol!r} has no prices. " + hint.replace("Choose from", "There are prices of")

    return lacks


def _explained(faults: Mapping[int, str]) -> list[str]:
    rest = list(faults)[_FAULTS_EXPLAINED:]
    return [*list(faults.values())[:_FAULTS_EXPLAINED], *[f"rows {', '.join(map(str, rest))} too"] * bool(rest)]

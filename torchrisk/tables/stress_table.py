"""The table of named stresses."""

from collections.abc import Sequence

from torchrisk.errors import InputError
from torchrisk.simulation.stresses import OTHERS, Stress
from torchrisk.tables.numbers import MISSING, Numbers
from torchrisk.tables.table import Row, Source, Table, column_key, key, named_header, read_table

_ALIASES = {
    "name": ("scenario", "stress", "scenario_name"),
    "symbol": ("ticker", "underlying", "asset"),
    "price": ("spot", "shock", "move", "return", "price_shock", "spot_shock", "price_change"),
    "vol": ("volatility", "vol_shock", "vol_shift", "vol_change"),
    "rate": ("rate_shock", "rate_shift", "rate_change"),
}
# Past these, a number without a percent sign is far likelier to be a percentage than a fraction.
_LIKELY = {"price": 3.0, "vol": 2.0, "rate": 0.2}


class Stresses(list[Stress]):
    """A list of stresses, with the `warnings` of reading them."""

    warnings: Sequence[str] = ()


def read_stresses(source: Source, *, decimal: str | None = None, encoding: str | None = None) -> Stresses:
    """Read a table with a column name, and the shocks price, vol and rate.

    A row applies to its `symbol`, or to all the others if it has none. With no column of symbols, any further
    column is a symbol's own price shock.
    """
    table = read_table(source, named_header("name", aliases=_ALIASES), "a column name, and shocks", encoding)
    table.require_distinct(table.header)
    places = table.find(_ALIASES, _ALIASES)
    shocks = {at: (name, "") for name, at in places.items() if name in _LIKELY}
    if "symbol" not in places:
        others = (at for at, title in enumerate(table.header) if title and at not in places.values())
        shocks |= {at: ("price", table.header[at]) for at in others if _has_numbers(table, at)}
    if not shocks:
        raise InputError(f"{table.source} needs a column price, vol or rate, or one for each symbol")
    table.warn_unused([*places.values(), *shocks], list(_ALIASES))
    numbers = Numbers(table, shocks, decimal)
    found: dict[str, dict[str, dict[str, float]]] = {}
    spellings: dict[str, str] = {}
    for row in table.rows:
        if not (name := row.cells[places["name"]]):
            raise InputError(f"{table.where(row, places['name'])}: the cell is empty. Name the stress")
        name = spellings.setdefault(key(name), name)
        own = found.setdefault(name, {kind: {} for kind in _LIKELY})
        for at, (kind, title) in shocks.items():
            if row.cells[at].lower() not in MISSING:
                symbol = title or (row.cells[places["symbol"]] if "symbol" in places else "")
                symbol = OTHERS if kind == "rate" or symbol in ("", "all", "All") else symbol
                size = _size(table, numbers, row, at, kind)
                if own[kind].setdefault(symbol, size) != size:
                    raise InputError(
                        f"{table.where(row, at)}: an earlier row of {name!r} has another {kind}. Rename one"
                    )
    result = Stresses(
        Stress(name, price=own["price"], vol=own["vol"], rate=own["rate"].get(OTHERS, 0.0))
        for name, own in found.items()
    )
    result.warnings = table.warnings
    return result


def _has_numbers(table: Table, column: int) -> bool:
    cells = [row.cells[column] for row in table.rows if row.cells[column].lower() not in MISSING]
    return column_key(table.header[column]) not in ("description", "note", "notes", "comment", "date", "id") and any(
        letter.isdigit() for cell in cells for letter in cell
    )


def _size(table: Table, numbers: Numbers, row: Row, column: int, kind: str) -> float:
    size, cell = numbers.read(row, column), row.cells[column]
    if kind == "price" and size <= -1:
        raise InputError(f"{table.where(row, column)}: {cell!r} leaves no price. Write a fall of 20% as -20% or -0.2")
    if abs(size) > _LIKELY[kind] and "%" not in cell and column not in table.percents:
        raise InputError(f"{table.where(row, column)}: {cell!r} would be {size:.0%}. Write it with a percent sign")
    return size

"""Tables of scenarios: with a book's values, to train on, or without, to evaluate."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.errors import InputError, listing, suggest
from torchrisk.names import Names
from torchrisk.tables.numbers import Numbers
from torchrisk.tables.table import Source, Table, key, named_header, read_table
from torchrisk.training import ScenarioTable

_LABELS = ("", "id", "scenario", "index", "unnamed:_0")


def read_scenarios(
    source: Source,
    target: str | Sequence[str],
    *,
    factors: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> ScenarioTable:
    """Read a row a scenario, with a book's noisy value in the column `target`, or two independent ones in two.

    `factors` names the columns that describe a scenario. By default they are all others that hold numbers, but
    for a row label.
    """
    targets = [target] if isinstance(target, str) else [str(name) for name in target or ()]
    if len(set(targets)) != len(targets) or len(targets) not in (1, 2):
        raise InputError("target must name the table's column of values, or two columns of independent ones")
    table = _table(source, targets, encoding)
    own = _places(table, targets)
    if factors is None:
        columns = [at for at, name in enumerate(table.header) if at not in own and key(name) not in _LABELS]
        columns = [at for at in columns if any(letter.isdigit() for row in table.rows for letter in row.cells[at])]
    else:
        columns = _places(table, factors)
    if not columns or set(columns) & set(own):
        raise InputError(f"{table.source} needs one or more columns of factors besides {listing(targets)}")
    values = _numbers(table, [*columns, *own], decimal)
    names = [table.header[column] for column in columns]
    return ScenarioTable(names, values[:, : len(columns)], values[:, len(columns) :], table.source, table.warnings)


def read_states(
    source: Source, factors: Sequence[str], *, decimal: str | None = None, encoding: str | None = None
) -> tuple[Tensor, list[str]]:
    """The columns `factors` [rows, factors], and warnings."""
    table = _table(source, factors, encoding)
    return _numbers(table, _places(table, factors), decimal), table.warnings


def _table(source: Source, names: Sequence[str], encoding: str | None) -> Table:
    table = read_table(source, named_header(*map(key, names)), f"a column {listing(map(repr, names))}", encoding)
    table.require_distinct(table.header)
    table.drop_total(lambda row: False)
    return table


def _places(table: Table, names: Sequence[str]) -> list[int]:
    header, places = Names(table.header), []
    for name in names:
        if (place := header.find(str(name))) is None:
            raise InputError(f"{table.source} has no column {name!r}. {suggest(name, table.header)}")
        places.append(place)
    return places


def _numbers(table: Table, columns: Sequence[int], decimal: str | None) -> Tensor:
    table.warn_unused(columns)
    numbers = Numbers(table, columns, decimal)
    return torch.stack([torch.from_numpy(numbers.column(table.rows, column)) for column in columns], dim=1)

"""The table of netting sets' terms."""

from dataclasses import fields, replace
from typing import Any

from torchrisk.errors import InputError
from torchrisk.exposure import Counterparty
from torchrisk.tables.numbers import MISSING, Numbers
from torchrisk.tables.position_columns import ALIASES, NO, YES
from torchrisk.tables.table import Source, named_header, read_table

_TERMS = [field.name for field in fields(Counterparty)]
_ALIASES = {
    "netting_set": (*ALIASES["netting_set"], "name", "id"),
    "hazard": ("hazard_rate",),
    "credit_spread": ("spread", "cds_spread", "cds"),
    "recovery": ("recovery_rate",),
    "minimum_transfer": ("mta", "minimum_transfer_amount"),
    "margin_period": ("mpor", "margin_period_of_risk"),
}


class Counterparties(dict[str, Counterparty]):
    warnings: list[str]


def read_counterparties(
    source: Source, usual: Counterparty | None = None, *, decimal: str | None = None, encoding: str | None = None
) -> Counterparties:
    """Read a row for each netting_set, with any terms of `Counterparty`. An empty cell takes the `usual` one's."""
    header = named_header("netting_set", *_TERMS, aliases=_ALIASES, least=2)
    table = read_table(source, header, "the column netting_set, and terms such as hazard", encoding)
    places = table.columns(["netting_set"], _TERMS, _ALIASES)
    label, found = places.pop("netting_set"), Counterparties()
    table.drop_total(lambda row: False)
    numbers = Numbers(
        table, (at for name, at in places.items() if name not in ("margin_period", "initial_margin")), decimal
    )
    for row in table.rows:
        if not (name := row.cells[label]) or name in found:
            raise InputError(f"{table.where(row, label)}: each row needs a name of its own")
        terms: dict[str, Any] = {}
        for term, at in (pair for pair in places.items() if row.cells[pair[1]].lower() not in MISSING):
            if term == "initial_margin" and row.cells[at].lower() in (*YES, *NO):
                terms[term] = row.cells[at].lower() in YES
            else:
                terms[term] = (
                    row.cells[at] if term == "margin_period" and row.cells[at][-1] in "dD" else numbers.read(row, at)
                )
        for whose in ("", "own_"):
            if not {f"{whose}hazard", f"{whose}credit_spread"}.isdisjoint(terms):
                terms = {f"{whose}hazard": None, f"{whose}credit_spread": None} | terms
        try:
            found[name] = replace(usual or Counterparty(), **terms)
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    found.warnings = table.warnings
    return found

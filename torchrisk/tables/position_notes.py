"""The warnings of rows that became positions: what was assumed of them, and what was not used."""

from collections.abc import Container, Mapping, Sequence

from torchrisk.instruments import Position
from torchrisk.tables.listings import Listing
from torchrisk.tables.position_columns import EXTRAS, NO
from torchrisk.tables.position_forms import Form
from torchrisk.tables.statements.holdings import WORDS, Holdings
from torchrisk.tables.table import Row, key
from torchrisk.tables.terms import POSITION_TERMS


def note_rows(held: Holdings, rows: Sequence[Row], form: Form, terms: Container[str]) -> None:
    """Of rows of one `form`, whose type takes these `terms`."""
    first, notes = rows[0], list(form.notes)
    for name in held.columns:
        is_used = (
            name in terms
            or name in (*POSITION_TERMS, *EXTRAS, *WORDS)
            or (name == "initial" and "%" in "".join(first.cells))
        )
        if not is_used and held.cell(first, name).strip("0.,") and key(held.cell(first, name)) not in NO:
            notes.append(f"{name} does not apply to the type in {{}}, and was not used")
    for text in notes:
        held.note(text, rows)


def note_sizes(held: Holdings, rows: Sequence[Row], positions: Mapping[int, Position]) -> None:
    """Of options with no multiplier, where the table suggests that they are contracts."""
    unit = held.cell(rows[0], "quantity_unit") or held.table.header[held.columns["quantity"]]
    if key(unit) in ("contract", "contracts", "lots") or held.cell(rows[0], "right"):
        held.note(
            "the options in {} are on one share each. If they are contracts, add a multiplier",
            (row for row in rows if positions[row.number].multiplier == 1),
        )


def note_listing(held: Holdings, rows: Sequence[Row], root: str, listed: Listing, multiplier: float) -> None:
    subject, notes = f"the {root} options in {{}} are", []
    if listed.is_adjusted or listed.is_mini:
        kind = "minis" if listed.is_mini else "adjusted contracts"
        notes.append(f"{subject} {kind}, and are priced on {multiplier:g} units of {listed.symbol} and nothing else")
    elif listed.scale != 1:
        notes.append(f"{subject} priced on {listed.symbol}, at {listed.scale} times their strikes")
    elif root.casefold() != listed.symbol.casefold() and not listed.is_index and not held.cell(rows[0], "underlying"):
        notes.append(f"{subject} taken to be on {listed.symbol}")
    if root.lstrip("$^") in ("VIX", "VIXW"):
        notes.append(f"{subject} priced on the index as if it were a share, and not on its futures")
    for text in notes:
        held.note(text, rows)

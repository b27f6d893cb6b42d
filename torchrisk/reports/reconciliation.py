"""A reconciliation, for a terminal and as CSV."""

from collections.abc import Iterator

from torchrisk.errors import printable
from torchrisk.instruments import Position
from torchrisk.models.currencies import exchange_rate
from torchrisk.reports.book_tables import csv_table, heading, in_words, model_in_words, position_name, type_name
from torchrisk.reports.terminal import console, print_warnings
from torchrisk.simulation.reconciliation import Reconciliation

_HEADER = "Row", "Position", "Read as", "Spot", "Vol", "Price", "File's price", "Value", "File's value", "Doubts"
_TEXT_COLUMNS = (1, 2, 9)


def print_reconciliation(found: Reconciliation) -> None:
    """Every position. The lines are padded here, since a book may have too many for rich to lay out."""
    print_warnings(found.warnings)
    values = [row.value for row in found.rows if row.value is not None]
    stated = [row.stated_value for row in found.rows if row.stated_value is not None]
    lines = [list(_HEADER), *(_cells(found, at, *figures) for at, figures in enumerate(_figures(found)))]
    lines.append(["", "Total", *[""] * 5, _amount(sum(values)), _amount(sum(stated) if stated else None), ""])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    unvalued, doubtful = len(found.rows) - len(values), sum(bool(row.doubts) for row in found.rows)
    summary = f"Positions with doubts: {doubtful:,}. Warnings: {len(found.warnings)}."
    summary += f" Positions that take paths, and so are not valued here or in the total: {unvalued:,}." * bool(unvalued)
    model = printable(f"Model: {model_in_words(found.model)}.")
    console().out("\n".join([heading(found), model, "", *(_padded(line, widths) for line in lines), "", summary]))


def _padded(cells: list[str], widths: list[int]) -> str:
    pairs = enumerate(zip(cells, widths, strict=True))
    return "  ".join(
        cell.ljust(size) if at in _TEXT_COLUMNS else cell.rjust(size) for at, (cell, size) in pairs
    ).rstrip()


def to_csv(found: Reconciliation) -> bytes:
    rows = (
        [
            *(_row_number(row.position), position_name(found.portfolio, at), row.position.instrument.symbol),
            *(type_name(row.position), row.position.quantity, row.position.multiplier, in_words(found.portfolio, at)),
            *(spot, vol, price, row.stated_price, row.value, row.stated_value, " ".join(row.doubts)),
        ]
        for at, (row, (spot, vol, price)) in enumerate(zip(found.rows, _figures(found), strict=True))
    )
    header = "row,id,symbol,type,quantity,multiplier,position,spot,vol,price,stated_price,value,stated_value,doubts"
    return csv_table(header, rows)


def _figures(found: Reconciliation) -> Iterator[tuple[float | None, float | None, float | None]]:
    """Each position's spot, the vol that prices it, and its price."""
    spots, vols = found.model.spot.tolist(), found.model.vol.tolist()
    for position, value, *_ in found.rows:
        item = position.instrument
        asset = found.model.index(item.symbols[0]) if len(item.symbols) == 1 else None
        price = (
            value / exchange_rate(found.model, item.paid_in) / position.units
            if value is not None and position.units
            else None
        )
        yield (None, None, price) if asset is None else (spots[asset], item.implied_vol or vols[asset], price)


def _cells(found: Reconciliation, at: int, spot: float | None, vol: float | None, price: float | None) -> list[str]:
    position, value, stated_price, stated_value, doubts = found.rows[at]
    kind = [type_name(position).replace("_", " "), *[f"x {position.multiplier:g}"] * (position.multiplier != 1)]
    kind += [vars(position.instrument)["settlement"]] if position.instrument.may_deliver else []
    words = printable(in_words(found.portfolio, at)), printable(", ".join(kind))
    amounts = map(_amount, (price, stated_price, value, stated_value))
    return [
        _row_number(position),
        *words,
        _amount(spot),
        "" if vol is None else f"{vol:.1%}",
        *amounts,
        ", ".join(doubts),
    ]


def _row_number(position: Position) -> str:
    _, is_row, number = (position.origin or "").rpartition(", row ")
    return number if is_row else ""


def _amount(value: float | None) -> str:
    return "" if value is None else f"{value:z,.2f}"

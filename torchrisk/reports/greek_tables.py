"""Greeks for a terminal and for a CSV file."""

from torchrisk.errors import printable
from torchrisk.estimators.greek_results import Greek, Greeks
from torchrisk.reports.figures import rounded, spreadsheet_text
from torchrisk.reports.terminal import console, plain_table
from torchrisk.validation.trial_log import csv_bytes

_MOST_SHOWN = 200


def _labels(greeks: Greeks) -> list[str]:
    """The columns that tell the rows apart."""
    first = next(iter([*greeks.rows, *greeks.totals]), None)
    return [name for name in ("scenario", "position") if getattr(first, name, None) is not None]


def print_greeks(greeks: Greeks) -> None:
    table, labels = plain_table("Symbol", "Greek", "Estimate", "Low", "High"), _labels(greeks)
    for row in [*greeks.rows[:_MOST_SHOWN], *greeks.totals[:_MOST_SHOWN]]:
        where = [str(label) for name in labels if (label := getattr(row, name)) is not None]
        low, high = (row.estimate if end is None else end for end in (row.low, row.high))
        figures = rounded(row.estimate, low, high)
        table.add_row(
            printable(" ".join([*where, row.symbol or "Book"])), row.greek, *(figures if low < high else figures[:1])
        )
    out = console()
    out.print(table, soft_wrap=False)
    if len(greeks.rows) > _MOST_SHOWN:
        out.print(f"and {len(greeks.rows) - _MOST_SHOWN:,} more rows")
    out.print("\nPer unit change: of a price, of a vol or the rate by 1 (not 1%), and of time by a year.")


def to_csv(greeks: Greeks) -> bytes:
    """The rows, which add up to the totals. A proxy's value has no rows, so its totals are written instead."""
    columns = [*_labels(greeks), *Greek._fields[2:]]
    named = {row.greek for row in greeks.rows}
    rows = [*greeks.rows, *(row for row in greeks.totals if row.greek not in named)]
    return csv_bytes([columns, *([spreadsheet_text(getattr(row, name)) for name in columns] for row in rows)])

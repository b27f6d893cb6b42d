"""Tells what a column of vols holds: fractions, percentages, or the volume that shares its short name."""

import re
from collections.abc import Sequence

from torchrisk.tables.table import Table, column_key, loose_key

FRACTION, PERCENT, VOLUME = "fraction", "percent", "volume"
_HIGH_FRACTION, _LOW_PERCENT, _HIGH_PERCENT = 3, 10, 300


def vol_unit(table: Table, column: int, cells: Sequence[str], values: Sequence[float | None]) -> str | None:
    """None if the column's `cells`, which hold these `values`, could be volumes or percentages."""
    sizes, text = [value for value in values if value], "\n".join(cells)
    if column in table.percents or "%" in text:
        return FRACTION
    is_short = column_key(table.header[column]) == "vol"
    if is_short and re.search(r"\d ?[KMB]$", text, re.MULTILINE | re.IGNORECASE):
        return VOLUME
    if not sizes:
        return FRACTION
    is_percent = min(sizes) > _HIGH_FRACTION and max(sizes) > _LOW_PERCENT
    has_interest = any(loose_key(title) in ("oi", "openint", "openinterest") for title in table.header)
    if is_short and all(size.is_integer() for size in sizes) and (sizes != [1] or has_interest):
        return None if is_percent and max(sizes) <= _HIGH_PERCENT else VOLUME
    return PERCENT if is_percent and max(sizes) <= 1000 else FRACTION

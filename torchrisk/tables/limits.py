"""The largest inputs that are read. Each is checked before the work that it would make slow."""

from torchrisk.errors import InputError

LIMITS = {"bytes": 2**30, "rows": 10**7, "columns": 20_000, "cells": 10**8, "positions": 10**6, "assets": 5_000}
_REMEDIES = dict.fromkeys(LIMITS, "Save a copy with only the dates, symbols and columns that the run needs") | {
    "positions": "Add up the rows of each contract into one",
    "assets": "Split the book by its underlyings, and mind that the parts' VaRs do not add up",
}


def require_within(source: str, **counts: int) -> None:
    for unit, count in counts.items():
        if count > LIMITS[unit]:
            raise InputError(f"{source} has more than {LIMITS[unit]:,} {unit}, which is the limit. {_REMEDIES[unit]}")

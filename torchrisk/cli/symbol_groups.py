"""Symbols in a config: one, a list, or a range."""

import re
from typing import Any

from torchrisk.errors import InputError, size_in_words
from torchrisk.tables.limits import LIMITS


def expand(symbols: Any) -> list[str]:
    """Symbols from one, a list, or a range like S1..S10."""
    if isinstance(symbols, list):
        found: list[str] = []
        for item in symbols:
            found += expand(item)
            _require_few(len(found))
        return found
    if isinstance(symbols, bool | float):
        raise InputError(f"a symbol was read as {symbols!r}. Put quotes around it")
    match = re.fullmatch(r"(\D+)(\d{1,6})\.\.\1(\d{1,6})", str(symbols))
    if match and int(match[2]) <= int(match[3]):
        _require_few(int(match[3]) - int(match[2]) + 1)
        return [f"{match[1]}{index}" for index in range(int(match[2]), int(match[3]) + 1)]
    return [str(symbols)]


def _require_few(symbols: int) -> None:
    if symbols > LIMITS["assets"]:
        raise InputError(
            f"the config has {symbols:,} symbols, and the limit is {LIMITS['assets']:,}. Their correlations "
            f"alone would need {size_in_words(8 * symbols**2)} of memory. Use fewer"
        )


def by_symbol(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {symbol: entry for group, entry in value.items() for symbol in expand(group)}

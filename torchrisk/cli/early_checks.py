"""Faults of a config that can be told before torch is imported, which takes seconds."""

from pathlib import Path
from typing import Any

from torchrisk.errors import InputError, flag, number, one_of, probability, whole_number
from torchrisk.times import as_date, years

_FILES = ("prices", "positions", "market", "dividends", "history", "quotes", "implied_vols", "table", "stresses")
_RATES = ("fx", "yields", "overnight", "swaption_vols", "counterparties", "new_trades")
_CHOICES = {"settlement": ("physical", "cash"), "pricing": ("auto", "simulate"), "dtype": ("float32", "float64")}


def check_early(config: dict[str, Any]) -> None:
    """The library checks each of these again, for those who call it from Python."""
    given = {key: value for key, value in config.items() if value is not None}
    checks: dict[str, Any] = {
        "budget": lambda *pair: whole_number(*pair, most=1e15),
        "seed": lambda *pair: whole_number(*pair, least=0),
        "confidence": probability,
        "level": probability,
        "threshold": lambda key, value: value == "auto" or number(key, value),
        "horizon": years,
        "asof": as_date,
        "discount": flag,
        "progress": flag,
    }
    for key in (key for key in checks if key in given):
        checks[key](key, given[key])
    for key in (key for key in _CHOICES if key in given):
        one_of(key, given[key], _CHOICES[key])
    for path in (given[key] for key in (*_FILES, *_RATES) if isinstance(given.get(key), str)):
        # A sheet or a pattern is for the reader to resolve.
        if not set(path) & set("#*?[,") and not Path(path).expanduser().exists():
            raise InputError(f"cannot read {path}: No such file or directory. Check the path")

"""What is known today: curves, dividends, vol surfaces, calendars and past closes."""

import importlib
from typing import Any

from torchrisk.market.curve import ZeroCurve
from torchrisk.market.dividends import Dividends
from torchrisk.market.quotes import Quotes, Surfaces
from torchrisk.market.surface import VolSurface

# Release 0.1 had the readers here.
_READERS = [
    "calibrate",
    *(f"read_{name}" for name in ("curve", "market", "positions", "prices", "scenarios", "stresses")),
]

__all__ = ["Dividends", "Quotes", "Surfaces", "VolSurface", "ZeroCurve"]
__all__ += _READERS


def __getattr__(name: str) -> Any:
    if name in _READERS:
        return getattr(importlib.import_module("torchrisk.tables"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""The closes from before today, on which trades that began earlier were fixed."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Closes = tuple[NDArray[np.int64], NDArray[np.float64]]
"""Rising ordinals of dates, and the close on each."""


class PastPrices:
    """`closes` gives a symbol's, or None. It holds a whole table, so it stays in its own process."""

    def __init__(self, source: str = "", closes: Callable[[str], Closes | None] | None = None) -> None:
        self.source, self._closes, self._read = source, closes, dict[str, Closes]()

    def __reduce__(self) -> tuple[Any, ...]:
        return PastPrices, ()

    def between(self, symbol: str, first: datetime.date, last: datetime.date) -> Closes:
        """Those from `first` to `last`, both included."""
        if symbol not in self._read:
            self._read[symbol] = (self._closes and self._closes(symbol)) or (np.empty(0, np.int64), np.empty(0))
        days, closes = self._read[symbol]
        own = slice(*np.searchsorted(days, [first.toordinal(), last.toordinal() + 1]))
        return days[own], closes[own]

"""What `greeks` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

Key = tuple[str | None, str, str]
"""A row's position, symbol and Greek."""


class Greek(NamedTuple):
    """A derivative per unit change: of a price, of a vol or the rate by 1 (not 1%), or of time by a year.

    A cross gamma's symbol is "A|B". A network's Greeks have no interval.
    """

    scenario: int | None
    position: str | None
    symbol: str
    greek: str
    estimate: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Greeks:
    """`greeks["delta", "A"]` is a symbol's, and `greeks["theta"]` the book's, if there is one such row."""

    rows: list[Greek]
    totals: list[Greek]
    """The whole book's value, vega, theta and rho, of those asked for."""
    inner_samples: int
    warnings: list[str]

    def __getitem__(self, key: str | tuple[str, str]) -> Greek:
        found = [
            row
            for row in (*self.rows, *self.totals)
            if key in ((row.greek, row.symbol), row.symbol == "" and row.greek)
        ]
        if len(found) != 1:
            raise KeyError(f"{key!r} matches {len(found)} rows")
        return found[0]


def greek_rows(keys: Sequence[Key], estimates: Tensor, margins: Tensor | None, is_numbered: bool) -> list[Greek]:
    """A row for each scenario and key, from [keys, scenarios]."""
    widths = [[None] * len(keys)] * estimates.shape[1] if margins is None else margins.T.tolist()
    return [
        Greek(
            number if is_numbered else None,
            *key,
            value,
            *((None, None) if width is None else (value - width, value + width)),
        )
        for number, (values, own) in enumerate(zip(estimates.T.tolist(), widths, strict=True), start=1)
        for key, value, width in zip(keys, values, own, strict=True)
    ]

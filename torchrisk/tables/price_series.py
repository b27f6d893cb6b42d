"""One symbol's prices: its closes, and the same adjusted for splits and dividends by whatever its table has."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError
from torchrisk.tables.numbers import Numbers
from torchrisk.tables.table import Row, Table

CLOSE = (
    *("close", "close/last", "close_price", "closing_price", "px_last", "last", "last_price", "settle", "price"),
    *("dlyprc", "prc", "mthprc", "dlyclose", "prccd", "prccm", "px_close", "px_official_close", "price_close"),
    *("trdprc_1", "zamkniecie", "schlusskurs"),
)
ADJUSTED = (
    *("adj_close", "adjusted_close", "adjclose", "adjusted", "close_adj", "close_adjusted", "adjusted_price"),
    *("closeadj", "tot_return_index_gross_dvds", "tot_return_index_net_dvds"),
)
_RETURNS, _SPLIT_FACTORS = ("ret", "dlyret", "mthret"), ("cfacpr", "dlycumfacpr", "ajexdi", "ajexm")
_DIVIDENDS = ("dividends", "dividend", "divcash", "dividend_amount", "ex_dividend")
# CRSP writes the mean of the bid and ask as a negative price, and no price as zero.
_SIGNED = ("prc", "dlyprc", "mthprc")

Doubles = NDArray[np.float64]


class Fields(NamedTuple):
    """The places of a symbol's columns. `close` may be `adjusted` too, if there is no other."""

    close: int
    adjusted: int | None = None
    returns: int | None = None
    split_factors: int | None = None
    dividends: int | None = None
    is_signed: bool = False

    @classmethod
    def among(cls, places: Mapping[str, int]) -> "Fields | None":
        """From the places of columns by their plain names, if one is of prices."""

        def first(names: tuple[str, ...]) -> int | None:
            return next((places[name] for name in names if name in places), None)

        close, adjusted, dividends = first(CLOSE), first(ADJUSTED), first(_DIVIDENDS)
        if close is None:
            return None if adjusted is None else cls(adjusted, adjusted)
        if adjusted is not None:
            return cls(close, adjusted)
        # yfinance adjusts the close itself when it gives these two columns and no adjusted one.
        adjusted = close if dividends is not None and "stock_splits" in places else None
        return cls(close, adjusted, first(_RETURNS), first(_SPLIT_FACTORS), dividends, first(_SIGNED) == close)


@dataclass(frozen=True)
class Series:
    """One symbol's rows, on rising `days`, which are ordinals. Arrays are [days], NaN where there is no price."""

    table: Table
    numbers: Numbers
    rows: list[Row]
    days: NDArray[np.int64]
    fields: Fields

    @property
    def is_adjusted(self) -> bool:
        """Whether the closes and the adjusted closes are two series."""
        close, adjusted, *others, _ = self.fields
        return adjusted not in (None, close) or any(at is not None for at in others)

    @property
    def has_adjusted_column(self) -> bool:
        return self.fields.adjusted is not None

    def where(self, at: int) -> str:
        return self.table.where(self.rows[at], self.fields.close)

    def closes(self) -> Doubles:
        closes = self._prices(self.fields.close)
        if self.fields.dividends is None or self.fields.adjusted is None:
            return closes
        amounts, factor, own = self._amounts(self.fields.dividends), 1.0, closes.copy()
        for at in np.flatnonzero(amounts[1:] * closes[:-1] > 0)[::-1]:
            factor += amounts[at + 1] / closes[at]
            own[: at + 1] = closes[: at + 1] * factor
        return own

    def adjusted(self) -> Doubles:
        fields = self.fields
        if fields.adjusted is not None:
            return self._prices(fields.adjusted)
        prices = self._prices(fields.close)
        held = np.flatnonzero(~np.isnan(prices))
        if not self.is_adjusted or len(held) < 2:
            return prices
        own, paid = prices[held], self._amounts(fields.dividends)[held]
        factors = self._amounts(fields.split_factors)[held]
        factors = factors if (factors > 0).all() else np.ones_like(own)
        growths = ((own + paid) / factors)[1:] / (own / factors)[:-1]
        if fields.returns is not None:
            # Letters stand for a return that is not known. A column that is not these prices' is of no use.
            stated = 1 + np.array([_or_nan(self.numbers, self.rows[at], fields.returns) for at in held[1:]])
            is_own = (np.abs(stated - growths) < 1e-3).sum() > (stated > 0).sum() / 2
            growths = np.where((stated > 0) & is_own, stated, growths)
        chained = np.cumprod([1.0, *growths])
        prices[held] = chained * own[-1] / chained[-1]
        return prices

    def _amounts(self, column: int | None) -> Doubles:
        if column is None:
            return np.zeros(len(self.rows))
        return np.nan_to_num(self.numbers.column(self.rows, column, gaps=True)).clip(min=0)

    def _prices(self, column: int) -> Doubles:
        values = self.numbers.column(self.rows, column, gaps=True)
        if self.fields.is_signed:
            values = np.where(values == 0, np.nan, np.abs(values))
        for at in np.flatnonzero(values <= 0)[:1]:
            raise InputError(
                f"{self.table.where(self.rows[at], column)}: a price must be above zero, not {values[at]:g}. "
                "Correct it, or leave the cell empty if there was none"
            )
        return values


@dataclass(frozen=True)
class Derived:
    """Prices that were worked out from others: those of a cross, or discount factors."""

    source: str
    days: NDArray[np.int64]
    values: Callable[[], Doubles]
    is_adjusted = has_adjusted_column = False

    def where(self, at: int) -> str:
        return self.source

    def closes(self) -> Doubles:
        return self.values()

    adjusted = closes


def _or_nan(numbers: Numbers, row: Row, column: int) -> float:
    try:
        return numbers.read(row, column)
    except InputError:
        return np.nan

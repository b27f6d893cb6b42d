"""Holds a row's market value against its quantity and price, and reads from it what the row leaves unsaid."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torchrisk.instruments.portfolio import Stated
from torchrisk.market.currencies import MINOR
from torchrisk.tables.listings import MULTIPLIER
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.table import Row

_SIZES = (5, 10, 20, 25, 50, 100, 200, 250, 500, 1000)
# A last price may be stale beside a value at the mid.
_STALE = 1.5


class StatedValues:
    def __init__(self, held: Holdings, has_whole_currency: bool) -> None:
        self._held, self._has_whole_currency = held, has_whole_currency

    @cached_property
    def _is_unsigned(self) -> bool:
        sizes = filter(None, self._held.figures("quantity", self._held.table.rows))
        return "side" not in self._held.columns and min(sizes, default=0) > 0

    def __call__(
        self, rows: Sequence[Row], terms: dict[str, list[Any]], *, is_size_open: bool, percents: tuple[str, ...]
    ) -> list[Stated]:
        """What `rows` state, if the table states anything. It corrects their quantities and any open multipliers."""
        held = self._held
        if not (percents or {"price", "market_value", "currency"} & held.columns.keys()):
            return []
        prices = [abs(price) if price else None for price in held.figures("price", rows)]
        values, currencies = held.figures("market_value", rows), held.cells("currency", rows)
        quantities, multipliers = terms["quantity"], terms["multiplier"]
        stated = []
        for at, (price, value, currency) in enumerate(zip(prices, values, currencies, strict=True)):
            ratio = 1.0
            if price and value and (amount := quantities[at] * multipliers[at] * price):
                ratio = value / amount
            is_turned = value is not None and value * quantities[at] < 0
            if 1 / _STALE < ratio < _STALE and not is_turned and currency not in MINOR:
                stated.append(Stated(price, value, percents))
            else:
                own = Stated(price, value, percents, is_in_pence=currency in MINOR)
                stated.append(self._settled(rows[at], own, abs(ratio), terms, at, is_size_open))
        return stated

    def _settled(
        self, row: Row, own: Stated, ratio: float, terms: dict[str, list[Any]], at: int, is_size_open: bool
    ) -> Stated:
        """`ratio` is the size of the value over that of the quantity, multiplier and price together."""
        note, quantity, multiplier = self._held.note, terms["quantity"][at], terms["multiplier"][at]
        if own.value is not None and own.value < 0 < quantity and self._is_unsigned:
            terms["quantity"][at] = -quantity
            note("no quantity has a sign, so the negative values in {} were taken to mean short", [row])
        elif own.value is not None and quantity < 0 < own.value:
            own = own._replace(value=-own.value)
        if _is_about(ratio, 0.01, _STALE) and (own.is_in_pence or "strike" not in terms):
            return own._replace(is_in_pence=True, is_valued_in_pounds=True)
        if own.is_in_pence:
            value = own.value / 100 if own.value and own.price and self._has_whole_currency else own.value
            return own._replace(value=value, is_valued_in_pounds=self._has_whole_currency)
        if not is_size_open or own.price is None or _is_about(ratio, 1, _STALE):
            return own
        if _is_about(ratio, 0.01, _STALE) and multiplier == MULTIPLIER:
            if quantity % MULTIPLIER or own.price > terms["strike"][at] / 2:
                note("by their values, the prices in {} are for a whole contract, and were read as that", [row])
                return own._replace(price=own.price / MULTIPLIER)
            terms["multiplier"][at] = 1.0
            note("by their values, the quantities in {} are shares and not contracts, and were read as that", [row])
            return own
        sizes = [size for size in _SIZES if _is_about(ratio * multiplier, size, 1.02)]
        if sizes := sizes or [MULTIPLIER] * _is_about(ratio * multiplier, MULTIPLIER, _STALE):
            terms["multiplier"][at] = float(sizes[0])
            note(f"by their values, the options in {{}} have a multiplier of {sizes[0]}, and were read with it", [row])
        return own


def _is_about(ratio: float, target: float, factor: float) -> bool:
    return 0 < ratio < math.inf and abs(math.log(ratio) - math.log(target)) < math.log(factor)

"""Sorts a table's rows into groups that can be read in one way."""

import re
from collections.abc import Callable, Hashable
from typing import Any

from torchrisk.errors import InputError
from torchrisk.tables.listings import Listing, Listings
from torchrisk.tables.option_symbols import ListedOption, listed_option
from torchrisk.tables.position_columns import EXTRAS, TYPE_NAMES
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.statements.other_rows import CASH
from torchrisk.tables.table import Row, key
from torchrisk.tables.terms import Types, contract_terms

LEVELS = ("strike", "barrier")
IS_CASH, _MAYBE_CASH = "cash", "maybe cash"

_MONEY_FUND = re.compile(r"[A-Z]{3}XX")
_MOST_REMEMBERED, _ORDINARY = 4096, Listing("")[1:]
_FULL = re.compile(r"(?:[0.,$(+-]*+[1-9][^%\n]*+\n)*+")
_NONZERO, _DIGIT = frozenset("123456789"), re.compile(r"\d")


class Shapes:
    """A shape begins with what the symbol shows: IS_CASH, an InputError, or anything else.

    `options` has the listed option, or None, for each symbol of the last rows that were sorted.
    """

    def __init__(self, held: Holdings, types: Types, listings: Listings, lacks: Callable[[str], str | None]) -> None:
        self._held, self._listings, self._lacks = held, listings, lacks
        self._terms = {name for kind in types.values() for name in contract_terms(kind)}
        self._traits: dict[Any, Hashable] = {}
        self.options: dict[str, ListedOption | None] = {}

    def __call__(self, rows: list[Row]) -> dict[tuple[Hashable, ...], list[Row]]:
        """Rows have one shape if they have the same words, the same kind of symbol, and the same cells filled."""
        held, traits = self._held, self._traits
        names: list[Any] = held.cells("symbol", rows)
        if "underlying" in held.columns:
            names = list(zip(names, held.cells("underlying", rows), strict=True))
        if len(traits) > _MOST_REMEMBERED:
            traits.clear()
            self.options.clear()
        for name in set(names) - traits.keys():
            traits[name] = self._trait(*name) if isinstance(name, tuple) else self._trait(name)
        columns: list[list[Any]] = [list(map(traits.__getitem__, names))]
        if _MAYBE_CASH in set(columns[0]):
            columns[0] = [
                self._cash_or_not(row) if trait == _MAYBE_CASH else trait
                for row, trait in zip(rows, columns[0], strict=True)
            ]
        for name, at in held.columns.items():
            if name in ("type", "right", "style", "side", "settlement", "quantity_unit"):
                column: list[Any] = held.cells(name, rows)
            elif name == "symbol":
                continue
            elif name in ("id", "underlying"):
                column = list(map(bool, held.cells(name, rows)))
            elif name not in self._terms and (name in EXTRAS or name == "price"):
                continue
            else:
                cells = [row.cells[at] for row in rows]
                is_full = _FULL.fullmatch("\n".join(cells) + "\n") is not None
                column = [] if is_full else [cell[-1:] in _NONZERO or self._filling(cell, name) for cell in cells]
            columns += [column] * (len(set(column)) > 1)
        if len(columns) == 1 and len(set(columns[0])) == 1:
            return {(columns[0][0],): rows}
        shapes: dict[tuple[Hashable, ...], list[Row]] = {}
        for shape, row in zip(zip(*columns, strict=True), rows, strict=True):
            if (own := shapes.get(shape)) is None:
                own = shapes[shape] = []
            own.append(row)
        return shapes

    @staticmethod
    def _filling(cell: str, name: str) -> Hashable:
        """True for most numbers, and else as much of the cell as tells a blank, a zero and a percentage apart."""
        if name in LEVELS and "%" in cell:
            return "%"
        return True if cell.strip("0.,") and _DIGIT.search(cell) else cell

    def _trait(self, symbol: str, underlying: str = "") -> Hashable:
        """What a symbol says of its row's form. An ordinary root says nothing that another would not."""
        try:
            option = self.options[symbol] = listed_option(symbol)
        except InputError as error:
            return error
        if (
            not symbol
            or (option is None and CASH.fullmatch(symbol))
            or _MONEY_FUND.fullmatch(symbol)
            or symbol == "null"
        ):
            return _MAYBE_CASH
        root = option.symbol if option else underlying or symbol
        listed = self._listings(root, underlying) if option or "right" in self._held.columns else None
        is_ordinary = listed is None or (listed.symbol == root and listed[1:] == _ORDINARY)
        return option and (option.type, option.is_index), None if is_ordinary else (root, underlying)

    def _cash_or_not(self, row: Row) -> Hashable:
        """CASH is a ticker too, and a money market fund is cash only if it has no prices."""
        held, symbol, kind = self._held, self._held.cell(row, "symbol"), key(self._held.cell(row, "type"))
        price, kind = held.figure(row, "price"), TYPE_NAMES.get(kind, kind)
        if _MONEY_FUND.fullmatch(symbol):
            is_cash = price == 1 and kind in ("", "share") and self._lacks(symbol) is not None
        else:
            label = symbol if symbol not in ("", "null") else held.cell(row, "description")
            is_cash = not kind and price in (None, 0, 1) and CASH.fullmatch(label) is not None
        return IS_CASH if is_cash else (None, None if symbol else "no symbol")

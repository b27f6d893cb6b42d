"""What rows of one shape share: their type, from all the columns that bear on it, and its conventions."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from torchrisk.errors import InputError, listing, suggest
from torchrisk.tables.listings import Listing, Listings
from torchrisk.tables.option_symbols import ListedOption
from torchrisk.tables.position_columns import RIGHTS, SETTLEMENTS, SIDES, STYLES, TYPE_NAMES
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.table import Row, key
from torchrisk.tables.terms import Types, contract_terms

# An account's type, which some brokers give in place of a side.
_NO_SIDES = {"cash": "", "margin": ""}


class Conventions(NamedTuple):
    """What holds for an option whose row does not say."""

    listed_style: str
    settlement: str | None
    listings: Listings


class RowError(InputError):
    """A fault that is the same in many rows, which are put before it. `column` is its name, if it lies in one."""

    def __init__(self, column: str | None, text: str) -> None:
        super().__init__(text)
        self.column = column


class Form(NamedTuple):
    type: str
    settlement: str | None
    """None leaves it to the type."""
    listed: Listing | None
    side: str | None
    is_style_assumed: bool
    notes: list[str]


class Forms:
    def __init__(self, held: Holdings, types: Types, conventions: Conventions) -> None:
        self._held, self._types, self._conventions = held, types, conventions

    def __call__(self, row: Row, option: ListedOption | None, is_cash: bool) -> Form:
        """The form of a row, whose symbol may be an `option`'s or show that it `is_cash`."""
        cell, listed, notes = self._held.cell, self._listing(row, option), []
        kind = "cash" if is_cash else self._type(row, option, listed)
        if not cell(row, "type") and kind in ("cash", "share"):
            notes.append(f"with no column of types, {'cash is' if is_cash else 'shares are'} assumed in {{}}")
        elif is_cash and TYPE_NAMES.get(key(cell(row, "type")), key(cell(row, "type"))) != "cash":
            notes.append("a money market fund with no prices was taken for cash in {}")
        own, settlement = contract_terms(self._types[kind]), None
        if self._types[kind].may_deliver:
            settlement = self._settlement(row, listed)
        elif "settlement" not in own and "expiry" in own and self._word(row, "settlement", SETTLEMENTS) == "physical":
            notes.append("only plain, American and Bermudan options deliver shares, so cash is paid in {}")
        is_assumed = kind.startswith("american") and not ("american" in key(cell(row, "type")) or cell(row, "style"))
        side = None if key(cell(row, "side")) in _NO_SIDES else self._word(row, "side", SIDES)
        return Form(kind, settlement, listed, side, is_assumed, notes)

    def _listing(self, row: Row, option: ListedOption | None) -> Listing | None:
        """An option is listed if its symbol says so, or if its type is only "option" and a right completes it."""
        cell = self._held.cell
        kind, underlying = key(cell(row, "type")), cell(row, "underlying")
        if option is None and not (cell(row, "right") and TYPE_NAMES.get(kind, kind) == "option"):
            return None
        listed = self._conventions.listings(option.symbol if option else underlying or cell(row, "symbol"), underlying)
        is_index = bool(option and option.is_index) or kind == "index_option"
        return listed._replace(is_index=True) if is_index else listed

    def _settlement(self, row: Row, listed: Listing | None) -> str | None:
        if stated := self._word(row, "settlement", SETTLEMENTS):
            return stated
        if listed is not None and listed.is_index:
            return "cash"
        return self._conventions.settlement or (None if listed is None else "physical")

    def _usual_style(self, row: Row, listed: Listing) -> str:
        if "european" in key(self._held.cell(row, "type")) or (listed.is_index and not listed.is_american_index):
            return "european"
        return self._conventions.listed_style

    def _type(self, row: Row, option: ListedOption | None, listed: Listing | None) -> str:
        cell, types = self._held.cell, self._types
        given = re.sub("_and_(in|out)_", r"_\1_", key(cell(row, "type")))
        name = given if given in types else TYPE_NAMES.get(given, given)
        right = self._word(row, "right", RIGHTS) or ""
        if option is not None:
            if right not in ("", option.type) or not (name in ("", "option") or name.endswith(option.type)):
                raise RowError("symbol", f"the symbol is a {option.type}'s, but the type is not")
            right = option.type
        if right and (name in ("", "option") or f"{name}_{right}" in types):
            name = right if name in ("", "option") else f"{name}_{right}"
        elif right and name in types and not name.endswith(right):
            raise RowError("right", f"a {name} is no {right}. Correct one of them")
        elif name == "option" or (not name and (cell(row, "strike") + cell(row, "expiry")).strip("0.,")):
            raise RowError("type", "nothing says whether this is a call or a put. Give its type")
        elif not name and "type" not in self._held.columns:
            name = "share"
        elif not name:
            raise RowError("type", "the cell is empty. Give a type, such as share or call")
        if name in types and "strike" in (own := contract_terms(types[name])) and "style" not in own:
            usual = self._usual_style(row, listed) if listed and name == right else "european"
            style = self._word(row, "style", STYLES) or usual
            name = name if style == "european" or name.startswith(style) else f"{style}_{name}"
        if name not in types:
            shown, hint = cell(row, "type") if name == given else name, suggest(name[:100], types)
            hint = hint if hint.startswith("Did") else f"The types are {listing(types, 4)}."
            raise RowError("type", f"unknown type {shown!r}. {hint}")
        return name

    def _word(self, row: Row, name: str, meanings: Mapping[str, str]) -> str | None:
        if not (text := self._held.cell(row, name)):
            return None
        if key(text) not in meanings:
            raise RowError(name, f"{text!r} is not {' or '.join(dict.fromkeys(meanings.values()))}")
        return meanings[key(text)]

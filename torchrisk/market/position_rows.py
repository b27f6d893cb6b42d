"""Makes a position from one row of a table."""

import datetime
import inspect
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, get_args

from torchrisk.errors import InputError, listing, suggest
from torchrisk.instruments import Position
from torchrisk.instruments.european import PlainOption
from torchrisk.market.dates import Dates, looks_like_date
from torchrisk.market.listings import MINI_MULTIPLIER, MULTIPLIER, Listing, Listings
from torchrisk.market.numbers import MISSING, Numbers
from torchrisk.market.option_symbols import ListedOption, listed_option
from torchrisk.market.position_columns import EXTRAS, SETTLEMENTS, SIDES, STYLES, TYPE_NAMES
from torchrisk.market.table import Ambiguous, Row, Table, key
from torchrisk.market.terms import POSITION_TERMS, Types, contract_terms, make_position
from torchrisk.times import year_fraction, years

_TEXTS = ("id", "symbol", "type", "underlying", "right", "style", "side", "currency")
_TIMES = ("expiry", "watch_from", "watch_until")
_MOST_YEARS = 100
_CASH = re.compile(r"cash( (&|and) (money market|cash investments))?|[a-z]{3} cash|[A-Z]{5}\*\*", re.IGNORECASE)


class Conventions(NamedTuple):
    """What holds for an option whose row does not say."""

    listed_style: str
    settlement: str | None
    listings: Listings


class RowReader:
    """Reads rows whose `columns` are known. `notes` gathers, for each thing worth a warning, the rows' numbers."""

    def __init__(
        self,
        table: Table,
        columns: Mapping[str, int],
        types: Types,
        asof: datetime.date,
        decimal: str | None,
        dayfirst: bool | None,
        conventions: Conventions,
    ) -> None:
        self._conventions = conventions
        self._table, self._columns, self._types, self._asof = table, columns, types, asof
        self._terms = {name: contract_terms(kind) for name, kind in types.items()}
        texts = {*_TEXTS, *(name for own in self._terms.values() for name, term in own.items() if _is(term, str))}
        self._numbers = Numbers(table, (at for name, at in columns.items() if name not in texts), decimal)
        self._dates = Dates(table, (at for name, at in columns.items() if name in _TIMES), dayfirst)
        self._counts_contracts = key(table.header[columns["quantity"]]) in ("contracts", "lots")
        self._is_plain = not {"right", "style"} & columns.keys()
        self.has_dates = False
        self.notes: dict[str, list[str]] = {}

    def cell(self, row: Row, name: str) -> str:
        """A column's text, or nothing if the column or the value is missing."""
        text = row.cells[self._columns[name]] if name in self._columns else ""
        # NA, NAN and NULL are tickers too.
        return "" if text.lower() in MISSING and not (name in ("symbol", "id") and text.isalpha()) else text

    def holds_nothing(self, row: Row) -> bool:
        """Whether the quantity is zero, or is missing beside a market value of zero."""
        name = "quantity" if self.cell(row, "quantity") else "market_value"
        try:
            return bool(self.cell(row, name)) and self._number(row, name) == 0
        except InputError:
            return False

    def position(self, row: Row) -> Position:
        try:
            option = listed_option(self.cell(row, "symbol"))
        except InputError as error:
            raise InputError(f"{self._where(row, 'symbol')}: {error}") from None
        listed = self._listing(row, option)
        kind = self._type(row, option, listed)
        own = self._terms[kind]
        terms: dict[str, Any] = {}
        is_plain = issubclass(self._types[kind], PlainOption)
        for name, column in self._columns.items():
            if name == "price" and name not in own:
                # Zero is how exports say that there is no quote.
                if "implied_vol" in own and self.cell(row, name) and (price := self._number(row, name)):
                    terms[name] = abs(price)
            elif name == "settlement" and not is_plain:
                if name in own and self.cell(row, name):
                    terms[name] = self._term(name, own[name], row, column)
                elif "expiry" in own and self._word(row, name, SETTLEMENTS) == "physical":
                    self._note("only plain, American and Bermudan options deliver shares, so cash is paid in {}", row)
            elif name == "settlement":
                continue
            elif name in own or name in POSITION_TERMS:
                # NaN in a term is a fault, where a dash or N/A is a blank.
                if self.cell(row, name) or (row.cells[column].lower() == "nan" and name in own):
                    terms[name] = self._term(name, own.get(name), row, column)
            elif name not in EXTRAS and self.cell(row, name).strip("0.,"):
                self._note(f"{name} does not apply to the type in {{}}, and was not used", row)
        terms["type"] = kind
        if is_plain and (settlement := self._settlement(row, listed)):
            terms["settlement"] = settlement
        if option is not None and listed is not None:
            self._add_listed(row, option, listed, terms)
        elif "strike" in own and "multiplier" not in terms and (self._counts_contracts or self.cell(row, "right")):
            self._note("the options in {} are on one share each. If they are contracts, add a multiplier", row)
        if own and option is None and self.cell(row, "underlying"):
            terms["symbol"] = self.cell(row, "underlying")
        if kind == "cash":
            self._add_cash(row, terms)
        if "quantity" in terms and self.cell(row, "side"):
            terms["quantity"] = self._signed(row, terms["quantity"])
        position = make_position(terms, self._types, self._table.where(row))
        is_stated = "american" in key(self.cell(row, "type")) or self.cell(row, "style")
        return replace(position, is_style_assumed=True) if kind.startswith("american") and not is_stated else position

    def _listing(self, row: Row, option: ListedOption | None) -> Listing | None:
        """An option is listed if its symbol says so, or if its type is only "option" and a right completes it."""
        kind, underlying = key(self.cell(row, "type")), self.cell(row, "underlying")
        if option is None and not (self.cell(row, "right") and TYPE_NAMES.get(kind, kind) == "option"):
            return None
        root = option.symbol if option else underlying or self.cell(row, "symbol")
        listed = self._conventions.listings(root, underlying)
        is_index = bool(option and option.is_index) or kind == "index_option"
        return listed._replace(is_index=True) if is_index else listed

    def _settlement(self, row: Row, listed: Listing | None) -> str | None:
        """None leaves it to the type."""
        if stated := self._word(row, "settlement", SETTLEMENTS):
            return stated
        if listed is not None and listed.is_index:
            return "cash"
        return self._conventions.settlement or (None if listed is None else "physical")

    def _usual_style(self, row: Row, listed: Listing) -> str:
        if "european" in key(self.cell(row, "type")) or (listed.is_index and not listed.is_american_index):
            return "european"
        return self._conventions.listed_style

    def _type(self, row: Row, option: ListedOption | None, listed: Listing | None) -> str:
        """The type's own name, from all the columns that bear on it."""
        if option is None and self._is_plain and self.cell(row, "type") in self._types:
            return self.cell(row, "type")
        given = key(self.cell(row, "type")).replace("_and_in_", "_in_").replace("_and_out_", "_out_")
        name = given if given in self._types else TYPE_NAMES.get(given, given)
        right = self._word(row, "right", {"c": "call", "p": "put", "call": "call", "put": "put"}) or ""
        if option is not None:
            if right not in ("", option.type) or not (name in ("", "option") or name.endswith(option.type)):
                raise InputError(f"{self._where(row, 'symbol')}: the symbol is a {option.type}'s, but the type is not")
            right = option.type
        if right and (name in ("", "option") or f"{name}_{right}" in self._types):
            name = right if name in ("", "option") else f"{name}_{right}"
        elif right and name in self._types and not name.endswith(right):
            raise InputError(f"{self._where(row, 'right')}: a {name} is no {right}. Correct one of them")
        elif name == "option" or (not name and (self.cell(row, "strike") + self.cell(row, "expiry")).strip("0.,")):
            raise InputError(f"{self._where(row, 'type')}: nothing says whether this is a call or a put. Give its type")
        elif not name and "type" not in self._columns:
            name = "cash" if _CASH.fullmatch(self.cell(row, "symbol")) else "share"
            self._note(f"with no column of types, {'cash is' if name == 'cash' else 'shares are'} assumed in {{}}", row)
        elif not name:
            raise InputError(f"{self._where(row, 'type')}: the cell is empty. Give a type, such as share or call")
        if "strike" in (own := self._terms.get(name, ())) and "style" not in own:
            usual = self._usual_style(row, listed) if listed and name == right else "european"
            style = self._word(row, "style", STYLES) or usual
            name = name if style == "european" or name.startswith(style) else f"{style}_{name}"
        if name not in self._types:
            shown, hint = self.cell(row, "type") if name == given else name, suggest(name, self._types)
            hint = hint if hint.startswith("Did") else f"The types are {listing(self._types, 4)}."
            raise InputError(f"{self._where(row, 'type')}: unknown type {shown!r}. {hint}")
        return name

    def _add_listed(self, row: Row, option: ListedOption, listed: Listing, terms: dict[str, Any]) -> None:
        own = {"strike": option.strike, "expiry": self._until(option.expiry, self._where(row, "symbol"))}
        for name, value in own.items():
            if not math.isclose(terms.setdefault(name, value), value):
                raise InputError(f"{self._where(row, name)}: the option's symbol has another {name}. Correct one")
        terms.setdefault("id", " ".join(terms["symbol"].split()))
        terms["symbol"], root = listed.symbol, option.symbol
        if listed.is_adjusted and "multiplier" not in terms and root.casefold() != listed.symbol.casefold():
            raise InputError(
                f"{self._where(row, 'symbol')}: {root} is an adjusted contract, which need not deliver 100 shares of "
                f"{listed.symbol}. Give the row a multiplier, or give {root} a price: a hundredth of what it delivers"
            )
        size = terms.setdefault("multiplier", MINI_MULTIPLIER if listed.is_mini else MULTIPLIER)
        subject = f"the {root} options in {{}} are"
        if listed.is_adjusted or listed.is_mini:
            kind = "minis" if listed.is_mini else "adjusted contracts"
            self._note(f"{subject} {kind}, and are priced on {size:g} units of {listed.symbol} and nothing else", row)
        elif listed.scale != 1:
            self._note(f"{subject} priced on {listed.symbol}, at {listed.scale} times their strikes", row)
            terms |= {name: terms[name] * listed.scale for name in ("strike", "price") if name in terms}
            terms["multiplier"] = size / listed.scale
        elif root.casefold() != listed.symbol.casefold() and not listed.is_index and not self.cell(row, "underlying"):
            self._note(f"{subject} taken to be on {listed.symbol}", row)
        if root.lstrip("$^") in ("VIX", "VIXW"):
            self._note(f"{subject} priced on the index as if it were a share, and not on its futures", row)

    def _add_cash(self, row: Row, terms: dict[str, Any]) -> None:
        terms.setdefault("symbol", "cash")
        if "quantity" not in terms and self.cell(row, "market_value"):
            terms["quantity"] = self._number(row, "market_value")
        elif self.cell(row, "price") and self._number(row, "price") not in (0, 1):
            raise InputError(
                f"{self._where(row, 'price')}: cash has a price of 1. Give the amount as its quantity, "
                "or if the column of types means something else, set +columns.type=null"
            )

    def _signed(self, row: Row, quantity: float) -> float:
        if self._word(row, "side", SIDES) == "short":
            return -abs(quantity)
        if quantity < 0:
            raise InputError(f"{self._where(row, 'side')}: the side is long, but the quantity negative. Correct one")
        return quantity

    def _term(self, name: str, parameter: inspect.Parameter | None, row: Row, column: int) -> Any:
        cell = row.cells[column]
        if name in _TEXTS or _is(parameter, str):
            return cell
        if name in _TIMES:
            return self._time(name, row, column)
        if _is(parameter, bool) and cell.lower() in ("true", "false"):
            return cell.lower() == "true"
        value = self._numbers.read(row, column)
        return int(value) if _is(parameter, int) and value.is_integer() else value

    def _time(self, name: str, row: Row, column: int) -> float:
        """Years from a date, a number of years or trading days such as 10d."""
        cell, where = row.cells[column], self._table.where(row, column)
        if re.fullmatch(r"\d+\s*[dD]", cell):
            return years(name, cell)
        if looks_like_date(cell):
            date = self._dates.read(row, column)
            return self._until(max(date, self._asof) if name == "watch_from" else date, where)
        try:
            time = self._numbers.read(row, column)
        except Ambiguous:
            raise
        except InputError:
            raise InputError(f"{where}: {cell!r} is not a date or a number of years. Write it as 2024-12-31") from None
        if time > _MOST_YEARS:
            raise InputError(f"{where}: {cell!r} would be {time:g} years. Give a date, or years such as 0.25")
        return time

    def _until(self, date: datetime.date, where: str) -> float:
        self.has_dates = True
        if date < self._asof:
            raise InputError(f"{where}: {date} is in the past, as of {self._asof}. Remove the row, or set asof")
        return year_fraction(self._asof, date)

    def _word(self, row: Row, name: str, meanings: Mapping[str, str]) -> str | None:
        if not (text := self.cell(row, name)):
            return None
        if key(text) not in meanings:
            raise InputError(
                f"{self._where(row, name)}: {text!r} is not {' or '.join(dict.fromkeys(meanings.values()))}"
            )
        return meanings[key(text)]

    def _number(self, row: Row, name: str) -> float:
        return self._numbers.read(row, self._columns[name])

    def _where(self, row: Row, name: str) -> str:
        return self._table.where(row, self._columns.get(name))

    def _note(self, text: str, row: Row) -> None:
        self.notes.setdefault(text, []).append(str(row.number))


def _is(parameter: inspect.Parameter | None, kind: type) -> bool:
    return parameter is not None and (
        parameter.annotation in (kind, kind.__name__) or kind in get_args(parameter.annotation)
    )

"""Makes positions from a table's rows. Rows of one shape are read together, column by column."""

import datetime
import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import compress
from typing import Any

from torchrisk.errors import InputError
from torchrisk.instruments import TYPES, Autocallable, Instrument, Position
from torchrisk.instruments.european import PlainOption
from torchrisk.instruments.portfolio import Stated
from torchrisk.market.currencies import MINOR
from torchrisk.market.listings import MINI_MULTIPLIER, MULTIPLIER, Listing
from torchrisk.market.option_symbols import ListedOption, listed_option
from torchrisk.market.position_cells import TermReader
from torchrisk.market.position_columns import EXTRAS, TYPE_NAMES
from torchrisk.market.position_forms import Conventions, Form, Forms, RowError
from torchrisk.market.stated_values import StatedValues
from torchrisk.market.statements.descriptions import doubt_kinds, read_descriptions
from torchrisk.market.statements.holdings import WORDS, Holdings
from torchrisk.market.statements.other_rows import CASH
from torchrisk.market.table import Ambiguous, Row, key
from torchrisk.market.terms import POSITION_TERMS, Types, contract_terms, copies, make_contract, make_contracts

Terms = dict[str, list[Any]]
"""For each term, its value in each row."""

_MONEY_FUND = re.compile(r"[A-Z]{3}XX")
_LEVELS = ("strike", "barrier")
_BLOCK, _ORDINARY = 4096, Listing("")[1:]
_FULL = re.compile(r"(?:[0.,$(+-]*+[1-9][^%\n]*+\n)*+")
_NONZERO, _DIGIT = frozenset("123456789"), re.compile(r"\d")


class RowReader:
    """`positions` and `faults` are by row number. `lacks` says what is wrong with a symbol that has no prices."""

    def __init__(
        self,
        held: Holdings,
        types: Types,
        asof: datetime.date,
        dayfirst: bool | None,
        conventions: Conventions,
        lacks: Callable[[str], str | None],
    ) -> None:
        self._held, self._types, self._listings, self._lacks = held, types, conventions.listings, lacks
        self._described = read_descriptions(held)
        self._forms, self._reader = Forms(held, types, conventions), TermReader(held, asof, dayfirst)
        self._stated = StatedValues(held, bool(held.distinct("currency") - {"", *MINOR}))
        self._terms = {name for kind in types.values() for name in contract_terms(kind)}
        self._priced: set[str] = set()
        self._traits: dict[Any, Hashable] = {}
        self._options: dict[str, ListedOption | None] = {}
        self.positions: dict[int, Position] = {}
        self.faults: dict[int, str] = {}
        self.has_dates = False
        """Whether a position of some size has one."""
        # In blocks, so that the many passes over each stay in the processor's cache.
        blocks = (held.table.rows[start : start + _BLOCK] for start in range(0, len(held.table.rows), _BLOCK))
        for (trait, *_), rows in (shape for block in blocks for shape in self._shapes(block).items()):
            try:
                if isinstance(trait, InputError):
                    raise RowError("symbol", str(trait))
                self._read(rows, self._forms(rows[0], self._options[held.cell(rows[0], "symbol")], trait == "cash"))
            except RowError as error:
                self._refuse(rows, error.column, str(error))

    def _shapes(self, rows: list[Row]) -> dict[tuple[Hashable, ...], list[Row]]:
        """Rows have one shape if they have the same words, the same kind of symbol, and the same cells filled."""
        held, traits = self._held, self._traits
        names: list[Any] = held.cells("symbol", rows)
        if "underlying" in held.columns:
            names = list(zip(names, held.cells("underlying", rows), strict=True))
        if len(traits) > _BLOCK:
            traits.clear()
            self._options.clear()
        for name in set(names) - traits.keys():
            traits[name] = self._trait(*name) if isinstance(name, tuple) else self._trait(name)
        columns: list[list[Any]] = [list(map(traits.__getitem__, names))]
        if "maybe cash" in set(columns[0]):
            columns[0] = [
                self._cash_or_not(row) if trait == "maybe cash" else trait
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
        if name in _LEVELS and "%" in cell:
            return "%"
        return True if cell.strip("0.,") and _DIGIT.search(cell) else cell

    def _trait(self, symbol: str, underlying: str = "") -> Hashable:
        """What a symbol says of its row's form. An ordinary root says nothing that another would not."""
        try:
            option = self._options[symbol] = listed_option(symbol)
        except InputError as error:
            return error
        if (
            not symbol
            or (option is None and CASH.fullmatch(symbol))
            or _MONEY_FUND.fullmatch(symbol)
            or symbol == "null"
        ):
            return "maybe cash"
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
        return "cash" if is_cash else (None, None if symbol else "no symbol")

    def _read(self, rows: list[Row], form: Form) -> None:
        held, kind = self._held, self._types[form.type]
        own, option = contract_terms(kind), self._options[held.cell(rows[0], "symbol")]
        names, known = self._given(rows[0], own, issubclass(kind, PlainOption)), len(self.faults)
        terms = Terms()
        for name in names:
            try:
                terms[name] = self._reader.column(name, own.get(name), rows, self.faults)
            except Ambiguous:
                # An option's symbol gives its expiry and strike, whichever way the cells are meant.
                if option is None or name not in ("expiry", "strike"):
                    raise
        if form.settlement:
            terms["settlement"] = [form.settlement] * len(rows)
        is_size_open = "multiplier" not in terms and "strike" in own and kind in TYPES.values()
        if form.type == "cash":
            self._add_cash(rows, terms)
        if len(self.faults) == known and option is not None and form.listed is not None:
            self._add_listed(rows, option, form.listed, terms)
        elif own and option is None and held.cell(rows[0], "underlying"):
            terms["symbol"] = held.cells("underlying", rows)
        if len(self.faults) == known and form.side and "quantity" in terms:
            self._sign(rows, form.side, terms["quantity"])
        if len(self.faults) > known:
            if rest := [row for row in rows if row.number not in self.faults]:
                self._read(rest, form)
            return
        for name in ("symbol", "quantity"):
            if name not in terms:
                raise RowError(None, f"type {form.type!r} needs a value for {name}. Add it")
        terms.setdefault("multiplier", [1.0] * len(rows))
        percents = self._percents(rows, kind, terms)
        stated = self._stated(rows, terms, is_size_open=is_size_open and "strike" in terms, percents=percents)
        fields: Terms = {"quantity": terms["quantity"], "multiplier": terms["multiplier"]}
        fields |= {"stated": stated} if stated else {}
        if stated and "implied_vol" in own and "price" not in own:
            fields["price"] = self._prices(rows, kind, terms, stated, is_size_known=bool(option) or not is_size_open)
        if form.listed is not None and option is not None and form.listed.scale != 1:
            _scale(form.listed.scale, terms, fields)
        self._add(rows, form, terms, fields)
        self._add_notes(
            [row for row in rows if row.number in self.positions] if self.faults else rows, form, option, is_size_open
        )

    def _given(self, first: Row, own: Mapping[str, Any], is_plain: bool) -> list[str]:
        """The terms that a row's cells give. A vol of zero is how exports say that there is none."""
        held, found = self._held, []
        for name, at in held.columns.items():
            # NaN in a term is a fault, where a dash or N/A is a blank.
            is_given = held.cell(first, name) or (first.cells[at].lower() == "nan" and name in own)
            is_zero = name == "implied_vol" and not held.cell(first, name).strip("0.,") and held.cell(first, name)
            is_term = name in own or (name in POSITION_TERMS and name not in ("type", "price"))
            if is_term and is_given and not is_zero and not (name == "settlement" and is_plain):
                found.append(name)
        return found

    def _add_listed(self, rows: Sequence[Row], option: ListedOption, listed: Listing, terms: Terms) -> None:
        held, root = self._held, option.symbol
        if listed.is_adjusted and "multiplier" not in terms and root.casefold() != listed.symbol.casefold():
            raise RowError(
                "symbol",
                f"{root} is an adjusted contract, which need not deliver 100 shares of {listed.symbol}. "
                f"Give the row a multiplier, or give {root} a price: a hundredth of what it delivers",
            )
        options: list[Any] = [self._options[symbol] for symbol in terms["symbol"]]
        times = {}
        for date in {own.expiry for own in options}:
            try:
                times[date] = self._reader.until(date)
            except InputError as error:
                self._refuse(list(compress(rows, (own.expiry == date for own in options))), "symbol", str(error))
        found = {"strike": [own.strike for own in options], "expiry": [times.get(own.expiry, 0.0) for own in options]}
        for name, values in found.items():
            if terms.setdefault(name, values) != values:
                others = [not math.isclose(*pair) for pair in zip(terms[name], values, strict=True)]
                self._refuse(list(compress(rows, others)), name, f"the option's symbol has another {name}. Correct one")
        if "id" not in terms:
            terms["id"] = [" ".join(symbol.split()) for symbol in terms["symbol"]]
        is_ordinary = listed.symbol == root and not held.cell(rows[0], "underlying")
        pairs = zip(options, held.cells("underlying", rows), strict=True)
        terms["symbol"] = (
            [own.symbol for own in options]
            if is_ordinary
            else [self._listings(own.symbol, underlying).symbol for own, underlying in pairs]
        )
        terms.setdefault("multiplier", [float(MINI_MULTIPLIER if listed.is_mini else MULTIPLIER)] * len(rows))

    def _add_cash(self, rows: Sequence[Row], terms: Terms) -> None:
        held = self._held
        terms.setdefault("symbol", ["cash"] * len(rows))
        if "quantity" in terms:
            self._refuse(
                [row for row in rows if held.figure(row, "price") not in (None, 0, 1)],
                "price",
                "cash has a price of 1. Give the amount as its quantity, "
                "or if the column of types means something else, set +columns.type=null",
            )
        elif any(held.cells("market_value", rows)):
            terms["quantity"] = self._reader.column("market_value", None, rows, self.faults)

    def _sign(self, rows: Sequence[Row], side: str, quantities: list[float]) -> None:
        if side == "short":
            quantities[:] = [-abs(quantity) for quantity in quantities]
        else:
            negative = [row for row, quantity in zip(rows, quantities, strict=True) if quantity < 0]
            self._refuse(negative, "side", "the side is long, but the quantity negative. Correct one")

    def _percents(self, rows: Sequence[Row], kind: type[Instrument], terms: Terms) -> tuple[str, ...]:
        """The levels that are shares of today's spot. Those of an `initial` level are made prices here."""
        held = self._held
        names = tuple(
            name
            for name in _LEVELS
            if name in terms
            and name in held.columns
            and ("%" in held.cell(rows[0], name) or held.columns[name] in held.table.percents)
        )
        if not names or kind not in TYPES.values() or kind is Autocallable:
            return ()
        initials: list[Any] = held.figures("initial", rows)
        if not all(initials):
            return names
        for name in names:
            terms[name] = [share * initial for share, initial in zip(terms[name], initials, strict=True)]
        held.note("percentages in {} were read as shares of the initial level", rows)
        return ()

    def _prices(
        self, rows: Sequence[Row], kind: type[Instrument], terms: Terms, stated: list[Stated], *, is_size_known: bool
    ) -> list[float | None]:
        """The prices that may give implied vols. A plain option's market value stands in for a missing one."""
        held = self._held
        prices = [own.price for own in stated]
        if "price" in held.columns and None in prices:
            unread = [row for row, price in zip(rows, prices, strict=True) if price is None and held.cell(row, "price")]
            self._reader.column("price", None, unread, self.faults)
        if is_size_known and issubclass(kind, PlainOption) and "implied_vol" not in terms and None in prices:
            for at, own in enumerate(stated):
                units = terms["quantity"][at] * terms["multiplier"][at]
                is_open = not own.price and own.value and units and not own.is_in_pence
                if is_open and math.isfinite(price := abs(own.value / units)):
                    prices[at] = price
                    held.note("the options in {} have no price, and were priced at their market values", [rows[at]])
        return prices

    def _add(self, rows: Sequence[Row], form: Form, terms: Terms, fields: Terms) -> None:
        held, where = self._held, f"{self._held.table.source}, row "
        contracts = make_contracts(form.type, terms, self._types) if min(fields["multiplier"]) > 0 else None
        names = set(terms["symbol"]) if form.type != "cash" else set()
        if contracts is None:
            contracts = [self._contract(row, form, terms, at) for at, row in enumerate(rows)]
            names = {symbol for item in contracts if item is not None for symbol in item.symbols}
        missing = {name: fault for name in names - self._priced if (fault := self._lacks(name))}
        self._priced |= names - missing.keys()
        if missing:
            for row, item in zip(rows, contracts, strict=True):
                for symbol in (symbol for symbol in (item.symbols if item else ()) if symbol in missing):
                    self.faults.setdefault(row.number, f"{held.table.where(row)}, column symbol: {missing[symbol]}")
        if (first := next(filter(None, contracts), None)) is None:
            return
        numbers = [row.number for row in rows]
        fields |= {"instrument": contracts, "origin": [f"{where}{number}" for number in numbers]}
        fields |= {"id": terms["id"]} if "id" in terms else {}
        positions = copies(Position(first, is_style_assumed=form.is_style_assumed), fields)
        self.positions.update(zip(numbers, positions, strict=True))
        for number in self.faults.keys() & numbers if self.faults else ():
            del self.positions[number]

    def _contract(self, row: Row, form: Form, terms: Terms, at: int) -> Any:
        try:
            contract = make_contract(form.type, {name: column[at] for name, column in terms.items()}, self._types)
            return Position(contract, multiplier=terms["multiplier"][at]).instrument
        except InputError as error:
            self.faults.setdefault(row.number, f"{self._held.where(row)}: {error}")
            return None

    def _add_notes(self, rows: list[Row], form: Form, option: ListedOption | None, is_size_open: bool) -> None:
        if not rows:
            return
        held, own, first = self._held, contract_terms(self._types[form.type]), rows[0]
        notes = list(form.notes)
        if not self.has_dates and (option is not None or self._reader.dated):
            sized = [row for row in rows if self.positions[row.number].quantity]
            cells = (cell for name in own for cell in held.cells(name, sized))
            self.has_dates = bool(sized) and (option is not None or not self._reader.dated.isdisjoint(cells))
        for name in held.columns.keys() - {*own, *POSITION_TERMS, *EXTRAS, *WORDS}:
            if held.cell(first, name).strip("0.,") and not (name == "initial" and "%" in "".join(first.cells)):
                notes.append(f"{name} does not apply to the type in {{}}, and was not used")
        if option is not None and form.listed is not None:
            multiplier = self.positions[first.number].multiplier
            notes += _listing_notes(option.symbol, form.listed, multiplier, bool(held.cell(first, "underlying")))
        for text in notes:
            held.note(text, rows)
        unit = held.cell(first, "quantity_unit") or held.table.header[held.columns["quantity"]]
        counts_contracts = key(unit) in ("contract", "contracts", "lots")
        if is_size_open and option is None and (counts_contracts or held.cell(first, "right")):
            held.note(
                "the options in {} are on one share each. If they are contracts, add a multiplier",
                (row for row in rows if self.positions[row.number].multiplier == 1),
            )
        if "description" in held.columns:
            doubt_kinds(held, [row for row in rows if row.number not in self._described], form.type)
        scale = form.listed.scale if form.listed and option else 1
        described = [row for row in rows if row.number in self._described] if self._described else []
        held.note(
            "the description in {} gives another type, strike or expiry than was read from the row's own columns",
            (row for row in described if self._is_misnamed(row, form, scale)),
        )

    def _is_misnamed(self, row: Row, form: Form, scale: int) -> bool:
        named, item = self._described[row.number], self.positions[row.number].instrument
        if not form.type.endswith(named.type) or not math.isclose(getattr(item, "strike", 0), named.strike * scale):
            return True
        try:
            return abs(item.expiry - self._reader.until(named.expiry)) > 3 / 365
        except InputError:
            return True

    def _refuse(self, rows: Sequence[Row], column: str | None, text: str) -> None:
        for row in rows:
            self.faults.setdefault(row.number, f"{self._held.where(row, column)}: {text}")


def _scale(scale: int, terms: Terms, fields: Terms) -> None:
    """From options on a fraction of an index to fewer on the whole of it."""
    terms["strike"] = [strike * scale for strike in terms["strike"]]
    fields["multiplier"] = [size / scale for size in fields["multiplier"]]
    if "stated" in fields:
        fields["price"] = [price and price * scale for price in fields["price"]]
        fields["stated"] = [own._replace(price=own.price and own.price * scale) for own in fields["stated"]]


def _listing_notes(root: str, listed: Listing, multiplier: float, has_underlying: bool) -> list[str]:
    subject, notes = f"the {root} options in {{}} are", []
    if listed.is_adjusted or listed.is_mini:
        kind = "minis" if listed.is_mini else "adjusted contracts"
        notes.append(f"{subject} {kind}, and are priced on {multiplier:g} units of {listed.symbol} and nothing else")
    elif listed.scale != 1:
        notes.append(f"{subject} priced on {listed.symbol}, at {listed.scale} times their strikes")
    elif root.casefold() != listed.symbol.casefold() and not listed.is_index and not has_underlying:
        notes.append(f"{subject} taken to be on {listed.symbol}")
    if root.lstrip("$^") in ("VIX", "VIXW"):
        notes.append(f"{subject} priced on the index as if it were a share, and not on its futures")
    return notes

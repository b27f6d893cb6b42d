"""Makes positions from a table's rows. Rows of one shape are read together, column by column."""

import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

from torchrisk.errors import InputError
from torchrisk.instruments import TYPES, Instrument, Position
from torchrisk.instruments.portfolio import Stated
from torchrisk.market.currencies import MINOR
from torchrisk.names import MORNING_ROOTS
from torchrisk.tables.listings import MINI_MULTIPLIER, MULTIPLIER, Listing
from torchrisk.tables.option_symbols import ListedOption
from torchrisk.tables.position_cells import TermReader
from torchrisk.tables.position_forms import Conventions, Form, Forms, RowError
from torchrisk.tables.position_notes import note_listing, note_rows, note_sizes
from torchrisk.tables.position_shapes import IS_CASH, LEVELS, Shapes
from torchrisk.tables.stated_values import StatedValues
from torchrisk.tables.statements.descriptions import doubt_kinds, doubt_terms, read_descriptions
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.statements.units import row_currencies
from torchrisk.tables.table import Ambiguous, Row
from torchrisk.tables.terms import POSITION_TERMS, Types, contract_terms, copies, make_contract, make_contracts

Terms = dict[str, list[Any]]
"""For each term, its value in each row."""

_BLOCK = 4096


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
        self._shapes, self._asof = Shapes(held, types, conventions.listings, lacks), asof
        self._priced, self._currencies = set[str](), row_currencies(held)
        self._options = self._shapes.options
        self.positions: dict[int, Position] = {}
        self.faults = held.faults
        self.has_dates = False
        """Whether a position of some size has one."""
        # In blocks, so that the many passes over each stay in the processor's cache.
        sound = [row for row in held.table.rows if row.number not in self.faults] if self.faults else held.table.rows
        blocks = (sound[start : start + _BLOCK] for start in range(0, len(sound), _BLOCK))
        for (trait, *_), rows in (shape for block in blocks for shape in self._shapes(block).items()):
            try:
                if isinstance(trait, InputError):
                    raise RowError("symbol", str(trait))
                self._read(rows, self._forms(rows[0], self._options[held.cell(rows[0], "symbol")], trait == IS_CASH))
            except RowError as error:
                self._held.refuse(rows, error.column, str(error))

    def _read(self, rows: list[Row], form: Form) -> None:
        held, kind = self._held, self._types[form.type]
        own, option = contract_terms(kind), self._options[held.cell(rows[0], "symbol")]
        names, known = self._given(rows[0], own, kind.may_deliver), len(self.faults)
        terms, has_past = Terms(), not {"start", "dates"}.isdisjoint(names) and "dates" in own
        for name in names:
            try:
                terms[name] = self._reader.column(name, own.get(name), rows, self.faults, has_past=has_past)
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
        if kind.is_on_curves or kind.is_linear:
            # A price there is not that of a unit, and a future's stated value may be its notional.
            values = held.figures("market_value", rows) if kind.is_on_curves else [None] * len(rows)
            pairs = zip(values, held.cells("currency", rows), strict=True)
            stated = [Stated(value=value, is_in_pence=currency in MINOR) for value, currency in pairs]
        else:
            percents = self._percents(rows, kind, terms)
            stated = self._stated(rows, terms, is_size_open=is_size_open and "strike" in terms, percents=percents)
        fields: Terms = {"quantity": terms["quantity"], "multiplier": terms["multiplier"]}
        fields |= {"stated": stated} if stated else {}
        if "netting_set" in held.columns:
            fields["netting_set"] = [row.cells[held.columns["netting_set"]] or None for row in rows]
        fields |= {"currency": [self._currencies.get(row.number) for row in rows]} if self._currencies else {}
        if stated and "implied_vol" in own and "price" not in own:
            fields["price"] = self._prices(rows, kind, terms, stated, is_size_known=bool(option) or not is_size_open)
        if form.listed is not None and option is not None and form.listed.scale != 1:
            _scale(form.listed.scale, terms, fields)
        if option is not None and option.symbol in MORNING_ROOTS:
            roots = (self._options[symbol] for symbol in held.cells("symbol", rows))
            fields["is_settled_at_open"] = [own is not None and own.symbol in MORNING_ROOTS for own in roots]
        self._add(rows, form, terms, fields)
        if made := [row for row in rows if row.number in self.positions] if self.faults else rows:
            self._add_notes(made, form, option, is_size_open)

    def _given(self, first: Row, own: Mapping[str, Any], is_plain: bool) -> list[str]:
        """The terms that a row's cells give. A vol or rebate of zero is how exports say that there is none."""
        held, found = self._held, []
        for name, at in held.columns.items():
            # NaN in a term is a fault, where a dash or N/A is a blank.
            is_given = held.cell(first, name) or (first.cells[at].lower() == "nan" and name in own)
            is_zero = (
                name in ("implied_vol", "rebate")
                and own.get(name)
                and own[name].default is None
                and not held.cell(first, name).strip("0.,")
                and held.cell(first, name)
            )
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
                self._held.refuse(list(compress(rows, (own.expiry == date for own in options))), "symbol", str(error))
        found = {"strike": [own.strike for own in options], "expiry": [times.get(own.expiry, 0.0) for own in options]}
        for name, values in found.items():
            if terms.setdefault(name, values) != values:
                others = [not math.isclose(*pair) for pair in zip(terms[name], values, strict=True)]
                self._held.refuse(
                    list(compress(rows, others)), name, f"the option's symbol has another {name}. Correct one"
                )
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
            self._held.refuse(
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
            self._held.refuse(negative, "side", "the side is long, but the quantity negative. Correct one")

    def _percents(self, rows: Sequence[Row], kind: type[Instrument], terms: Terms) -> tuple[str, ...]:
        """The levels that are shares of today's spot. Those of an `initial` level are made prices here."""
        held = self._held
        names = tuple(
            name
            for name in LEVELS
            if name in terms
            and name in held.columns
            and ("%" in held.cell(rows[0], name) or held.columns[name] in held.table.percents)
        )
        if not names or kind not in TYPES.values() or "strike" not in terms:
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
        if is_size_known and kind.may_deliver and "implied_vol" not in terms and None in prices:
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
        names = set(terms["symbol"]) if form.type != "cash" and not self._types[form.type].is_on_curves else set()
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
            self._held.refuse([row], None, str(error))
            return None

    def _add_notes(self, rows: list[Row], form: Form, option: ListedOption | None, is_size_open: bool) -> None:
        held, own = self._held, contract_terms(self._types[form.type])
        if not self.has_dates and (option is not None or self._reader.dated):
            sized = [row for row in rows if self.positions[row.number].quantity]
            cells = (cell for name in own for cell in held.cells(name, sized))
            self.has_dates = bool(sized) and (option is not None or not self._reader.dated.isdisjoint(cells))
        note_rows(held, rows, form, own)
        if (
            "watch_from" in own
            and held.cell(rows[0], "watch_from")
            and not held.cell(rows[0], "start") + held.cell(rows[0], "touched")
        ):
            held.note(
                "the barriers in {} have been watched since before today, and were taken to be untouched. "
                "Give start, or touched",
                (row for row in rows if self._reader.is_past(row, "watch_from")),
            )
        if option is not None and form.listed is not None:
            note_listing(held, rows, option.symbol, form.listed, self.positions[rows[0].number].multiplier)
        elif is_size_open:
            note_sizes(held, rows, self.positions)
        if "description" in held.columns:
            doubt_kinds(held, [row for row in rows if row.number not in self._described], form.type)
            scale = form.listed.scale if form.listed and option else 1
            named = ((row, self._described[row.number]) for row in rows if row.number in self._described)
            doubt_terms(held, named, self.positions, form.type, scale, self._asof)


def _scale(scale: int, terms: Terms, fields: Terms) -> None:
    """From options on a fraction of an index to fewer on the whole of it."""
    terms["strike"] = [strike * scale for strike in terms["strike"]]
    fields["multiplier"] = [size / scale for size in fields["multiplier"]]
    if "stated" in fields:
        fields["price"] = [price and price * scale for price in fields["price"]]
        fields["stated"] = [own._replace(price=own.price and own.price * scale) for own in fields["stated"]]

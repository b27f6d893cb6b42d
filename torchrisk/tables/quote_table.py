"""Option chains: a row an option, or calls and puts side by side."""

import datetime
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from torchrisk.errors import InputError, listing, one_of
from torchrisk.market.quotes import Quote, Quotes
from torchrisk.tables.dates import Dates, looks_like_date, parse_date
from torchrisk.tables.listings import Listings
from torchrisk.tables.numbers import MISSING, Numbers
from torchrisk.tables.option_symbols import ListedOption, is_option_symbol, listed_option
from torchrisk.tables.position_columns import RIGHTS, STYLES
from torchrisk.tables.prices import file_stem, tables_of
from torchrisk.tables.table import Row, Source, Table, read_table
from torchrisk.times import as_date

# Titles in lower case, with nothing but their letters and digits. The likeliest comes first.
_TITLES = {
    name: titles.split()
    for name, titles in {
        "strike": "strike strikeprice exerciseprice strikes k",
        "expiry": "expiry expiration expirationdate expirydate expiredate expdate exdate exp maturity maturitydate "
        "lasttradedateorcontractmonth",
        "type": "optiontype putcall callput cpflag right cp pc callorput type",
        "bid": "bid bidprice bestbid bideod bid1545 pxbid",
        "ask": "ask askprice bestask bestoffer offer askeod ask1545 pxask",
        "underlying": "underlyingsymbol underlying underlyingticker actsymbol ticker symbol root",
        "root": "root optionroot tradingclass",
        "spot": "underlyingprice underlyinglast spot spotprice stockprice undprice activeunderlyingprice "
        "activeunderlyingprice1545 underlyingclose",
        "date": "quotedate datadate asof asofdate date quotedatetime snapshotdate",
        "traded": "lasttradedate lasttradetime",
        "days": "dte daystoexpiration daystoexpiry",
        "style": "style exercisestyle exercise optionstyle",
    }.items()
}
_SIDED = re.compile(r"(c|calls?|p|puts?)?(bid|ask|offer)(?:price)?(c|calls?|p|puts?|\d)?")
_LAST = re.compile(r"last(?: price)?: *\$?(\d[\d,]*\.?\d*)", re.IGNORECASE)
_DATED = re.compile(r"(?:date|as of):? *(.*?\d{4})\b", re.IGNORECASE)
_FILE_DATE = re.compile(r"(?<!\d)(20\d\d)[-_]?([01]\d)[-_]?([0-3]\d)(?!\d)")
_NOT_SYMBOLS = {"chain", "chains", "option", "options", "quotes", "quote", "quotedata", "calls", "puts", "data"}


class _Side(NamedTuple):
    """The columns of one option in each row."""

    type: str | None
    bid: int
    ask: int
    symbol: int | None


def read_quotes(
    source: Source | Sequence[Source] | Mapping[str, Source],
    *,
    asof: datetime.date | str | None = None,
    symbols: Sequence[str] | None = None,
    listed_style: str = "american",
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Quotes:
    """Read option chains with bids and asks, as Cboe, yfinance and brokers export them. Give them to `fit_surfaces`.

    `source` is as for `read_prices`. `asof` is their date if the files give none, and picks one if they give several.
    `symbols` are those that the market has, if that is known. Options on an index are European, and the rest are
    of the `listed_style` unless a column says.
    """
    is_american = one_of("listed_style", listed_style, ("european", "american")) == "american"
    given, chains = None if asof is None else as_date("asof", asof), []
    for name, item in tables_of(source):
        table = read_table(item, _find_header, "the columns bid and ask, and strike or an option's symbol", encoding)
        chains.append(_Chain(table, name, file_stem(item) or "", given, symbols, is_american, decimal, dayfirst))
    dates = {chain.asof for chain in chains}
    if len(dates) > 1:
        found = listing(f"{chain.table.source} ({chain.asof})" for chain in chains)
        raise InputError(f"the chains are of different dates: {found}. Give those of one date")
    return Quotes(
        [quote for chain in chains for quote in chain.quotes],
        dates.pop(),
        {symbol: median(own) for chain in chains for symbol, own in chain.spots.items()},
        listing((chain.table.source for chain in chains), 3),
        [text for chain in chains for text in chain.table.warnings],
    )


def _plain(title: str) -> str:
    return re.sub(r"[^a-z\d]", "", title[:100].lower())


def _find_header(rows: Sequence[Row]) -> int | None:
    for at, row in enumerate(rows):
        titles = list(map(_plain, row.cells))
        if _prices(titles, "bid") and _prices(titles, "ask") and len(titles) > 2:
            after = rows[at + 1].cells if at + 1 < len(rows) else []
            if not set(titles).isdisjoint(_TITLES["strike"]) or any(map(is_option_symbol, after)):
                return at
    return None


def _prices(titles: Sequence[str], name: str) -> list[tuple[int, str | None]]:
    """The places of the bids or the asks, each with the type that its title names."""
    found = [
        (at, RIGHTS.get((match[1] or match[3] or " ")[0]))
        for at, title in enumerate(titles)
        if (match := _SIDED.fullmatch(title)) and match[2].replace("offer", "ask") == name
    ]
    for title in _TITLES[name]:
        if not found and title in titles:
            found.append((titles.index(title), None))
    return found


class _Chain:
    """One table's `quotes`, `spots` and `asof`."""

    def __init__(
        self,
        table: Table,
        name: str | None,
        stem: str,
        asof: datetime.date | None,
        symbols: Sequence[str] | None,
        is_american: bool,
        decimal: str | None,
        dayfirst: bool | None,
    ) -> None:
        self.table, self._listings, self._is_american = table, Listings(symbols), is_american
        titles = list(map(_plain, table.header))
        coded = [at for at in range(len(titles)) if any(is_option_symbol(row.cells[at]) for row in table.rows[:20])]
        self._at: dict[str, int] = {}
        for column, names in _TITLES.items():
            found = (titles.index(own) for own in names if own in titles and titles.index(own) not in coded)
            if (first := next(found, None)) is not None:
                self._at[column] = first
        if "underlying" in self._at and re.fullmatch(r"\d+[.,]\d+", table.rows[0].cells[self._at["underlying"]]):
            self._at["spot"] = self._at.pop("underlying")
        sides = self._sides(titles, coded)
        figures = [*(at for side in sides for at in side[1:3]), *map(self._at.get, ("strike", "spot"))]
        self._numbers = Numbers(table, (at for at in figures if at is not None), decimal)
        self._dates = Dates(table, (self._at[own] for own in ("expiry", "date") if own in self._at), dayfirst)
        # OptionMetrics gives strikes in thousandths.
        self._strike_unit = 1000 if {"strikeprice", "bestoffer", "cpflag"} <= {*titles} else 1
        words = [word for word in re.split(r"[_\s]", stem) if word.isalpha() and word.lower() not in _NOT_SYMBOLS]
        self._name, self._guess = name, symbols[0] if symbols and len(symbols) == 1 else "".join(words[:1]).upper()
        table.drop([row for row in table.rows if sum(map(bool, row.cells)) == 1], "taken for a heading")
        self._keep_one_date(asof)
        pairs = [(row, quote) for row in table.rows for side in sides for quote in self._quote(row, side)]
        if not pairs:
            raise InputError(f"{table.source} has no quotes under its header")
        self.quotes, self.spots = [quote for _, quote in pairs], dict[str, list[float]]()
        above = " | ".join(cell for row in table.above for cell in row.cells)
        for row, quote in pairs:
            if (spot := self._figure(row, self._at.get("spot"))) > 0:
                self.spots.setdefault(quote.underlying, []).append(spot)
        if (last := _LAST.search(above)) and len({quote.underlying for quote in self.quotes}) == 1:
            self.spots.setdefault(self.quotes[0].underlying, [float(last[1].replace(",", ""))])
        self.asof = self._date(pairs, above, stem, asof)

    def _sides(self, titles: Sequence[str], coded: Sequence[int]) -> list[_Side]:
        bids, asks = _prices(titles, "bid"), _prices(titles, "ask")
        if len(bids) != len(asks) or len(bids) > 2:
            raise InputError(f"{self.table.source} needs one bid and one ask, or one of each for calls and for puts")
        if len(bids) == 1:
            return [_Side(bids[0][1], bids[0][0], asks[0][0], coded[0] if coded else None)]
        # With no word in their titles, calls are on the left, unless a row above says otherwise.
        above = [_plain(cell)[:3] for row in self.table.above[-1:] for cell in row.cells]
        order = ("put", "call") if [own for own in above if own in ("cal", "put")][:1] == ["put"] else ("call", "put")
        symbols = coded if len(coded) == 2 else (None, None)
        return [
            _Side(bid[1] or kind, bid[0], ask[0], symbol)
            for bid, ask, kind, symbol in zip(bids, asks, order, symbols, strict=True)
        ]

    def _keep_one_date(self, asof: datetime.date | None) -> None:
        if "date" not in self._at:
            return
        dates = [self._dates.read(row, self._at["date"]) for row in self.table.rows]
        if len(set(dates)) > 1:
            chosen = max((date for date in dates if asof is None or date <= asof), default=min(dates))
            self.table.rows = [row for row, date in zip(self.table.rows, dates, strict=True) if date == chosen]
            self.table.warnings.append(f"{self.table.source} has quotes of several dates. Those of {chosen} were used.")

    def _cell(self, row: Row, name: str) -> str:
        return row.cells[self._at[name]] if name in self._at else ""

    def _figure(self, row: Row, column: int | None) -> float:
        is_blank = column is None or row.cells[column].lower() in MISSING
        return math.nan if column is None or is_blank else self._numbers.read(row, column)

    def _quote(self, row: Row, side: _Side) -> Iterator[Quote]:
        """None for the empty half of a row."""
        table, code = self.table, "" if side.symbol is None else row.cells[side.symbol]
        if side.type and not (code or row.cells[side.bid] or row.cells[side.ask]):
            return
        option = listed_option(code) or self._from_columns(row, side)
        named = self._name or self._cell(row, "underlying")
        if not (root := option.symbol or self._cell(row, "root") or named or self._guess):
            raise InputError(f"{table.source} does not name its underlying. Add a column symbol")
        listed = self._listings(root, named if self._name else "")
        style = STYLES.get(self._cell(row, "style").lower())
        is_american = listed.is_american_index or (self._is_american and not listed.is_index)
        strike, bid, ask = (
            own * listed.scale for own in (option.strike, self._figure(row, side.bid), self._figure(row, side.ask))
        )
        underlying = "" if listed.is_adjusted and listed.symbol != root else listed.symbol
        terms = underlying or root, is_american if style is None else style == "american", table.where(row)
        yield Quote(root, option.type, option.expiry, strike, bid, ask, *terms)

    def _from_columns(self, row: Row, side: _Side) -> ListedOption:
        table = self.table
        for name in ("strike", "expiry", *["type"] * (side.type is None)):
            if name not in self._at:
                raise InputError(f"{table.where(row)} needs an option's symbol, or the table a column {name!r}")
        if (kind := side.type or RIGHTS.get(self._cell(row, "type").lower().removesuffix("s"))) is None:
            raise InputError(f"{table.where(row, self._at['type'])}: {self._cell(row, 'type')!r} is not call or put")
        if (strike := self._numbers.read(row, self._at["strike"]) / self._strike_unit) <= 0:
            raise InputError(f"{table.where(row, self._at['strike'])}: a strike must be above zero")
        return ListedOption("", kind, strike, self._dates.read(row, self._at["expiry"]))

    def _date(
        self, pairs: Sequence[tuple[Row, Quote]], above: str, stem: str, given: datetime.date | None
    ) -> datetime.date:
        """From the surest sign of it. A chain that was saved on a weekend is Friday's."""
        table, stated = self.table, _DATED.search(above)
        days = [
            (quote, cell) for row, quote in pairs if re.fullmatch(r"\d{1,5}(\.0+)?", cell := self._cell(row, "days"))
        ]
        traded = [row for row, _ in pairs if looks_like_date(self._cell(row, "traded"))]
        date: datetime.date | None = None
        if "date" in self._at:
            return self._dates.read(table.rows[0], self._at["date"])
        if stated and looks_like_date(stated[1]):
            date = parse_date(stated[1], dayfirst=False)
        elif days:
            starts = Counter(quote.expiry - datetime.timedelta(int(float(cell))) for quote, cell in days)
            date = starts.most_common(1)[0][0]
        elif traded:
            dates = Dates(table, [self._at["traded"]], False)
            date = max(dates.read(row, self._at["traded"]) for row in traded)
            # Few options trade on any one day, so this is only the earliest that the chain can be.
            date = given if given and 0 < (given - date).days < 5 else date
        elif given:
            table.warnings.append(f"{table.source} has no date, and was taken to be of {given}.")
            return given
        elif (match := _FILE_DATE.search(stem)) and looks_like_date("-".join(match.groups())):
            date = as_date(f"the date in the name of {table.source}", "-".join(match.groups()))
            table.warnings.append(f"{table.source} was taken to be of {date}, from its name. asof gives another date.")
        if date is None:
            raise InputError(f"{table.source} does not say on which date it was quoted. Give asof=DATE")
        return date - datetime.timedelta(max(date.weekday() - 4, 0))

"""Tables of rates: histories of par yields and of overnight rates, quotes under ORE's keys, and swaptions' vols."""

import datetime
import functools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torchrisk.errors import InputError, listing
from torchrisk.market.bootstrap import PAR_YIELDS, SWAP_RATES, Bootstrap, QuotedCurve
from torchrisk.market.currencies import currency_code, tenor_name
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.overnight import Overnight
from torchrisk.market.schedules import Doubles
from torchrisk.tables.dates import Dates, looks_like_date, parse_date, tenor_years
from torchrisk.tables.numbers import Numbers
from torchrisk.tables.price_headers import DATE_NAMES
from torchrisk.tables.price_series import Derived
from torchrisk.tables.table import Row, Source, Table, column_key, named_header, read_table
from torchrisk.times import as_date

QUOTED = dict.fromkeys(("par_yield", "par_rate"), PAR_YIELDS) | dict.fromkeys(("swap_rate", "ois_rate"), SWAP_RATES)
"""The titles of a column of quotes, and their kinds."""
_KEY = re.compile(r"(IR_SWAP|MM|SWAPTION)/(\w+)/([A-Z]{3})/([\w/.+-]+)")
_FRED = re.compile(r"dgs(\d+)(mo)?")
_OVERNIGHT = {
    "date": ("effective_date", "observation_date", *DATE_NAMES),
    "rate": ("sofr", "estr", "sonia", "tona", "saron", "corra", "effr", "fixing", "obs_value", "value", "close"),
}
_SWAPTIONS = {"expiry": ("option_tenor",), "tenor": ("swap_tenor", "term"), "vol": ("normal_vol", "nvol", "volatility")}
_HIGHEST_FRACTION, _UNIT_JUMP, _LEAST_SHARE, _STALE_DAYS = 0.3, 30, 0.9, 7


def fractions(table: Table, columns: Sequence[int], values: Doubles) -> Doubles:
    """The `values` of some columns, which are in percent if the table says so or any is above 30%."""
    if any("%" in row.cells[at] for row in table.rows for at in columns) or table.percents.intersection(columns):
        return values
    if np.nanmax(np.abs(values)) > _HIGHEST_FRACTION:
        return values / 100
    if np.nanmax(np.abs(values)) > _HIGHEST_FRACTION / 3:
        table.warnings.append(
            f"{table.source} was read in fractions, so 0.1 is 10%. If it is in percent, add % to its titles."
        )
    return values


def find_tenors(rows: Sequence[Row]) -> int | None:
    return next((at for at, row in enumerate(rows) if sum(bool(_tenor(cell)) for cell in row.cells) > 1), None)


def find_keys(rows: Sequence[Row]) -> int | None:
    return next((at for at, row in enumerate(rows) if any(_KEY.search(cell) for cell in row.cells)), None)


def _tenor(title: str) -> float | None:
    name = column_key(title[:40])
    return int(match[1]) / (12 if match[2] else 1) if (match := _FRED.fullmatch(name)) else tenor_years(name)


def _by_date(table: Table, column: int, dayfirst: bool | None) -> list[datetime.date]:
    """Puts the rows in order."""
    reader, rows = Dates(table, [column], dayfirst), dict[datetime.date, Row]()
    for row in table.rows:
        if rows.setdefault(date := reader.read(row, column), row).cells != row.cells:
            raise InputError(f"{table.where(row)}: {date} is in an earlier row too. Keep one")
    table.rows = [rows[date] for date in sorted(rows)]
    return sorted(rows)


class Yields:
    """Par yields of one `currency`. `values` are fractions [dates, tenors], NaN where there is none."""

    def __init__(self, table: Table, currency: str, decimal: str | None, dayfirst: bool | None) -> None:
        found = sorted((own, at) for at, own in enumerate(map(_tenor, table.header)) if own)
        self.source, self.currency, self.tenors = (
            table.source,
            currency_code("currency", currency),
            [own for own, _ in found],
        )
        columns = [at for _, at in found]
        table.require_distinct(f"{own:g} years" for own in self.tenors)
        dated = (at for at, cell in enumerate(table.rows[0].cells) if at not in columns and looks_like_date(cell))
        if (when := next(dated, None)) is None:
            raise InputError(f"{table.source} needs a column of dates beside its tenors")
        table.warn_unused([when, *columns])
        table.percents |= {at for at in columns if "%" in table.header[at]}
        dates, numbers = _by_date(table, when, dayfirst), Numbers(table, columns, decimal)
        values = np.stack([numbers.column(table.rows, at, gaps=True) for at in columns], axis=1)
        if not (is_kept := (~np.isnan(values)).sum(axis=1) > 1).any():
            raise InputError(f"{table.source} has no date with two yields or more")
        self.dates, rows = (
            np.array(dates)[is_kept].tolist(),
            [row for row, own in zip(table.rows, is_kept, strict=True) if own],
        )
        table.drop([row for row, own in zip(table.rows, is_kept, strict=True) if not own], "found to have no curve")
        self.values, self.warnings = fractions(table, columns, values[is_kept]), table.warnings
        sizes = np.nanmax(np.abs(self.values), axis=1).clip(min=1e-9)
        for at in np.flatnonzero(np.abs(np.diff(np.log(sizes))) > np.log(_UNIT_JUMP))[:1].tolist():
            raise InputError(
                f"{table.where(rows[at + 1])} is in another unit than the date before. Give percent or fractions"
            )

    def __repr__(self) -> str:
        return f"Yields({self.currency}, {self.dates[0]} to {self.dates[-1]})"

    def curve(self, asof: datetime.date | str | None = None) -> QuotedCurve:
        """That of the last date up to `asof`."""
        today = self.dates[-1] if asof is None else as_date("asof", asof)
        if not (count := sum(date <= today for date in self.dates)):
            raise InputError(f"{self.source} begins on {self.dates[0]}, after {today}. Give earlier yields")
        row, date, warnings = self.values[count - 1], self.dates[count - 1], list(self.warnings)
        warnings += [f"{self.source}: the curve is that of {date}, well before {today}."] * (
            (today - date).days > _STALE_DAYS
        )
        if lacking := [f"{self.tenors[at]:.3g}" for at in np.flatnonzero(np.isnan(row) & self._is_usual).tolist()]:
            warnings.append(
                f"{self.source} has no yield on {date} at {listing(lacking)} years, so the curve is a guess there."
            )
        quotes = {tenor: own for tenor, own in zip(self.tenors, row.tolist(), strict=True) if not np.isnan(own)}
        return QuotedCurve(quotes, PAR_YIELDS, currency=self.currency, asof=today, warnings=warnings)

    def discount_factors(self) -> tuple[dict[str, Derived], list[str]]:
        """A history for each tenor that nearly all dates have, and warnings."""
        is_kept = self._is_usual | (self._is_usual.sum() < 2)
        tenors, values = np.array(self.tenors), self.values.copy()
        gaps = np.flatnonzero(np.isnan(values[:, is_kept]).any(axis=1))
        for row in gaps:
            # A missing yield moves as those on each side of it.
            before = values[row - 1] if row else 0 * tenors
            is_known = ~np.isnan(values[row] - before)
            guess = before + (
                np.interp(tenors, tenors[is_known], (values[row] - before)[is_known]) if is_known.any() else 0
            )
            values[row] = np.where(is_kept & np.isnan(values[row]), guess, values[row])
        bootstrap = Bootstrap(tenors[is_kept].tolist(), PAR_YIELDS, self.currency, None)
        factors = np.exp(-bootstrap(torch.from_numpy(values[:, is_kept])).numpy() * tenors[is_kept])
        days = np.array([date.toordinal() for date in self.dates])
        series = {
            tenor_name(self.currency, tenor): Derived(self.source, days, own.copy)
            for tenor, own in zip(tenors[is_kept].tolist(), factors.T, strict=True)
        }
        note = f"{self.source}: on {len(gaps):,} dates a yield is missing, and was taken to move as its neighbours did."
        return series, [*self.warnings, *[note] * bool(len(gaps))]

    def overnight(self) -> Overnight:
        """The shortest yield, in place of past fixings."""
        shortest = np.take_along_axis(self.values, np.isnan(self.values).argmin(axis=1)[:, None], axis=1)[:, 0]
        note = "The shortest yields stand in for past overnight rates, in: {}. overnight=FILE gives the true ones."
        return Overnight(self.source, np.array([date.toordinal() for date in self.dates]), shortest, note)

    @functools.cached_property
    def _is_usual(self) -> np.ndarray:
        return (~np.isnan(self.values)).mean(axis=0) >= _LEAST_SHARE


def read_yields(
    source: Source,
    *,
    currency: str = "USD",
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Yields:
    """Read par yields as the US Treasury exports them: a date and a column for each tenor, in percent or fractions."""
    table = read_table(source, find_tenors, "a date and a column for each tenor, such as 2 Yr", encoding)
    return Yields(table, currency, decimal, dayfirst)


def read_overnight(
    source: Source, *, decimal: str | None = None, dayfirst: bool | None = None, encoding: str | None = None
) -> Overnight:
    """Read one currency's past overnight rates, from the columns date and rate, in percent or fractions."""
    table = read_table(
        source, named_header(*_OVERNIGHT, aliases=_OVERNIGHT, least=2), "the columns date and rate", encoding
    )
    places = table.columns(_OVERNIGHT, (), _OVERNIGHT)
    days = np.array([date.toordinal() for date in _by_date(table, places["date"], dayfirst)])
    rates = Numbers(table, [places["rate"]], decimal).column(table.rows, places["rate"], gaps=True)
    if np.isnan(rates).all():
        raise InputError(f"{table.source} has no rate under its header")
    rates = fractions(table, [places["rate"]], rates)
    doubts = " ".join(text for text in table.warnings if "fractions" in text)
    return Overnight(table.source, days[~np.isnan(rates)], rates[~np.isnan(rates)], doubts)


def _keyed(
    table: Table, kinds: Sequence[str], currency: str | None, decimal: str | None
) -> Iterator[tuple[re.Match[str], float, str]]:
    """The key, the quote and the date of each row of some `kinds`. Such a table has no header."""
    rows = [Row(table.rows[0].number - 1, table.header), *table.rows]
    table.rows, table.header = rows, [""] * len(table.header)
    at = next(at for at, cell in enumerate(rows[0].cells) if _KEY.search(cell))
    if at + 1 == len(table.header):
        raise InputError(f"{table.source} needs a date, a key and a quote in each row, between commas")
    found = [(row, match) for row in rows if (match := _KEY.fullmatch(row.cells[at])) and match[1] in kinds]
    if len(currencies := sorted({match[3] for _, match in found})) > 1 and currency is None:
        raise InputError(f"{table.source} has quotes in {listing(currencies)}. Map each currency to the file")
    if not (found := [(row, match) for row, match in found if currency in (None, match[3])]):
        raise InputError(f"{table.source} has no quotes of {listing(kinds)}{f' in {currency}' * bool(currency)}")
    numbers = Numbers(table, [at + 1], decimal)
    return ((match, numbers.read(row, at + 1), row.cells[0] * bool(at)) for row, match in found)


def keyed_curve(table: Table, asof: datetime.date | str | None, currency: str | None, decimal: str | None) -> ZeroCurve:
    quotes, dates = dict[float, float](), set[str]()
    for match, quote, date in _keyed(table, ("IR_SWAP", "MM"), currency, decimal):
        floating, length = f"1D/{match[4]}".split("/")[-2:]
        if (tenor := tenor_years(length)) is None or (match[1] == "IR_SWAP" and floating != "1D"):
            raise InputError(f"{table.source}: {match[0]} is no overnight swap with a tenor. Remove it")
        if quotes.setdefault(tenor, quote) != quote:
            raise InputError(f"{table.source} has two quotes at {length}. Keep those of one date and one index")
        dates, currency = dates | {date}, match[3]
    quoted = parse_date(min(dates), False) if looks_like_date(min(dates)) else None
    today = quoted if asof is None else as_date("asof", asof)
    warnings = [f"{table.source}: the quotes are of {quoted}, and were taken to hold on {today}."] * (
        quoted not in (None, today)
    )
    values = fractions(table, [], np.array(list(quotes.values()))).tolist()
    terms = dict(zip(quotes, values, strict=True))
    return QuotedCurve(terms, SWAP_RATES, currency=currency or "USD", asof=today, warnings=[*table.warnings, *warnings])


def read_swaption_vols(
    source: Source, *, currency: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> dict[tuple[float, float], float]:
    """Read normal vols at the money, by expiry and tenor in years, for `fit_hull_white`.

    The table has the columns expiry, tenor and vol, in fractions or basis points; or ORE's keys.
    """

    def header(rows: Sequence[Row]) -> int | None:
        return find_keys(rows) if (at := named_header(*_SWAPTIONS, aliases=_SWAPTIONS, least=3)(rows)) is None else at

    table, vols = read_table(source, header, "the columns expiry, tenor and vol", encoding), {}
    if find_keys([Row(0, table.header)]) is not None:
        for match, quote, _ in _keyed(table, ["SWAPTION"], currency, decimal):
            expiry, tenor, strike = f"//{match[4]}".split("/")[-3:]
            if strike == "ATM" and match[2] == "RATE_NVOL":
                vols[tenor_years(expiry) or 0.0, tenor_years(tenor) or 0.0] = quote
    else:
        places = table.columns(_SWAPTIONS, (), _SWAPTIONS)
        numbers = Numbers(table, places.values(), decimal)
        for row in table.rows:
            first, second = (
                tenor_years(row.cells[places[own]]) or numbers.read(row, places[own]) for own in ("expiry", "tenor")
            )
            vols[first, second] = numbers.read(row, places["vol"])
    scale = 1e4 if min(vols.values(), default=0) > 5 else 1
    if not vols or max(vols.values()) / scale > 0.05:
        raise InputError(f"{table.source} needs normal vols at the money, such as 0.0095, or 95 in basis points")
    return {key: vol / scale for key, vol in vols.items()}

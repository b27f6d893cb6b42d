"""A history of prices, from one table or from many."""

import datetime
import functools
import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError, flag, listing, one_of, suggest
from torchrisk.market.currencies import Route, pair_of, route
from torchrisk.market.past_prices import Closes, PastPrices
from torchrisk.market.schedules import Doubles
from torchrisk.names import Symbols
from torchrisk.tables.currencies import mixed_currencies
from torchrisk.tables.limits import require_within
from torchrisk.tables.price_headers import DATE_NAMES, find_header
from torchrisk.tables.price_layouts import COLUMNS, read_series
from torchrisk.tables.price_series import Derived, Series
from torchrisk.tables.sources import split_sheet
from torchrisk.tables.table import Source, column_key, read_table

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".pq", ".gz")


class Prices:
    """Closing prices of `symbols` on rising `dates`. A symbol's are read, and checked, when they are asked for."""

    def __init__(
        self, source: str, series: Mapping[str, Series | Derived], warnings: Sequence[str], adjusted: bool | None = None
    ) -> None:
        self._adjusted = adjusted
        self.source = source
        self.symbols = tuple(series)
        self.warnings = tuple(warnings)
        self._series = list(series.values())
        self._names = Symbols(self.symbols)
        self._days = np.unique(np.concatenate(list({id(own.days): own.days for own in self._series}.values())))
        self.dates = list(map(datetime.date.fromordinal, self._days.tolist()))

    def __repr__(self) -> str:
        return f"Prices({len(self.symbols)} symbols, {self.dates[0]} to {self.asof})"

    @property
    def asof(self) -> datetime.date:
        """The last date."""
        return self.dates[-1]

    def has(self, symbol: str) -> bool:
        return self._names.find(symbol) is not None

    def series(self, symbol: str) -> Series | Derived:
        return self._series[self.index(symbol)]

    def with_series(
        self, more: Mapping[str, Series | Derived], source: str = "", warnings: Sequence[str] = ()
    ) -> "Prices":
        """With those of `more` that it lacks."""
        series = dict(zip(self.symbols, self._series, strict=True)) | {k: v for k, v in more.items() if not self.has(k)}
        sources = self.source + f" and {source}" * (source not in self.source)
        return Prices(sources, series, [*self.warnings, *warnings], self._adjusted)

    def with_pairs(self, symbols: Iterable[str]) -> "Prices":
        """With those of these pairs of currencies that it lacks, where others give them."""

        def product(pairs: Route) -> Doubles:
            return (self.closes([self.symbols[at] for at, _ in pairs]) ** [power for _, power in pairs]).prod(axis=1)

        routes = {own: route(self.symbols, *pair) for own in symbols if (pair := pair_of(own)) and not self.has(own)}
        more = {
            name: Derived(self.source, self._days, functools.partial(product, own))
            for name, own in routes.items()
            if own
        }
        return self.with_series(more) if more else self

    def index(self, symbol: str) -> int:
        if (index := self._names.find(symbol)) is None:
            raise InputError(f"{self.source} has no prices of {symbol!r}. {suggest(symbol, self.symbols)}")
        return index

    def closes(self, symbols: Sequence[str], *, adjusted: bool = True) -> NDArray[np.float64]:
        """Prices [dates, symbols], NaN where there is none. They are `adjusted` closes where a table has both."""
        require_within(f"the history of these symbols in {self.source}", cells=len(self.dates) * len(symbols))
        result = np.full((len(self.dates), len(symbols)), np.nan)
        for at, symbol in enumerate(symbols):
            own = self._series[self.index(symbol)]
            result[np.searchsorted(self._days, own.days), at] = own.adjusted() if adjusted else own.closes()
        return result

    def past_prices(self) -> PastPrices:
        return PastPrices(self.source, self._own_closes)

    def _own_closes(self, symbol: str) -> Closes | None:
        if self._names.find(symbol) is None:
            return None
        closes = self.closes([symbol], adjusted=False)[:, 0]
        return self._days[~np.isnan(closes)], closes[~np.isnan(closes)]

    def is_adjusted(self, symbol: str) -> bool:
        """Whether the symbol has an adjusted close beside its close."""
        return self._series[self.index(symbol)].is_adjusted

    def holds_dividends(self, symbol: str) -> bool | None:
        """Whether a symbol's only closes are adjusted for dividends. None if neither its table nor the user says."""
        return (
            True if self._adjusted is None and self._series[self.index(symbol)].has_adjusted_column else self._adjusted
        )

    def where(self, date: datetime.date, symbol: str) -> str:
        """The symbol's last close up to `date`, as a message should name it."""
        own = self._series[self.index(symbol)]
        at = max(int(np.searchsorted(own.days, date.toordinal(), side="right")) - 1, 0)
        return own.where(at)


def read_prices(
    source: Source | Sequence[Source] | Mapping[str, Source],
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str] | None = None,
    adjusted: bool | None = None,
) -> Prices:
    """Read a history of closing prices, in any order of dates.

    A table has a column a symbol; or the columns date, symbol and close; or one symbol's prices, and that symbol
    for its file's name. `source` is a file, a frame, a folder, a pattern such as "data/*.csv", a list of those,
    or a mapping from symbols to their own tables. `decimal` ("point" or "comma"), `dayfirst` and `encoding` are
    needed only if a file leaves them open. `columns` maps date, symbol, close or adjusted_close to the table's own
    title for it. `adjusted` says whether closes that have no adjusted ones beside them are adjusted for dividends.
    """
    if not isinstance(columns := columns or {}, Mapping):
        raise InputError(f"columns must be a mapping such as {{close: Kurs}}, not {columns!r}")
    columns = {one_of("key of the prices' columns", name, COLUMNS): title for name, title in columns.items() if title}
    adjusted = None if adjusted is None else flag("adjusted", adjusted)
    header = functools.partial(
        find_header, date_names=[column_key(str(columns["date"]))] if "date" in columns else DATE_NAMES
    )
    series: dict[str, Series] = {}
    sources, warnings = [], []
    for name, item in tables_of(source):
        table = read_table(item, header, "a date column and prices", encoding)
        found = read_series(table, name or file_stem(item), decimal, dayfirst, columns)
        if name is not None and len(found) != 1:
            raise InputError(f"{table.source} must hold the prices of {name!r} alone, but has {listing(found)}")
        for symbol, own in found.items():
            if (earlier := series.setdefault(name or symbol, own)) is not own:
                raise InputError(f"{symbol!r} is in both {earlier.table.source} and {table.source}. Join them into one")
        sources.append(table.source)
        warnings += [*table.warnings, *mixed_currencies(table)]
    if not series:
        raise InputError(f"{listing(sources) or 'prices'} has no column of prices. Add one")
    is_many = isinstance(source, str | os.PathLike) and len(sources) > 1
    return Prices(str(source) if is_many else listing(dict.fromkeys(sources), 3), series, warnings, adjusted)


def tables_of(source: Source | Sequence[Source] | Mapping[str, Source]) -> list[tuple[str | None, Source]]:
    """Each table, with the symbol that it was given for, if any."""
    if isinstance(source, Mapping):
        return [(str(symbol), item) for symbol, item in source.items()]
    if isinstance(source, Sequence) and not isinstance(source, str):
        return [table for item in source for table in tables_of(item)]
    if not isinstance(source, str | os.PathLike):
        return [(None, source)]
    path = os.fspath(source)
    if os.path.isdir(path):  # noqa: PTH112
        files = [file for file in sorted(Path(path).iterdir()) if file.suffix.lower() in _SUFFIXES]
    elif glob.escape(path) != path and not os.path.exists(split_sheet(path)[0]):  # noqa: PTH110
        files = sorted(map(Path, glob.glob(path)))  # noqa: PTH207
    else:
        return [(None, source)]
    # Office keeps a lock file beside an open workbook, and macOS a hidden one beside a copy.
    if not (files := [file for file in files if not file.name.startswith((".", "~$"))]):
        raise InputError(f"there is no table in {path}. Check the path")
    return [(None, file) for file in files]


def file_stem(source: Source) -> str | None:
    """The symbol that a file is named after: 4063.T for 4063.T.csv, or a sheet's name."""
    if not isinstance(source, str | os.PathLike):
        return None
    path, sheet = split_sheet(source)
    name = Path(path)
    while name.suffix.lower() in _SUFFIXES:
        name = name.with_suffix("")
    return sheet or name.name

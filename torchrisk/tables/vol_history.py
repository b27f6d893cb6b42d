"""A history of implied vols at the money, which is laid out like prices."""

import bisect
import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError, listing
from torchrisk.names import Symbols
from torchrisk.tables.prices import Prices, read_prices
from torchrisk.tables.table import Source

Doubles = NDArray[np.float64]

VOL_INDEXES = {
    **{"VIX": "SPX SPY XSP", "VXN": "NDX QQQ", "RVX": "RUT IWM", "VXD": "DJI DIA", "VXO": "OEX", "OVX": "USO"},
    **{"GVZ": "GLD", "VXEEM": "EEM", "VXEFA": "EFA", "VXTLT": "TLT", "VXAPL": "AAPL", "VXAZN": "AMZN"},
    **{"VXGOG": "GOOG GOOGL", "VXGS": "GS", "VXIBM": "IBM", "V2X": "SX5E ^STOXX50E", "VSTOXX": "SX5E ^STOXX50E"},
}
"""For an index of implied vol, the symbols whose vol it is."""
_DECORATION = re.compile(
    r"^(iv|vol)[ _-]|[ ._-](iv|ivol|iv30|implied[ _]?vol|vol|history|index)$|^[$^.]", re.IGNORECASE
)
# A fraction above the one is in points, and a day's change by more than the other is a change of unit.
_HIGH_FRACTION, _CHANGE_OF_UNIT = 3.0, 20.0
_MOST_VOL = 10.0
STALE_DAYS = 7


class VolSeries(NamedTuple):
    """Arrays are [dates, symbols], NaN where there is no vol."""

    vols: Doubles
    """On each date itself."""
    levels: Doubles
    """The last that was known on each date, however old."""
    ages: Doubles
    """Of those, in days."""
    warnings: list[str]

    def changes(self) -> Doubles:
        """Of the log, from each date to the next."""
        return np.diff(np.log(self.vols), axis=0)


class ImpliedVols:
    """Each symbol's vol for a month at the money, by date. Its unit is settled when it is asked for."""

    def __init__(self, table: Prices) -> None:
        self._table, self.source, self.symbols = table, table.source, table.symbols
        self._days = np.array([date.toordinal() for date in table.dates])

    def __repr__(self) -> str:
        return f"ImpliedVols({len(self.symbols)} symbols, {self._table.dates[0]} to {self._table.asof})"

    def on(self, dates: Sequence[datetime.date], symbols: Sequence[str]) -> VolSeries:
        """Those of a market's `symbols`, as fractions."""
        days, (columns, warnings) = np.array([date.toordinal() for date in dates]), self._columns(symbols)
        levels, ages = np.full((2, len(dates), len(symbols)), np.nan)
        in_points, mixed = list[str](), list[str]()
        for asset, name in columns.items():
            given = self._table.closes([name], adjusted=False)[:, 0]
            own_days, given = self._days[~np.isnan(given)], given[~np.isnan(given)]
            vols = self._fractions(name, given, own_days)
            is_scaled = vols < given / 2
            (mixed if not is_scaled.all() else in_points).extend([repr(name)] * bool(is_scaled.any()))
            rows = np.searchsorted(own_days, days, side="right") - 1
            is_known = rows >= 0
            levels[is_known, asset], ages[is_known, asset] = vols[rows[is_known]], (days - own_days[rows])[is_known]
        if mixed:
            warnings.append(
                f"{self.source} has both fractions and points for {listing(mixed)}. Each was read by its size."
            )
        if in_points and len(in_points) + len(mixed) < len(columns):
            warnings.append(
                f"{self.source} was read in points for {listing(in_points)}, and in fractions for the rest."
            )
        return VolSeries(np.where(ages == 0, levels, np.nan), levels, ages, [*self._table.warnings, *warnings])

    def _columns(self, symbols: Sequence[str]) -> tuple[dict[int, str], list[str]]:
        """For each asset that has one, its name here; and warnings."""
        names, found = Symbols(symbols), dict[int, str]()
        bare = {name: _DECORATION.sub("", name) for name in self.symbols}
        # The VIX is the S&P 500's vol, even in a book that has options on the VIX.
        indexes = {name: VOL_INDEXES.get(own.upper().removesuffix("CLS"), "").split() for name, own in bare.items()}
        spellings = [{name: [name, own] * (not indexes[name]) for name, own in bare.items()}, indexes]
        for name, spelled in (pair for own in spellings for pair in own.items()):
            for asset in (asset for asset in map(names.find, spelled) if asset is not None):
                found.setdefault(asset, name)
        if found:
            return found, []
        if len(symbols) == len(self.symbols) == 1:
            return {0: self.symbols[0]}, [
                f"{self.source}: {self.symbols[0]!r} was taken for the vol of {symbols[0]!r}."
            ]
        raise InputError(
            f"{self.source} has no vols of the book's symbols, {listing(map(repr, symbols))}, but only of "
            f"{listing(map(repr, self.symbols))}. Name its columns as the prices', or map symbols to files, "
            f"as in 'implied_vols={{{symbols[0]}:vols.csv}}'"
        )

    def _fractions(self, name: str, given: Doubles, days: NDArray[np.int64]) -> Doubles:
        """Each run of one unit is judged by its median, so that a vol of 4 among fractions stays 400%."""
        breaks = np.flatnonzero(np.abs(np.diff(np.log(given))) > np.log(_CHANGE_OF_UNIT)) + 1
        vols = np.concatenate(
            [run / (100 if np.median(run) > _HIGH_FRACTION else 1) for run in np.split(given, breaks)]
        )
        is_odd = (vols > _MOST_VOL) | (
            np.abs(np.diff(np.log(vols), prepend=np.log(vols[:1]))) > np.log(_CHANGE_OF_UNIT)
        )
        for at in np.flatnonzero(is_odd)[:1]:
            raise InputError(
                f"{self._table.where(datetime.date.fromordinal(days[at]), name)}: {given[at]:g} is no implied vol "
                "beside the others. Write 25% as 0.25 or 25, and check that the table is not of prices"
            )
        return vols


def read_implied_vols(source: Source | Sequence[Source] | Mapping[str, Source], **spelling: Any) -> ImpliedVols:
    """Read a history of implied vols at the money for about a month, in fractions or in points as the VIX is.

    The arguments are those of `read_prices`. A column may have the name of an index of vol, such as VIX for SPX.
    """
    return ImpliedVols(read_prices(source, **spelling))


def gap_warnings(
    source: str,
    series: VolSeries,
    dates: Sequence[datetime.date],
    symbols: Sequence[str],
    first: datetime.date,
    *,
    is_today: bool = True,
) -> list[str]:
    """Of the symbols that have a history, but not on all dates from the `first`."""
    start, gaps, stale = bisect.bisect_left(dates, first), [], []
    for asset in np.flatnonzero(~np.isnan(series.levels[-1])).tolist():
        if missing := int(np.isnan(series.vols[start:, asset]).sum()):
            gaps.append(f"{symbols[asset]!r} ({missing:,} of {len(dates) - start:,})")
        if is_today and (age := series.ages[-1, asset]) > 0:
            stale.append(f"{symbols[asset]!r} ({dates[-1] - datetime.timedelta(age)})")
    texts = {
        f"{source} lacks some of the prices' dates for {{}}. On those, the last vol holds, and scenarios guess its "
        "move from the return.": gaps,
        f"{source} has no vol on {dates[-1]}, so options are priced at an earlier one, for {{}}.": stale,
    }
    return [text.replace("{}", listing(own, 12)) for text, own in texts.items() if own]

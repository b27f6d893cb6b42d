"""Chosen symbols' prices as arrays: their returns across holidays and late listings, and what looks wrong in them."""

import bisect
import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError, listing, whole_number
from torchrisk.market.currencies import tenor_of
from torchrisk.tables.limits import require_within
from torchrisk.tables.prices import Prices
from torchrisk.times import TRADING_DAYS

FEW_RETURNS = 60
_LONGEST_HOLIDAY = 7
# The least share of weekdays on which an exchange is open.
_LEAST_OPEN = 0.9
_STALE_RUN = 6
_SPLITS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100, 1000])
# A jump is a move of a third or more that is also far beyond the symbol's usual ones.
_JUMP, _JUMP_IN_MEDIANS, _SPLIT_WITHIN = np.log(1.42), 10, 0.06


@dataclass(frozen=True)
class PriceHistory:
    """The `dates` on which any of `symbols` has a price. Arrays are [dates, symbols], NaN where there is none."""

    prices: Prices
    symbols: list[str]
    dates: list[datetime.date]
    adjusted: NDArray[np.float64]
    closes: NDArray[np.float64]
    window: int | None = None

    @classmethod
    def of(cls, prices: Prices, symbols: Iterable[str] | None) -> "PriceHistory":
        symbols = [symbols] if isinstance(symbols, str) else list(symbols or ())
        prices = prices.with_pairs(symbols)
        names = chosen_symbols(prices, symbols)
        require_within(f"the model from {prices.source}", assets=len(names))
        adjusted = prices.closes(names)
        closes = prices.closes(names, adjusted=False) if any(map(prices.is_adjusted, names)) else adjusted
        kept = np.flatnonzero(~np.isnan(adjusted).all(axis=1))
        return cls(prices, names, [prices.dates[row] for row in kept], adjusted[kept], closes[kept])

    def until(self, asof: datetime.date, window: int | None) -> "PriceHistory":
        """Each symbol's own last `window` returns (None: all) up to `asof`. Nothing later is left in it."""
        stop = bisect.bisect_right(self.dates, asof)
        most = stop if window is None else whole_number("window", window, least=2) + 1
        part = self.rows(slice(max(stop - most, 0), stop))
        if part._gaps.any():
            part = self.rows(slice(stop))
            is_older = (~np.isnan(part.adjusted))[::-1].cumsum(axis=0)[::-1] > most
            adjusted = np.where(is_older, np.nan, part.adjusted)
            closes = adjusted if part.closes is part.adjusted else np.where(is_older, np.nan, part.closes)
            part = replace(part, adjusted=adjusted, closes=closes).rows((~np.isnan(adjusted)).sum(axis=1) > 0)
        vars(part)["window"] = window
        if (len(part.dates) < 3 or part._gaps.any()) and ((counts := (~np.isnan(part.adjusted)).sum(axis=0)) < 3).any():
            raise InputError(
                f"{self.prices.source} has prices of {self.symbols[int(counts.argmin())]!r} on {counts.min()} "
                f"of the window's dates up to {asof}. It needs 3 or more"
            )
        return part

    def rows(self, chosen: slice | NDArray[np.bool_]) -> "PriceHistory":
        dates = self.dates[chosen] if isinstance(chosen, slice) else list(compress(self.dates, chosen))
        adjusted = self.adjusted[chosen]
        closes = adjusted if self.closes is self.adjusted else self.closes[chosen]
        part = replace(self, dates=dates, adjusted=adjusted, closes=closes)
        if isinstance(chosen, slice) and dates and not self._gaps[chosen].any():
            # A backtest takes thousands of windows, which need not work these out again.
            steps = slice(chosen.start, (chosen.start or 0) + len(dates) - 1)
            vars(part).update(
                days=self.days[chosen], _gaps=self._gaps[chosen], _firsts=np.zeros(len(self.symbols), int)
            )
            vars(part).update({name: getattr(self, name)[steps] for name in ("returns", "periods", "weekdays")})
        return part

    def in_common(self) -> "PriceHistory":
        """The dates to draw whole days from: those in every symbol's window, and weekdays if any needs that."""
        if not self._gaps.any():
            return self
        is_full = self.counts == self.window
        kept = np.arange(len(self.dates)) >= (self._firsts * is_full).max()
        return self.rows(kept & ((self.days % 7 % 6 > 0) | self._has_weekends.all() | ~self._has_weekends.any()))

    @cached_property
    def days(self) -> NDArray[np.int64]:
        """The dates' ordinals. Sundays are multiples of 7."""
        return np.array([date.toordinal() for date in self.dates], dtype=np.int64)

    @cached_property
    def counts(self) -> NDArray[np.intp]:
        """Each symbol's returns."""
        return (self.periods > 0).sum(axis=0) if self._gaps.any() else np.full(len(self.symbols), len(self.dates) - 1)

    @cached_property
    def years(self) -> NDArray[np.float64]:
        """The time that each symbol's returns span: 1/252 each if they are of trading days, or else by its dates."""
        counts, lasts = self.counts, last_rows(self.adjusted)[-1] if self._gaps[-1] else -1
        span = self.days[lasts] - self.days[self._firsts]
        is_daily = ~self._has_weekends & (counts >= _LEAST_OPEN * span * 5 / 7 - 3)
        return np.where(is_daily, counts / TRADING_DAYS, span / 365.25)

    @cached_property
    def weekdays(self) -> NDArray[np.intp]:
        """As `periods`, but in weekdays, which no other symbol's dates change."""
        elapsed = (self.days // 7 * 5 + np.minimum(self.days % 7, 5))[last_rows(self.adjusted)]
        return np.where(self.periods > 0, np.diff(elapsed, axis=0).clip(min=1), 0)

    @cached_property
    def spots(self) -> NDArray[np.float64]:
        """The last closes [symbols]. One may be a holiday older than the rest."""
        for symbol, row in zip(self.symbols, self._spot_rows, strict=True):
            if row < 0 or (self.dates[-1] - self.dates[row]).days > _LONGEST_HOLIDAY:
                last = f"is that of {self.dates[row]}" if row >= 0 else "is missing"
                raise InputError(
                    f"{self.prices.where(self.dates[-1], symbol)}: the last price of {symbol!r}, which is today's "
                    f"spot, {last}, and others go on to {self.dates[-1]}. Fill it in or set an earlier asof"
                )
        return self.closes[self._spot_rows, np.arange(len(self.symbols))]

    @cached_property
    def periods(self) -> NDArray[np.intp]:
        """How many dates each return spans [dates - 1, symbols], or 0 where there is none."""
        rows = last_rows(self.adjusted)
        return np.where(rows[:-1] >= 0, np.diff(rows, axis=0), 0)

    @cached_property
    def returns(self) -> NDArray[np.float64]:
        """Log returns since each symbol's price before [dates - 1, symbols], or 0 where there is none."""
        return np.nan_to_num(np.diff(np.log(carried_forward(self.adjusted)), axis=0))

    @cached_property
    def shocks(self) -> NDArray[np.float64]:
        """The returns less their means."""
        means = np.einsum("ij->j", self.returns) / self.counts
        return self.returns - ((self.periods > 0) * means if self._gaps.any() else means)

    @cached_property
    def frequency(self) -> float:
        """Dates a year."""
        days, gaps = self.days, np.diff(self.days)
        if not (gaps.max() <= 4 or np.median(gaps) == 1) or all((days % 7 == day).any() for day in (0, 6)):
            return 365.25 / float(gaps.mean())
        # Several exchanges together trade on more days than any one of them.
        return TRADING_DAYS * (float((self.periods.sum(axis=0) / self.counts).min()) if self._gaps.any() else 1.0)

    def warnings(self, asof: datetime.date) -> list[str]:
        """All that a user should know of this window."""
        counts, spans = self.counts, self.periods.sum(axis=0)
        firsts, moves = self._firsts * (counts != self.window), np.abs(self.returns).max(axis=0)
        # A curve's last point speaks for it.
        names = (f"the curve of {own[0]}" if (own := tenor_of(name)) else repr(name) for name in self.symbols)
        rows = [(at, name) for name, at in {name: at for at, name in enumerate(names)}.items()]
        found = {
            "a return spans each gap in the prices of": [
                f"{name} ({spans[at] - counts[at]} of {len(self.dates)} dates)"
                for at, name in rows
                if spans[at] > counts[at]
            ],
            "these start late, and are fitted on the dates that they have:": [
                f"{name} ({counts[at]} returns from {self.dates[firsts[at]]})" for at, name in rows if firsts[at]
            ],
            f"with no price on {self.dates[-1]}, the spot is an earlier close for": [
                f"{name} ({self.dates[self._spot_rows[at]]})"
                for at, name in rows
                if self._spot_rows[at] < len(self.dates) - 1
            ],
            "no risk is seen in those that never moved in the window:": [name for at, name in rows if not moves[at]],
            "stale prices understate the risk of": [
                f"{name} ({run})"
                for at, name in rows
                if moves[at] and not tenor_of(self.symbols[at]) and (run := self._stale_run(at))
            ],
            "unless these moves are real, adjust the closes for them:": self._jumps(),
        }
        warnings = [f"{self.prices.source}: {text} {listing(names, 20)}." for text, names in found.items() if names]
        rates = counts / self.years
        if others := [
            f"{rates[at]:.4g} returns a year for {name}" for at, name in rows if abs(rates[at] / TRADING_DAYS - 1) > 0.1
        ]:
            warnings.append(f"{self.prices.source} is not in trading days: vols count {listing(others, 3)}.")
        if counts.max() < FEW_RETURNS:
            warnings.append(f"Vols and correlations rest on only {counts.max()} returns.")
        if (asof - self.dates[-1]).days > 5:
            warnings.append(f"The spots are those of {self.dates[-1]}, well before asof, {asof}.")
        return [*self.prices.warnings, *warnings]

    @cached_property
    def _gaps(self) -> NDArray[np.bool_]:
        """Whether any symbol lacks a price [dates]."""
        return np.asarray(np.isnan(self.adjusted).any(axis=1))

    @cached_property
    def _firsts(self) -> NDArray[np.intp]:
        return (~np.isnan(self.adjusted)).argmax(axis=0)

    @cached_property
    def _has_weekends(self) -> NDArray[np.bool_]:
        saturdays, sundays = ((~np.isnan(self.adjusted[self.days % 7 == day])).any(axis=0) for day in (6, 0))
        return saturdays & sundays

    @cached_property
    def _spot_rows(self) -> NDArray[np.intp]:
        return last_rows(self.closes)[-1]

    def _stale_run(self, column: int) -> str | None:
        """The longest run of equal prices, if it is long."""
        rows = np.flatnonzero(~np.isnan(self.adjusted[:, column]))
        starts = np.flatnonzero(np.diff(self.adjusted[rows, column], prepend=0, append=0))
        longest = int(np.diff(starts).argmax())
        count = starts[longest + 1] - starts[longest]
        return f"{count} equal closes from {self.dates[rows[starts[longest]]]}" if count >= _STALE_RUN else None

    def _jumps(self) -> list[str]:
        sizes, found = np.abs(self.returns), []
        for column in np.flatnonzero(sizes.max(axis=0) > _JUMP):
            usual = np.median(sizes[self.periods[:, column] > 0, column])
            for row in np.flatnonzero(sizes[:, column] > max(_JUMP, _JUMP_IN_MEDIANS * usual)):
                move, misses = self.returns[row, column], np.abs(np.log(_SPLITS) - sizes[row, column])
                ratio = "3-for-2" if misses.argmin() == 0 else f"{_SPLITS[misses.argmin()]:g}-for-1"
                split = f"{ratio} split" if move < 0 else f"{'-'.join(ratio.split('-')[::-1])} reverse split"
                likeness = f", like a {split}" if misses.min() < _SPLIT_WITHIN else ""
                found.append(f"{self.symbols[column]!r} ({np.expm1(move):+.0%} on {self.dates[row + 1]}{likeness})")
        return found


def chosen_symbols(prices: Prices, symbols: Iterable[str] | None) -> list[str]:
    """`symbols` as the table spells and orders them; all of its symbols if there are none."""
    places = sorted(set(map(prices.index, [symbols] if isinstance(symbols, str) else symbols or ())))
    return [prices.symbols[place] for place in places] or list(prices.symbols)


def last_rows(values: NDArray[np.float64]) -> NDArray[np.intp]:
    """For each entry [dates, symbols], the last row so far that is not NaN, or -1."""
    return np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))[:, None]), axis=0)


def carried_forward(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """`values` [dates, symbols], with the last one so far in each gap."""
    return np.take_along_axis(values, last_rows(values).clip(min=0), axis=0)

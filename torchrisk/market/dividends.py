"""Cash dividends: on its ex-date the price falls by the amount, and the holder of a share gets the cash."""

import bisect
import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchrisk.errors import InputError, listing, number
from torchrisk.names import Symbols
from torchrisk.times import INSTANT, as_date, year_fraction

Schedule = tuple[tuple[float, float], ...]
"""One asset's times and amounts, in order."""

_LARGE = 0.2


class Dividend(NamedTuple):
    symbol: str
    time: float
    """Years from today to the ex-date."""
    amount: float
    origin: str
    """Where it was given, for messages."""


@dataclass(frozen=True)
class Dividends:
    """A table of dividends whose dates were counted from `asof`, and the `warnings` of reading it."""

    rows: Sequence[Dividend]
    asof: datetime.date | None = None
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, amounts: Mapping[str, Mapping[Any, float]], asof: datetime.date | None) -> "Dividends":
        """From each symbol's amounts by ex-date."""
        if not isinstance(amounts, Mapping) or not all(isinstance(own, Mapping) for own in amounts.values()):
            raise InputError(
                f"dividends must map symbols to amounts by ex-date, as in {{'A': {{0.25: 1}}}}: {amounts!r}"
            )

        def time(when: Any) -> float:
            if not isinstance(when, str | datetime.date):
                return number("an ex-date", when)
            if asof is None:
                raise InputError(f"the ex-date {when} needs a model with an asof. Set one, or give years")
            return year_fraction(asof, as_date("an ex-date", when))

        rows = ((str(symbol), when, amount) for symbol, own in amounts.items() for when, amount in own.items())
        return cls([Dividend(symbol, time(when), amount, f"ex-date {when}") for symbol, when, amount in rows], asof)

    def schedules(
        self, symbols: Sequence[str], spots: Sequence[float], yields: Sequence[float]
    ) -> tuple[tuple[Schedule, ...], list[str]]:
        """That of each of a market's symbols, and warnings."""
        names, groups, past = Symbols(symbols), dict[int | None, list[Dividend]](), list[str]()
        for row in self.rows:
            if row.time > INSTANT:
                groups.setdefault(names.find(row.symbol), []).append(row)
            else:
                past.append(row.origin)
        checked = [_checked(groups.get(asset, ()), spot) for asset, spot in enumerate(spots)]
        found = {
            "The market has no such symbol, so these dividends were not used": [
                f"{row.origin} ({row.symbol!r})" for row in groups.get(None, ())
            ],
            "Dividends that went ex today or earlier are taken to be out of the price, and were not used": past,
            "These have both a dividend yield and cash dividends, and pay both. If they are one, set the yield to 0": [
                repr(name) for name, (own, _), rate in zip(symbols, checked, yields, strict=True) if own and rate
            ],
        }
        warnings = [f"{text}: {listing(rows, 12)}." for text, rows in found.items() if rows]
        return tuple(own for own, _ in checked), [*self.warnings, *warnings, *(x for _, own in checked for x in own)]


def _checked(rows: Iterable[Dividend], spot: float) -> tuple[Schedule, list[str]]:
    """The schedule of one asset's `rows`, and warnings."""
    ordered, warnings, total = sorted(rows, key=lambda row: row.time), [], 0.0
    for before, row in zip([None, *ordered], ordered, strict=False):
        amount = number(f"{row.origin}: the dividend of {row.symbol!r}", row.amount, least=0)
        subject = f"{row.origin}: a dividend of {amount:g} on {row.symbol!r}"
        if before is not None and row.time - before.time <= INSTANT:
            raise InputError(
                f"{subject} has the same ex-date as {before.origin}. Keep one row, with their sum if both are paid"
            )
        if amount >= spot:
            raise InputError(f"{subject} is not below its price of {spot:g}. Give the amount for one share")
        if amount > _LARGE * spot:
            warnings.append(f"{subject} is {amount / spot:.0%} of its price. Check that it is not in cents.")
        elif total < spot <= total + amount:
            warnings.append(f"{subject} brings its dividends to more than its price. Check their unit.")
        total += amount
    return tuple((row.time, float(row.amount)) for row in ordered if row.amount), warnings


def with_ex_dates(times: Sequence[float], dividends: Iterable[tuple[float, float]]) -> list[float]:
    """Rising `times`, and each ex-date that is not one of them."""
    result = list(times)
    for time, _ in dividends:
        place = bisect.bisect_left(result, time - INSTANT)
        if place == len(result) or result[place] > time + INSTANT:
            result.insert(place, time)
    return result


def amounts_on(times: Sequence[float], dividends: Iterable[tuple[float, float]]) -> list[float]:
    """What is paid at each of the rising `times`, which hold every ex-date."""
    amounts = [0.0] * len(times)
    for time, amount in dividends:
        amounts[bisect.bisect_left(times, time - INSTANT)] += amount
    return amounts

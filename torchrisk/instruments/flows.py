"""Contracts that are valued on curves. Each comes down to cash flows, and to options on cash flows.

A floating period pays what its notional earns overnight. So it is worth the notional at its start, less the same at
its end, and no flow waits on a future rate.
"""

import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchrisk.errors import InputError, number, one_of
from torchrisk.instruments.base import Instrument
from torchrisk.market.currencies import currency_code
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.overnight import Overnight
from torchrisk.market.schedules import Doubles, Periods, When, business_days, day_count_of, money_market, periods
from torchrisk.times import CALENDAR_DAYS, INSTANT, as_date, year_fraction

MOST_RATE = 0.3
_FREQUENCIES = (1, 2, 3, 4, 6, 12)
_MOST_YEARS = 100


class Leg(NamedTuple):
    """Cash that is paid at `times` from today on. Until then it is discounted by a further `spread`."""

    currency: str
    times: Doubles
    amounts: Doubles
    spread: float = 0.0
    resets: Doubles | None = None
    """Those of a floating leg that the first flow stands for, and then its end."""


class FlowOption(NamedTuple):
    """On one of its first `times`, the holder may take that date's row of `amounts` [exercises, times]."""

    times: Doubles
    amounts: Doubles
    is_in_arrears: bool = False
    """Whether the choice waits for the last time, as a caplet's does."""


class Flows(NamedTuple):
    """Those of a notional of 1. Options are in the contract's first currency."""

    legs: Sequence[Leg] = ()
    options: Sequence[FlowOption] = ()


class Today(NamedTuple):
    """What a contract's flows rest on. It may add `notes`: warnings in which {} stands for the positions."""

    asof: datetime.date | None
    curve: Callable[[str], ZeroCurve]
    overnight: Mapping[str, Overnight]
    notes: list[str]

    def years(self, when: When) -> float:
        if not isinstance(when, datetime.date):
            return when
        if self.asof is None:
            raise InputError("it has dates, but nothing says what today's is. Give asof")
        return year_fraction(self.asof, when)

    def growth(self, currency: str, since: float) -> float:
        """What 1 has grown to overnight, from a time that may be past."""
        if since > -INSTANT:
            return 1.0
        start = self.asof and self.asof + datetime.timedelta(round(since * CALENDAR_DAYS))
        past = self.overnight.get(currency) or self.overnight.get("")
        if past is None or start is None or self.asof is None:
            raise InputError(
                f"its floating period began {f'on {start}' if start else 'before today'}, and needs the overnight "
                f"rates of {currency} since then. Give overnight=FILE{' and asof' * (start is None)}"
            )
        growth, has_gaps = past.growth(currency, start, self.asof)
        self.notes.extend([past.note] * bool(past.note))
        self.notes.extend(["A business day with no overnight rate took the one before, in: {}."] * has_gaps)
        return growth


@dataclass(frozen=True)
class OnCurves(Instrument):
    """A subclass defines `flows_from`. It has no path: whatever it pays by the horizon earns the overnight rate."""

    expiry: Any = field(default=math.inf, init=False, repr=False)
    batched = ()
    is_on_curves = True

    def __post_init__(self) -> None:
        self._set("symbol", currency_code("the symbol of a rates contract", self.symbol))

    @property
    def symbols(self) -> tuple[str, ...]:
        return ()

    @property
    def currencies(self) -> tuple[str, ...]:
        """The first is the one that its own figures are in."""
        return (self.symbol,)

    def dates(self) -> tuple[float, ...]:
        return ()

    def flows_from(self, today: Today) -> Flows:
        raise NotImplementedError

    def _require_times(self, *names: str) -> None:
        """They must rise, where they can be compared before today's date is known."""
        for name in names:
            if isinstance(value := getattr(self, name), str | datetime.date):
                self._set(name, as_date(name, value))
            elif value is not None:
                self._set(name, number(name, value, least=-_MOST_YEARS, most=_MOST_YEARS))
        first, last = getattr(self, names[0]), getattr(self, names[-1])
        if len(names) > 1 and type(first) is type(last) and last <= first:
            raise InputError(f"its {names[-1]}, {last}, is not after its {names[0]}, {first}. Correct one")

    def _require_rate(self, name: str) -> None:
        self._set(name, rate := number(name, getattr(self, name)))
        if abs(rate) > MOST_RATE:
            raise InputError(f"a {name} of {rate:g} would be {rate:.0%}. Write 4% as 0.04 or 4%")


@dataclass(frozen=True, kw_only=True)
class Periodic(OnCurves):
    """One that pays `frequency` times a year up to its `end`, with any short `stub` at the "front" or "back".

    The `day_count` and the `calendar` are by default the currency's.
    """

    end: float | datetime.date
    frequency: float = 1
    day_count: str | None = None
    calendar: str | None = None
    stub: str = "front"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_frequency("frequency")
        self._set("stub", one_of("stub", str(self.stub).lower(), ("front", "back")))
        if self.day_count is not None:
            self._set("day_count", day_count_of(self.day_count))
        if self.calendar is not None:
            business_days(str(self.calendar))

    def _require_frequency(self, name: str) -> None:
        self._set(name, number(name, getattr(self, name)))
        if getattr(self, name) not in _FREQUENCIES:
            raise InputError(f"{name} is the payments in a year: 1, 2, 3, 4, 6 or 12, not {getattr(self, name):g}")

    def _periods(self, today: Today, start: When | None, frequency: float | None = None, **more: Any) -> Periods | None:
        """None if it has ended."""
        if today.years(self.end) < -0.02 or (start is None and today.years(self.end) <= 0):
            return None
        if today.years(self.end) <= today.years(start or 0.0):
            raise InputError("its end is not after its start. Correct one")
        terms: dict[str, Any] = {"day_count": self.day_count or money_market(self.symbol), "stub": self.stub} | more
        found = periods(
            start or 0.0,
            self.end,
            frequency or self.frequency,
            today.asof,
            calendar=self.calendar or self.symbol,
            **terms,
        )
        return found if found.payments[-1] > INSTANT else None

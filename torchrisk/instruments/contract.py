"""The base class of contracts with dates and a memory, which may have begun before today."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

from torchrisk.errors import InputError, number, whole_number
from torchrisk.instruments.events import State
from torchrisk.instruments.stepped import ALIVE, Stateful, Stepped
from torchrisk.models import Model
from torchrisk.times import INSTANT, even_dates

MAX_FIXINGS = 10_000

PerSymbol = str | Sequence[float]
"""A number for each of a contract's symbols. In a table they are joined like the symbols: 0.6|0.4."""


class Seasoning(NamedTuple):
    """What a contract's past has left of it today."""

    initials: tuple[float, ...]
    state: tuple[float, ...]
    """In the order of its traits' states."""
    dates_gone: int
    lag: float
    """Years from its last date to the payment that is due for it."""


@dataclass(frozen=True, kw_only=True)
class Contract(Stateful):
    """A contract that is written once, as a `step` over its dates. It may add `begin` for a state, and `watch`.

    Its dates are the `schedule`, which a table's column `dates` gives, or else so many `fixings` evenly spaced after
    `start`. Times before today are negative, and a problem replays them on its model's history.

    >>> from torchrisk.instruments import Step
    >>> @dataclass(frozen=True, kw_only=True)
    ... class Lookback(Contract):
    ...     fixings: int = 12
    ...     def begin(self, initials):
    ...         return {"highest": initials[0]}
    ...     def step(self, event, state):
    ...         highest = event.price.maximum(state["highest"])
    ...         return Step({"highest": highest}, highest - event.price if event.is_last else 0)
    >>> Lookback("A", expiry=1, start=-0.5, fixings=3).dates()
    (0.0, 0.5, 1.0)
    """

    start: float | None = None
    """When it was struck."""
    schedule: Sequence[float] | None = None
    seasoning: Seasoning | None = field(default=None, init=False, compare=False, repr=False)

    counted_by: ClassVar[str] = "fixings"
    """The term that gives the number of its dates."""
    most_dates: ClassVar[int] = MAX_FIXINGS
    needs_dates: ClassVar[bool] = False
    appends_expiry: ClassVar[bool] = False
    """Whether an expiry after the schedule's last date is one more date. If not, it is when the last cash is paid."""

    def __post_init__(self) -> None:
        start, schedule, expiry = self.dated_term("start"), self.dated_term("schedule"), self.expiry
        is_over = (start is not None or schedule is not None) and isinstance(expiry, int | float) and expiry < 0
        self._set("expiry", 0.0 if is_over else expiry)
        super().__post_init__()
        self._set("expiry", number("expiry", expiry) if is_over else self.expiry)
        if start is not None:
            self._set("start", start := number("start", start))
            if start > self.expiry - INSTANT and start:
                raise InputError(f"start, {start:g} years from today, must be before the expiry, {self.expiry:g}")
        if schedule is not None:
            self._set("schedule", self._checked(schedule, start))
        count = getattr(self, self.counted_by, None)
        if count is not None:
            self._set(self.counted_by, whole_number(self.counted_by, count, most=self.most_dates))
        elif schedule is None and self.needs_dates:
            raise InputError(f"{type(self).__name__} needs a value for {self.counted_by}, or its dates. Add one")
        if "initial" in vars(self):
            self._set("initial", per_symbol("initial", vars(self)["initial"], len(self.symbols), positive=True))

    def dated_term(self, name: str) -> Any:
        """A term that release 0.1 lacked. In a subclass that defines `payoff`, one of that name is its own."""
        value = getattr(self, name, None)
        if self.is_stepped or value is None or value is False:
            return value
        if name not in self.own_terms:
            raise InputError(f"{type(self).__name__} defines payoff, which cannot take {name}. Write it as a step")
        return None

    def date_total(self) -> int:
        """How many evenly spaced dates it has, if it has no schedule."""
        return getattr(self, self.counted_by, None) or 1

    def all_dates(self) -> tuple[float, ...]:
        """Those before today too."""
        if (schedule := self.dated_term("schedule")) is not None:
            return schedule
        start, count = self.dated_term("start") or 0.0, self.date_total()
        return (*(start + date for date in even_dates(self.expiry - start, count)[:-1]), self.expiry)

    def dates(self) -> tuple[float, ...]:
        dates = self.all_dates()
        return dates if self.start is None and self.schedule is None else from_today(dates)

    def window(self) -> tuple[float, float | None] | None:
        return None if type(self).watch is Stepped.watch else (self.start or 0.0, None)

    def watched_sides(self) -> tuple[int, ...]:
        return (1, -1) if self.window() else super().watched_sides() * (not self.is_stepped)

    def is_dated(self) -> bool:
        terms = ("start", "schedule", "touched")
        return self.seasoning is None and any(self.dated_term(name) is not None for name in terms) and self.is_stepped

    def share_of_paths(self, model: Model) -> float:
        """More where a bound is stated, so that the noise is well within it."""
        return 8.0 if self.policy is not None and self.policy.gap is not None else 1.0

    def has_ended(self, state: State) -> bool:
        """Whether nothing more can come of it in this state."""
        return bool(state.get(ALIVE, 1) == 0)

    def uses_initials(self) -> bool:
        """Whether it depends on the prices at which it was struck."""
        return self.traits().uses_initials

    def is_struck_today(self) -> bool:
        is_open = self.uses_initials() or (not self.is_stepped and super().is_struck_today())
        return is_open and not getattr(self, "initial", ()) and not self.start

    def _checked(self, schedule: Any, start: float | None) -> tuple[float, ...]:
        try:
            given = schedule.split("|") if isinstance(schedule, str) else list(schedule)
            dates = sorted(number("a date", float(own) if isinstance(own, str) else own) for own in given)
        except (TypeError, ValueError):
            raise InputError(f"dates must be years from today, joined by |, not {schedule!r}") from None
        if not 0 < len(dates) <= self.most_dates:
            raise InputError(f"there must be from 1 to {self.most_dates:,} dates, not {len(dates):,}")
        if any(later - earlier <= INSTANT for earlier, later in pairwise(dates)):
            raise InputError("one of the dates is there twice. Keep one")
        if dates[-1] > self.expiry + INSTANT or (start is not None and dates[0] < start - INSTANT):
            raise InputError("the dates must lie from the start to the expiry. Correct one of them")
        if getattr(self, self.counted_by, None) not in (None, len(dates)):
            raise InputError(f"{self.counted_by} is {getattr(self, self.counted_by)}, but there are {len(dates)} dates")
        is_short = dates[-1] < self.expiry - INSTANT
        return (*dates, *[self.expiry] * self.appends_expiry) if is_short else (*dates[:-1], self.expiry)


def from_today(dates: Sequence[float]) -> tuple[float, ...]:
    """Today's own date is still to come."""
    return tuple(date if date > INSTANT else 0.0 for date in dates if date >= -INSTANT)


def per_symbol(name: str, value: Any, count: int, *, positive: bool = False) -> tuple[float, ...]:
    try:
        given = [float(part) for part in value.split("|")] if isinstance(value, str) else list(value)
    except (TypeError, ValueError):
        given = [value]
    if len(given) not in (0, count):
        raise InputError(f"{name} must be {count} numbers, one for each symbol, joined by |, not {value!r}")
    return tuple(number(name, item, positive=positive) for item in given)

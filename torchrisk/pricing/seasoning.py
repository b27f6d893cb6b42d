"""Replays the past of trades that began earlier on the closes of their model's history."""

import contextlib
import datetime
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Instrument, Portfolio
from torchrisk.instruments.contract import Seasoning
from torchrisk.instruments.events import Event, Number
from torchrisk.instruments.linear import Ended
from torchrisk.instruments.stepped import ALIVE, take_step
from torchrisk.models import Model
from torchrisk.models.currencies import seen_by
from torchrisk.models.stepping import with_terms
from torchrisk.times import CALENDAR_DAYS, INSTANT, date_at

# In days: a long weekend, and a week of a market's holidays with its two weekends.
_MOST_ROLLED, _LONGEST_GAP = 4, 11

_ENDED = "These trades have already ended, and are worth nothing: {}."
_OWED = "These trades are past their last date, and count as the cash that is still due on them: {}."
_ROLLED = "Past dates that are no day of the history took the last close before them, in: {}. Give them as dates."
_CLOSES = (
    "Barriers were watched up to today on closes alone, which miss a touch within a day, in: {}. "
    "The column touched says otherwise."
)
_DENIED = "The column touched says no, and was followed, but a past close is at or beyond the barrier in: {}."


def seasoned(model: Model, portfolio: Portfolio) -> Portfolio:
    """The book in which each contract with a start or dates of its own has its `seasoning`, or has `Ended`."""
    dated = [index for index, position in enumerate(portfolio) if position.instrument.is_dated()]
    positions, notes = list(portfolio), dict[str, list[str]]()
    for index in dated:
        position, past = positions[index], _Past(seen_by(model, positions[index].instrument), portfolio)
        name = portfolio.describe(index) + f" ({position.id})" * bool(position.id and position.origin)
        try:
            positions[index] = replace(position, instrument=past.replayed(position.instrument))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        for note in past.notes:
            notes.setdefault(note, []).append(name)
    warnings = [text.format(listing(rows, 12)) for text, rows in notes.items()]
    return Portfolio(positions, asof=portfolio.asof, warnings=[*warnings, *portfolio.warnings]) if dated else portfolio


class _Past:
    """That of one contract. `notes` gathers what its holder should know."""

    def __init__(self, model: Model, portfolio: Portfolio) -> None:
        self._model, self._asof, self._has_dates = model, portfolio.asof or model.asof, portfolio.asof is not None
        self.notes: dict[str, None] = {}

    def replayed(self, item: Any) -> Instrument:
        if item.expiry < -INSTANT:
            return self._ended(item, 0.0)
        dates, traits = item.all_dates(), item.traits()
        gone, initials = [date for date in dates if date < -INSTANT], self._initials(item)
        prices = initials or [float(self._model.spot[self._model.index(symbol)]) for symbol in item.symbols]
        state, owed = item.first_state(list(map(_held, prices))), 0.0
        has_memory = bool(set(traits.states) - {ALIVE}) or (ALIVE in traits.states and not traits.is_exercisable)
        if getattr(item, "touched", None) is False:
            with contextlib.suppress(InputError):
                if self._stepped(item, state, gone, prices)[0] != state:
                    self.notes[_DENIED] = None
                self.notes.pop(_CLOSES, None)
        elif getattr(item, "touched", None) is None and (has_memory or len(gone) == len(dates)):
            state, owed = self._stepped(item, state, gone, prices)
        if item.has_ended(state) or len(gone) == len(dates):
            return self._ended(item, owed * math.exp(-self._model.interest(0.0, item.expiry)))
        seasoning = Seasoning(
            initials, tuple(float(state[name]) for name in traits.states), len(gone), item.expiry - dates[-1]
        )
        return with_terms(item, {"seasoning": seasoning} | ({"expiry": max(dates[-1], 0.0)} if seasoning.lag else {}))

    def _ended(self, item: Instrument, owed: float) -> Instrument:
        self.notes = {_OWED if owed else _ENDED: None}
        return with_terms(Ended(item.symbol, owed), {"paid_in": item.paid_in} if item.paid_in else {})

    def _initials(self, item: Any) -> tuple[float, ...]:
        """None are needed if it is struck today."""
        if getattr(item, "initial", ()) or not item.uses_initials():
            return tuple(getattr(item, "initial", ()))
        if (item.start or 0) > INSTANT:
            raise InputError("it starts after today, so the prices at which it is struck are not known. Give initial")
        if item.start is None and item.all_dates()[0] < -INSTANT:
            raise InputError("it has past dates, but nothing says at which prices it was struck. Give its start")
        return tuple(self._closes(item, item.start, is_stated=True)) if (item.start or 0) < -INSTANT else ()

    def _stepped(
        self, item: Any, state: dict[str, Number], gone: Sequence[float], initials: Sequence[float]
    ) -> tuple[dict[str, Number], float]:
        """The state today, and the cash of the last date if that is gone. Earlier cash has been paid."""
        state = {name: _held(value) for name, value in state.items()}
        window, total, watched_to, cash = item.window(), len(item.all_dates()), -math.inf, 0.0
        for number, time in enumerate([*gone, -1 / CALENDAR_DAYS][:total], start=1):
            fields, is_date = {}, number <= len(gone)
            if window is not None:
                fields = self._extremes(item, max(window[0], watched_to), min(time, window[1] or math.inf))
                watched_to = time
            is_watched, terms = (
                bool(fields),
                {"number": [number], "time": [time], "initial": initials, "interest": [0], "accrual": [1]},
            )
            fields |= {"price": self._closes(item, time, is_stated=item.schedule is not None)} if is_date else {}
            seen = _reader(fields)
            event = Event(
                len(item.symbols), _reader(terms), seen, seen, is_date, is_date and number == total, is_watched, False
            )
            state, paid = take_step(item, event, state, 0.0)
            cash = float(paid) if event.is_last else 0.0
            if item.has_ended(state):
                break
        if window is not None and window[0] < -INSTANT and any(state.values()):
            self.notes[_CLOSES] = None
        return state, cash

    def _closes(self, item: Instrument, time: float, *, is_stated: bool) -> list[float]:
        date, found = self._date(time), []
        is_exact = is_stated and self._has_dates and date_at(self._asof, time) is not None
        for symbol in item.symbols:
            days, closes = self._model.history.between(
                symbol, date - datetime.timedelta(_MOST_ROLLED * (not is_exact)), date
            )
            if not len(days):
                raise InputError(f"it was fixed on {date}, and {self._lacks(symbol)} then. {self._remedy('the date')}")
            self.notes |= {} if days[-1] == date.toordinal() else {_ROLLED: None}
            found.append(float(closes[-1]))
        return found

    def _extremes(self, item: Instrument, since: float, until: float) -> dict[str, Sequence[float]]:
        """The logs of each symbol's lowest and highest close, and its last. Nothing if no day is in that time."""
        if since > until + INSTANT:
            return {}
        first, last, rows = self._date(since), self._date(until), []
        for symbol in item.symbols:
            days, closes = self._model.history.between(symbol, first, last)
            edges = np.concatenate([[first.toordinal() - 1], days, [last.toordinal() + 1]])
            is_short = edges[-1] - edges[0] <= _MOST_ROLLED and self._model.history.source
            if np.diff(edges).max() > _LONGEST_GAP or not (len(days) or is_short):
                day = datetime.date.fromordinal(int(edges[np.diff(edges).argmax()]) + 1)
                remedy = self._remedy("the start") + " The column touched takes the place of the closes."
                raise InputError(
                    f"it has been watched since {first}, and {self._lacks(symbol)} from {day} on. {remedy}"
                )
            rows += [[math.log(closes.min()), math.log(closes.max()), float(closes[-1])]] if len(days) else []
        return (
            dict(zip(("low", "high", "price"), zip(*rows, strict=True), strict=True))
            if len(rows) == len(item.symbols)
            else {}
        )

    def _date(self, time: float) -> datetime.date:
        if self._asof is None:
            raise InputError("it began before today, and no date says when today is. Set asof, and give history=FILE")
        if time < -200:
            raise InputError(f"{time:g} would be years before today. Give a date")
        return self._asof + datetime.timedelta(round(time * CALENDAR_DAYS))

    def _lacks(self, symbol: str) -> str:
        source = self._model.history.source
        return (
            f"{source} has no close of {symbol!r}" if source else f"there is no history to give the close of {symbol!r}"
        )

    def _remedy(self, what: str) -> str:
        return (
            f"Add it there, or correct {what}."
            if self._model.history.source
            else "Give history=FILE, or in Python with_history."
        )


def _reader(values: dict[str, Any]) -> Any:
    return lambda name, leg=0: _held(values[name][leg])


def _held(value: Number) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").reshape(1, 1, 1)

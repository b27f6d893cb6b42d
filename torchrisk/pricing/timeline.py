"""The steps that a batch takes from one time to a later one, and the events that they make of a path."""

import bisect
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from torchrisk.instruments.events import Event, Number, Seen
from torchrisk.market.dividends import amounts_on, with_ex_dates
from torchrisk.models import Model
from torchrisk.models.stepping import step_count
from torchrisk.pricing.batches import Batch, table
from torchrisk.pricing.positions import BatchTables, Positions, Tables
from torchrisk.times import INSTANT

DATE, LAST, WATCHED = 1, 2, 4
DERIVED = ("length", "period", "left", "accrual", "interest")
_CONSTANT_FIELDS = ("vol", "scale")

Observed = Callable[[str, int], Iterable[Tensor]]
"""From a field's name and a symbol's number to its value after each step [steps, positions, scenarios, samples]."""


class Timeline(Tables):
    """`times` [steps + 1, positions] begin at `start`. `dates` has the number of the date that ends a step, or None.

    Its tables have a row for the start and one for each step, but those for walking have only the steps'.
    """

    def __init__(self, batch: BatchTables, start: float, times: Tensor, dates: Sequence[int | None]) -> None:
        super().__init__(batch.dtype, batch.device, batch.compact)
        self.batch, self.start, self.times, self.dates = batch, start, times, dates
        first, own, model = batch.batch.contract, times[:, 0].tolist(), batch.model
        known = [start, *(time for time, date in zip(own[1:], dates, strict=True) if date is not None), own[-1]]
        ranks = [0, *accumulate(date is not None for date in dates)]
        self._spans = [(known[rank], known[rank + 1]) for rank in ranks[:-1]]
        window: Any = first.window() if first.is_stepped else (0.0, None) if first.watched_sides() else None  # type: ignore[attr-defined]
        self.kinds = [
            DATE * (date is not None) | LAST * (date == len(batch.batch.dates) - 1) | WATCHED * is_inside(span, window)
            for date, span in zip(dates, self._spans, strict=True)
        ]
        self.is_watched = any(kind & WATCHED for kind in self.kinds)
        self.may_jump = any(own.has_jumps for own in batch.processes) or first.sees_cash_dividends(model, start)
        self.is_lognormal = is_lognormal(batch.batch, model)
        self.lags = table([item.seasoning.lag for item in batch.batch.instruments]) if first.seasoning else 0 * times[0]
        self._has_lag = bool(self.lags.any())
        self.ends: list[int] = []
        """For paths of its own, the steps that end on a date, an ex-date or the last time."""
        self.dividends: Tensor | None = None
        """Likewise [steps, symbols, positions]."""

    @classmethod
    def own(cls, tables: BatchTables, start: float, end: float = math.inf) -> "Timeline":
        """For positions that each take a path of their own, to expiry or to an `end` that they all outlive."""
        batch, model, first = tables.batch, tables.model, tables.batch.dates_by(start)
        dates: list[int | None] = list(range(first, batch.dates_by(end)))
        cuts, paid = batch.dates[first : first + len(dates)].clamp(max=end), None
        if end < math.inf:
            cuts, dates = torch.cat([cuts, torch.full_like(batch.dates[:1], end)]), [*dates, None]
        if model.has_cash_dividends(batch.contract.symbols, start, float(cuts[-1, 0])):
            rows = []
            for own, assets in zip(cuts.T.tolist(), batch.assets.T.tolist(), strict=True):
                schedules = [model.cash_dividends(asset, start, own[-1]) for asset in assets]
                merged = with_ex_dates(own, (item for schedule in schedules for item in schedule))
                rows.append([merged, *(amounts_on(merged, schedule) for schedule in schedules)])
            waiting = list(zip(cuts[:, 0].tolist(), dates, strict=True))
            dates = [waiting.pop(0)[1] if time == waiting[0][0] else None for time in rows[0][0]]
            cuts, paid = table(rows)[0], table(rows)[1:].transpose(0, 1)
        times, assets = torch.cat([torch.full_like(cuts[:1], start), cuts]), batch.assets[:, 0].tolist()
        rate = model.step_rate(assets, assets if batch.contract.watched_sides() else ())
        counts = [step_count(length, rate) for length in times.diff(dim=0).amax(dim=1).tolist()]
        ends = [total - 1 for total in accumulate(counts)]
        if rate:
            shares = (torch.arange(1, count + 1, dtype=torch.float64)[:, None] / count for count in counts)
            times = torch.cat(
                [times[:1], *(a.lerp(b, own) for (a, b), own in zip(pairwise(times), shares, strict=True))]
            )
        result = cls(
            tables,
            start,
            times,
            [own for date, n in zip(dates, counts, strict=True) for own in (*[None] * (n - 1), date)],
        )
        result.ends = ends
        if paid is not None:
            result.dividends = paid.new_zeros(len(times) - 1, *paid.shape[1:]).index_copy_(0, torch.tensor(ends), paid)
        return result

    @classmethod
    def on_grids(
        cls, tables: BatchTables, start: float, end: float, grids: Sequence[Sequence[float]], *, every_step: bool
    ) -> tuple["Timeline", Tensor]:
        """For paths that are given at each position's rising `grids`, and its steps' places in them [steps, positions].

        With `every_step`, the times between dates are steps too. One who has fewer repeats its last.
        """
        batch, first = tables.batch, tables.batch.dates_by(start)
        dates: list[int | None] = list(range(first, batch.dates_by(end)))
        dates += [None] * (every_step and batch.dates_by(end) < len(batch.dates))
        cuts = batch.dates[first : first + len(dates)].clamp(max=end).T.tolist()
        ends = [
            [bisect.bisect_left(grid, time - INSTANT) for time in own] for grid, own in zip(grids, cuts, strict=True)
        ]
        places = torch.tensor(ends, dtype=torch.long).T
        if every_step:
            before = torch.tensor([bisect.bisect_right(grid, start + INSTANT) - 1 for grid in grids])
            firsts = torch.cat([before[None], places[:-1]]) + 1
            counts = ((places - firsts).amax(dim=1) + 1).clamp(min=1).tolist()
            runs = zip(firsts, places, counts, strict=True)
            places = torch.cat([(low + torch.arange(count)[:, None]).minimum(high) for low, high, count in runs])
            dates = [own for date, count in zip(dates, counts, strict=True) for own in (*[None] * (count - 1), date)]
        times = table([[start, *(grid[at] for at in own)] for grid, own in zip(grids, places.T.tolist(), strict=True)])
        return cls(tables, start, times, dates), places

    def on_host(self) -> "Timeline":
        """The same steps in float64 on the CPU, from which kernels are traced."""
        return Timeline(self.batch.on_host(), self.start, self.times, self.dates)

    def event(
        self, positions: Positions, step: int, term: Callable[[str], Tensor], now: Seen, before: Seen, is_priced: bool
    ) -> Event:
        """The event that ends a `step`, or for -1 the start. `term` gives the step's row of one of the tables."""
        kind, now_given = self.kinds[step] if step >= 0 else 0, now

        def looked_up(name: str, *index: int) -> Number:
            if name == "is_lognormal":
                return self.is_lognormal
            if name == "accrual" and kind & LAST and not self._has_lag:
                return 1.0
            return (positions.term(name) if name in ("initial", "yield") else term(name))[index]

        if self.is_lognormal and is_priced:
            now, before = (
                _with_variance(now, lambda leg: now_given("vol", leg) ** 2 * term("period")),
                _with_variance(before, lambda leg: 0.0),
            )
        flags = bool(kind & DATE), bool(kind & LAST), bool(kind & WATCHED), is_priced, self.may_jump
        return Event(self.batch.legs, looked_up, now, before, *flags, self._spans[step] if step >= 0 else (0.0, 0.0))

    def events(self, positions: Positions, observed: Observed, *, is_priced: bool = True) -> list[Event]:
        """The start, and then each step that a contract must see."""
        # To go through a tensor unbinds it, which has one backward pass where each slice would have its own.
        by_step = functools.cache(lambda name, leg: tuple(observed(name, leg)))
        rows = functools.cache(lambda name: positions.term(name, self).unbind())

        def seen(step: int) -> Seen:
            if step < 0:
                return positions.start
            return lambda name, leg: (
                positions.start(name, leg) if name in _CONSTANT_FIELDS else by_step(name, leg)[step]
            )

        def event(step: int) -> Event:
            return self.event(positions, step, lambda name: rows(name)[step + 1], seen(step), seen(step - 1), is_priced)

        return [event(step) for step, kind in enumerate([True, *self.kinds], start=-1) if kind]

    def start_event(self, positions: Positions) -> Event:
        return self.event(
            positions, -1, lambda name: positions.term(name, self)[0], positions.start, positions.start, True
        )

    def derived(
        self, name: str, times: Tensor, interest: Callable[[Tensor], Tensor], at: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """A table that follows from the `times`, and from the `interest` from today to any [..., positions].

        `at` gives such a table the shape of one of the times' rows. Greeks call this with moved times and rates.
        """
        expiries = self.batch.expiries
        if name in ("length", "left"):
            return (times.diff(dim=0) if name == "length" else at(expiries) - times).clamp(min=0)
        if name == "period":
            return times.diff(dim=0, prepend=times[:1]).clamp(min=0)
        if name == "accrual":
            is_last = self.times.new_tensor([0, *(bool(kind & LAST) for kind in self.kinds)])[:, None]
            return (interest(expiries[None]) - interest(self.times + is_last * self.lags)).exp()
        so_far = interest(self.times)
        return so_far.diff(dim=0, prepend=so_far[:1])

    def on_cpu(self, key: Any) -> Tensor:
        if key in DERIVED:
            return self.derived(key, self.times, functools.partial(self.batch.model.interest, 0.0), lambda own: own)
        return super().on_cpu(key)

    def _time(self) -> Tensor:
        return self.times

    def _growth(self, leg: int) -> Tensor:
        model, paid = self.batch.model, self.batch.on_cpu("yield")[leg] * self.on_cpu("length")
        for at, asset in enumerate(self.batch.batch.assets[leg].tolist() if any(model.yield_curves) else ()):
            paid[:, at] = model.paid_yield(asset, self.times[:-1, at], self.times[1:, at])
        return self.on_cpu("interest")[1:] - paid

    def _step_terms(self, leg: int) -> Tensor:
        return self.batch.processes[leg].step_terms(self.times[:-1], self.times[1:])

    def _deviation(self, leg: int) -> Tensor:
        return self.batch.on_cpu("vol")[leg] * self.on_cpu("length").sqrt()

    def _dividend(self, leg: int) -> Tensor:
        assert self.dividends is not None
        return self.dividends[:, leg]

    def _number(self) -> Tensor:
        items = self.batch.batch.instruments if self.batch.batch.contract.seasoning else ()
        gone = table([item.seasoning.dates_gone for item in items]) if items else 0 * self.times[0]
        return self._next_dates()[:, None] + 1 + gone

    def _policy(self) -> Tensor:
        return torch.stack([item.policy.table for item in self.batch.batch.instruments], dim=-1)[self._next_dates()]

    def _next_dates(self) -> Tensor:
        """For the start and each step, the number of the first date that is not before its end."""
        first = self.batch.batch.dates_by(self.start)
        return torch.tensor([first, *accumulate((date is not None for date in self.dates[:-1]), initial=first)])


def is_lognormal(batch: Batch, model: Model) -> bool:
    """Whether its prices are GBM for all its life, so that the path between two dates is one Brownian bridge."""
    is_plain = not any(model.dynamics_of(batch.contract.symbols)) and not batch.contract.sees_cash_dividends(model, 0.0)
    return is_plain and not (any(model.yield_curves) and any(model.yield_curves[at] for at in batch.assets.unique()))


def _with_variance(seen: Seen, variance: Callable[[int], Number]) -> Seen:
    return lambda name, leg: variance(leg) if name == "variance" else seen(name, leg)


def is_inside(span: tuple[float, float], window: tuple[float, float | None] | None) -> bool:
    return (
        window is not None and span[0] >= window[0] - INSTANT and (window[1] is None or span[1] <= window[1] + INSTANT)
    )

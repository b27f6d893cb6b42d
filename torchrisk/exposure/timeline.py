"""The dates of a profile, the further times at which its book is valued, and the market along a path through them."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError, number
from torchrisk.exposure.counterparty import Counterparty
from torchrisk.market.schedules import Doubles, date_after
from torchrisk.models.joint_steps import JointSteps, PathNormals, State, Terms
from torchrisk.noise import Stream
from torchrisk.noise.sobol import Interleaved
from torchrisk.times import INSTANT, as_date, year_fraction

Dates = str | Sequence[float | str | datetime.date] | None
"""Years or dates, or a step such as "3M" that runs to the last payment."""

_STEP = re.compile(r"(\d{1,4}) ?([dwmy])", re.IGNORECASE)
_UNITS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_MOST_DATES, _FEWEST_DATES, _LONGEST_STEP, _SAME = 1000, 8, 0.5, 1e-7


def profile_dates(dates: Dates, last: float, asof: datetime.date | None) -> Doubles:
    """In years. By default the step is three months, or for a short book a month or a week."""
    if dates is None:
        dates = (
            "3M" if last > _FEWEST_DATES / 4 else "1M" if last > _FEWEST_DATES / 24 else "1W" if last > 0.04 else "1D"
        )
    if isinstance(dates, str) and (match := _STEP.fullmatch(dates.strip())):
        if not (step := int(match[1]) * _UNITS[match[2].lower()]) or not 1 <= last / step + _SAME <= _MOST_DATES:
            raise InputError(f"dates={dates} gives no date or too many up to the last payment, in {last:.4g} years")
        times = step * np.arange(1, last / step + 2)
        if asof is not None and match[2].lower() in "my":
            times = np.array([year_fraction(asof, date_after(asof, time)) for time in times])
        return times[: max(int((times <= last + _SAME).sum()), 1)]
    found = [
        _years(own, asof)
        for own in (dates if isinstance(dates, Sequence | np.ndarray) and not isinstance(dates, str) else [dates])
    ]
    if not 0 < len(found) <= _MOST_DATES:
        raise InputError(f"dates must have from 1 to {_MOST_DATES:,} entries, such as [1,2,5], or be a step such as 3M")
    return np.unique(found)


def _years(value: Any, asof: datetime.date | None) -> float:
    if isinstance(value, str) and (match := _STEP.fullmatch(value)):
        value = int(match[1]) * _UNITS[match[2].lower()]
    elif isinstance(value, str | datetime.date):
        if asof is None:
            raise InputError(f"dates has {value}, but nothing says what today's is. Give asof, or years")
        value = year_fraction(asof, as_date("each of dates", value))
    return number("each of dates, in years from today,", value, least=1e-4, most=100)


class Paths(NamedTuple):
    """One block's market."""

    grid: State
    at: State
    """At each valuation."""
    terms: Terms
    stream: Stream
    noise: Interleaved
    """What is left of the block's points."""


class Timeline:
    """A valuation is at its `now`, of what is paid after its `cutoff`. The two differ on a branch.

    A branch leaves the path at a date, and runs for a margin period. Tables [dates, sets] give the valuations' numbers,
    from 1. The number 0 is today.
    """

    def __init__(self, dates: Doubles, sets: Sequence[Counterparty], joint: JointSteps, *, is_fine: bool) -> None:
        self.dates, self.joint = dates, joint
        lags = np.array([own.period * own.has_collateral for own in sets])
        leads = np.array([own.period * own.initial_margin for own in sets])
        main = np.unique(np.concatenate([dates, *((dates - lag).clip(min=0) for lag in set(lags))]))
        main = main[np.diff(main, prepend=0) > _SAME]
        periods = np.unique(leads[leads > 0])
        self.cutoffs = np.concatenate([main, *[dates] * len(periods)])
        self.nows, self.main = np.concatenate([main, *(dates + own for own in periods)]), len(main)

        def numbers(times: Doubles) -> np.ndarray:
            return np.searchsorted(np.append(0.0, main), times - 2 * _SAME)

        self.own, self.earlier = numbers(dates), numbers(dates[:, None] - lags)
        branches = 1 + len(main) + len(dates) * np.searchsorted(periods, leads) + np.arange(len(dates))[:, None]
        self.later = np.where(leads > 0, branches, self.own[:, None])
        counts = [math.ceil(gap / _LONGEST_STEP - 0.05) if is_fine else 1 for gap in np.diff(main, prepend=0)]
        pieces = (
            np.linspace(start, end, max(count, 1) + 1)[1:]
            for start, end, count in zip([0, *main], main, counts, strict=False)
        )
        self.grid = np.concatenate([[0.0], *pieces])
        self.places = np.searchsorted(self.grid, self.cutoffs - _SAME * 2)
        """Of each cutoff in the grid."""
        self._steps, self._normals = joint.over(self.grid[:-1], self.grid[1:]), PathNormals(joint, self.grid[1:])
        self._branches = joint.over(self.cutoffs[self.main :], self.nows[self.main :]) if len(periods) else None
        self._places, self._interest = self.index(self.places), joint.held(joint.interest(self.nows))

    def index(self, numbers: Any) -> Tensor:
        return torch.as_tensor(np.asarray(numbers), dtype=torch.long).to(self.joint.device)

    def paths(self, streams: Sequence[Stream], points: int, terms: Terms) -> Paths:
        """So many `points` of each stream's scramble, taking turns."""
        noise, count = Interleaved(streams, points), len(streams) * points
        # All branches take the same normals, which so have the best of the dimensions.
        leaps = None if self._branches is None else noise.normals(self._branches.roots.shape[1], count).double()
        grid = self._steps.in_turn(self.joint.today(terms), self._normals(noise, count), terms)
        at = State(*(own.index_select(0, self._places) for own in grid))
        if self._branches is not None and leaps is not None:
            ends = self._branches.apart(State(*(own[self.main :] for own in at)), leaps, terms)
            at = State(*(torch.cat([own[: self.main], end]) for own, end in zip(at, ends, strict=True)))
        return Paths(grid, at, terms, streams[0], noise)

    def interest(self, terms: Terms) -> Tensor:
        """On today's curves, up to each valuation [valuations, currencies]."""
        return self._interest[..., 0] + self._interest[..., 1:] @ terms.changes

    def prices(self, paths: Paths) -> dict[int, Tensor]:
        """By the model's asset [valuations, 1, paths]."""
        return dict(zip(self.joint.assets, paths.at.logs.exp().split(1, dim=1), strict=False))

    def hermite(self, times: Doubles) -> tuple[np.ndarray, Doubles, Doubles]:
        """The grid's step that holds each time, its length, and the share of it that has passed."""
        steps = (np.searchsorted(self.grid, times - INSTANT) - 1).clip(0, len(self.grid) - 2)
        lengths = np.diff(self.grid)[steps]
        return steps, lengths, (times - self.grid[steps]) / lengths


def hermite_weights(lengths: Doubles, shares: Doubles) -> Doubles:
    """Those of a value and a slope at a step's start, and of the same at its end [times, 4]."""
    rest = 1 - shares
    return np.stack(
        [
            rest**2 * (1 + 2 * shares),
            lengths * shares * rest**2,
            shares**2 * (1 + 2 * rest),
            -lengths * shares**2 * rest,
        ],
        1,
    )

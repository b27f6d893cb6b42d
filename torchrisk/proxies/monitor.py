"""The chance that a book's loss at the horizon reaches a threshold, given the market at any time before."""

import bisect
import copy
import datetime
import math
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchrisk.errors import InputError, number, probability
from torchrisk.files import write_whole
from torchrisk.proxies.chances import ChanceFit
from torchrisk.proxies.distribution import LossFit
from torchrisk.proxies.module_files import to_bytes
from torchrisk.proxies.ratings import checked_ratings
from torchrisk.proxies.states import StateRules

# At the horizon itself the chance is 0 or 1, and no logit exists. It is answered as at this share of the time before.
_LAST_SHARE = 1e-4


class Assessment(NamedTuple):
    """The answer for one state."""

    time: float
    probability: float
    low: float
    high: float
    rating: str
    dangerous: bool
    out_of_range: bool


class Figure(NamedTuple):
    """A measure of the loss from the day of training to the horizon, given a state."""

    name: str
    parameter: float
    estimate: float
    low: float
    high: float


class RiskAssessment(Assessment):
    """The answer of a monitor that knows the law of the loss. As a tuple it is an `Assessment`."""

    threshold: float
    loss: float
    """So far."""
    loss_low: float
    loss_high: float
    measures: list[Figure]

    def _asdict(self) -> dict[str, Any]:
        measures = [own._asdict() | {"covers": "sampling_and_bias"} for own in self.measures]
        return super()._asdict() | vars(self) | {"measures": measures}


class Monitor(nn.Module):
    """Maps times [states] and states [states, factors] to the probability that the loss will be `threshold` or more.

    With several fits, their probabilities are combined by inverse variance (Jiang, Hong and Nelson, section 6.1).
    `info` says where the monitor came from, and how it fared in validation.
    """

    today: Tensor
    """Each factor's value today [factors], or for a state that begins later its mean then."""

    def __init__(
        self,
        fits: Sequence[ChanceFit],
        rules: StateRules,
        today: Tensor,
        threshold: float,
        info: Mapping[str, Any],
        distribution: LossFit | None = None,
    ) -> None:
        super().__init__()
        self.all_fits = nn.ModuleList(fits)
        self.factors, self.kinds, self.lives = list(rules.factors), list(rules.kinds), list(map(list, rules.lives))
        self.horizon, self.asof = rules.horizon, rules.asof
        self.threshold, self.info = threshold, dict(info)
        self.level, self.ratings, self.confidence = 0.05, checked_ratings(None, 0.05), 0.95
        self.register_buffer("today", today.double())
        if distribution is not None:
            self.distribution = distribution

    @property
    def loss_fit(self) -> LossFit | None:
        return getattr(self, "distribution", None)

    @property
    def fits(self) -> list[ChanceFit]:
        return [fit for fit in self.all_fits if isinstance(fit, ChanceFit)]

    @property
    def rules(self) -> StateRules:
        return self._quick[0]

    def configured(
        self, *, level: float | None = None, ratings: Mapping[str, float] | None = None, confidence: float | None = None
    ) -> "Monitor":
        """The same monitor, dangerous above `level`. `ratings` maps names to the greatest probability of each."""
        other = copy.copy(self)
        vars(other).pop("_quick", None)
        other.level = self.level if level is None else probability("level", level)
        if ratings is not None or self.ratings == checked_ratings(None, self.level):
            other.ratings = checked_ratings(ratings, other.level)
        other.confidence = self.confidence if confidence is None else probability("confidence", confidence)
        return other

    def forward(self, times: Tensor, states: Tensor) -> Tensor:
        return self.intervals(times, states)[0]

    def intervals(self, times: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The probability, its low and high ends, and whether the state is out of range, each [states]."""
        times = times.double().clamp(0, self.horizon * (1 - _LAST_SHARE))
        lives = times.new_tensor(self.lives)
        states = torch.where(
            (times[:, None] >= lives[:, 0] - 1e-12) & (times[:, None] <= lives[:, 1] + 5e-7), states, 0
        )
        found = [fit(times, states, self._quick[1]) for fit in self.fits]
        centres, lows, highs, deviations = (torch.stack(column) for column in zip(*found, strict=True))
        started = torch.stack([times >= fit.times[0] - 1e-12 for fit in self.fits])
        inside = started & ~torch.stack([fit.outside(times, states) for fit in self.fits])
        is_known = inside.any(dim=0)
        weights = torch.where(is_known, inside, started) / deviations.detach().clamp(1e-9, 1e100) ** 2
        weights = weights / weights.sum(dim=0)
        centre = (weights * centres).sum(dim=0)
        below, above = ((weights * (ends - centres)).norm(dim=0) for ends in (lows, highs))
        if (own := self.loss_fit) is not None:
            centre = (centre + own.correction * own.nearness(times, states)).clamp(0, 1)
        return centre, (centre - below).clamp(min=0), (centre + above).clamp(max=1), ~is_known

    def assess(self, time: float | str | datetime.date, state: Any, threshold: float | None = None) -> Any:
        """The `Assessment` of one state: a mapping from factors, or their values in order. `time` is years, or a date.

        Another `threshold` may be given here or in the mapping.
        """
        rules, multiple, fit, names, bounds, (law, _) = self._quick
        threshold = rules.threshold_of(state) if threshold is None else number("threshold", threshold)
        years = rules.years(time)
        asked = min(years, self.horizon * (1 - _LAST_SHARE))
        values = rules.values(asked, state)
        if fit is None:
            return self._assess_all([years], values[None], [threshold])[0]
        chance, low, high = fit.single(asked, values, multiple)
        if math.isnan(chance + low + high):
            raise InputError("the state is too far out of range to have an answer. Check its units")
        if law is not None:
            shift = min(max(law.correction * law.near(asked, values), -chance), 1 - chance)
            chance, low, high = chance + shift, max(low + shift, 0.0), min(high + shift, 1.0)
        rating = names[bisect.bisect_left(bounds, chance)]
        answer = years, chance, low, high, rating, chance > self.level, fit.is_outside(asked, values)
        return self._completed(answer, values, threshold)

    def predict(self, states: Any) -> list[Assessment]:
        """The answers for a table: a frame, or a mapping from `time` and each factor to columns."""
        rows = list(self.rules.rows(states))
        checked = [self.checked(time, row, at) for at, time, row in rows]
        return self.assess_checked(checked, [self.rules.threshold_of(row) for *_, row in rows])

    def checked(self, time: Any, state: Any, number: int | None = None) -> tuple[float, NDArray[np.float64]]:
        """A time in years and the factors' values [factors], or an error that names state `number`."""
        try:
            years = self.rules.years(time)
            return years, self.rules.values(min(years, self.horizon * (1 - _LAST_SHARE)), state)
        except InputError as error:
            raise InputError(f"state {number}: {error}" if number else str(error)) from None

    def assess_checked(
        self, states: Sequence[tuple[float, NDArray[np.float64]]], thresholds: Sequence[float | None] = ()
    ) -> list[Assessment]:
        times, rows = [time for time, _ in states], [row for _, row in states]
        return self._assess_all(times, np.stack(rows), thresholds or [None] * len(rows)) if states else []

    def risk_drivers(self, time: float | str | datetime.date, state: Any) -> dict[str, float]:
        """For each underlying, the first measure less what it would be with that one as it is today. Largest first."""
        (years, values), fit, groups = self.checked(time, state), self.loss_fit, self.rules.underlyings()
        if fit is None:
            raise InputError("this monitor has no VaR or ES. Train one with the default method")
        states = self.today.new_tensor(values).repeat(len(groups) + 1, 1)
        for row, columns in zip(states[1:], groups.values(), strict=True):
            row[columns] = self.today[columns]
        found = fit(states.new_full((len(states),), min(years, self.horizon)), states)[:, fit.places()[0]]
        return dict(
            sorted(zip(groups, (found[0] - found[1:]).nan_to_num().tolist(), strict=True), key=lambda x: -abs(x[1]))
        )

    def drivers(self, time: float | str | datetime.date, state: Any) -> dict[str, float]:
        """For each factor, the probability less what it would be with that factor as it is today. Largest first."""
        years, values = self.checked(time, state)
        states = self.today.new_tensor(values).repeat(len(values) + 1, 1)
        states[1:].diagonal().copy_(self.today)
        with torch.no_grad():
            chances = self(states.new_full((len(states),), years), states)
        changes = zip(self.factors, (chances[0] - chances[1:]).nan_to_num().tolist(), strict=True)
        return dict(sorted(changes, key=lambda item: -abs(item[1])))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, whole or not at all."""
        write_whole({Path(path): to_bytes(self)})

    def _completed(self, plain: tuple[Any, ...], values: NDArray[np.float64], threshold: float | None) -> Assessment:
        """With the loss so far and the measures, and for another `threshold` its own probability."""
        _, multiple, _, names, bounds, (fit, measures) = self._quick
        threshold = self.threshold if threshold is None else threshold
        if fit is None:
            if threshold != self.threshold:
                raise InputError(f"this monitor knows only the threshold {self.threshold:g}. A default one knows all")
            return Assessment(*plain)
        figures, errors = fit.single(min(plain[0], self.horizon), values)
        if not math.isfinite(sum(figures)):
            raise InputError("the state is too far out of range to have an answer. Check its units")
        if threshold != self.threshold:
            chance, low, high = fit.chance(figures, errors, threshold, multiple)
            plain = (
                plain[0],
                chance,
                low,
                high,
                names[bisect.bisect_left(bounds, chance)],
                chance > self.level,
                plain[6],
            )
        answer, margin = RiskAssessment(*plain), multiple * errors[0]
        answer.threshold, answer.loss = threshold, figures[0]
        answer.loss_low, answer.loss_high = figures[0] - margin, figures[0] + margin
        answer.measures = [
            Figure(name, level, figures[at], figures[at] - multiple * errors[at], figures[at] + multiple * errors[at])
            for (name, level), at in measures
        ]
        return answer

    def _assess_all(
        self, times: list[float], states: NDArray[np.float64], thresholds: Sequence[float | None]
    ) -> list[Assessment]:
        *_, names, bounds, _ = self._quick
        with torch.no_grad():
            columns = self.intervals(self.today.new_tensor(times), self.today.new_tensor(states))
        for row in torch.stack(columns[:3]).sum(dim=0).isnan().nonzero()[:1, 0].tolist():
            raise InputError(f"state {row + 1} is too far out of range to have an answer. Check its units")
        plain = [
            (time, chance, low, high, names[bisect.bisect_left(bounds, chance)], chance > self.level, outside)
            for time, chance, low, high, outside in zip(times, *(column.tolist() for column in columns), strict=True)
        ]
        return list(map(self._completed, plain, states, thresholds))

    @cached_property
    def _quick(self) -> tuple[StateRules, float, ChanceFit | None, list[str], list[float], Any]:
        """What one state needs, as plain values: a module's own attributes are slow to reach."""
        rules = StateRules(self.factors, self.kinds, self.lives, self.horizon, self.asof)
        names, bounds = ([pair[index] for pair in self.ratings] for index in (0, 1))
        lone = self.fits[0] if len(self.fits) == 1 else None
        measures = list(zip(own.measures, own.places(), strict=True)) if (own := self.loss_fit) else []
        return rules, NormalDist().inv_cdf((1 + self.confidence) / 2), lone, names, bounds, (own, measures)

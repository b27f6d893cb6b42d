"""The Bermudan call on the highest of several prices."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.instruments.contract import Contract
from torchrisk.instruments.events import Event, State, Step
from torchrisk.instruments.exercise import MOST_DATES


@dataclass(frozen=True, kw_only=True)
class BermudanMaxCall(Contract):
    """On "A|B|...": may be exercised for (highest price - strike)+ on its dates, by default `exercises` even ones."""

    strike: float
    exercises: int | None = None

    batched = ("strike", "expiry")
    unread = ("start", "schedule", "exercises")
    counted_by, most_dates = "exercises", MOST_DATES
    continuous = pays_early = needs_dates = appends_expiry = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("strike")

    def step(self, event: Event, state: State) -> Step:
        return Step(exercise=(functools.reduce(torch.maximum, event.prices) - self.strike).relu())

    def exercise_features(self, event: Event, state: State) -> list[Tensor]:
        """The highest prices in order, then each but one as it is, since the symbols need not move alike."""
        ranked: list[Tensor] = []
        for price in event.prices:
            for place, other in enumerate(ranked):
                ranked[place], price = other.maximum(price), other.minimum(price)
            ranked = [*ranked, price][:4]
        return [*ranked, *event.prices[1:]]

"""Swaps of a fixed rate for the overnight rate."""

import datetime
from dataclasses import dataclass

import numpy as np

from torchrisk.instruments.flows import Flows, Leg, Periodic, Today
from torchrisk.times import INSTANT


@dataclass(frozen=True, kw_only=True)
class Swap(Periodic):
    """Pays `fixed_rate`, and receives the compounded overnight rate as often, or `float_frequency` times a year."""

    fixed_rate: float
    start: float | datetime.date | None = None
    float_frequency: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_rate("fixed_rate")
        self._require_times("start", "end")
        if self.float_frequency is not None:
            self._require_frequency("float_frequency")

    def flows_from(self, today: Today) -> Flows:
        if (fixed := self._periods(today, self.start)) is None:
            return Flows()
        is_own = self.float_frequency not in (None, self.frequency)
        floating = (is_own and self._periods(today, self.start, self.float_frequency)) or fixed
        resets = floating.times[max(int(np.searchsorted(floating.times, INSTANT)) - 1, 0) :]
        growth, resets = today.growth(self.symbol, resets[0]), resets.clip(min=0)
        is_due = fixed.payments > INSTANT
        amounts = np.concatenate([[growth], -self.fixed_rate * fixed.accruals[is_due]])
        amounts[-1] -= 1
        return Flows([Leg(self.symbol, np.concatenate([resets[:1], fixed.payments[is_due]]), amounts, 0.0, resets)])

"""Caps and floors on the overnight rate, compounded over each period."""

import datetime
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchrisk.instruments.flows import FlowOption, Flows, Periodic, Today
from torchrisk.times import INSTANT


@dataclass(frozen=True, kw_only=True)
class _Strip(Periodic):
    strike: float
    start: float | datetime.date | None = None
    sign: ClassVar[int]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_rate("strike")
        self._require_times("start", "end")

    def flows_from(self, today: Today) -> Flows:
        own, options = self._periods(today, self.start), []
        for start, end, accrual in zip(own.times, own.payments, own.accruals, strict=False) if own else ():
            if end > max(start, INSTANT):
                amounts = self.sign * np.array([[today.growth(self.symbol, start), -1 - self.strike * accrual]])
                options.append(FlowOption(np.array([max(start, 0.0), end]), amounts, is_in_arrears=True))
        return Flows((), options)


class Cap(_Strip):
    """At each period's end, pays any interest above the `strike`."""

    sign = 1


class Floor(_Strip):
    """At each period's end, pays any shortfall of the interest below the `strike`."""

    sign = -1

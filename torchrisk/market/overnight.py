"""Past overnight rates, on which a floating period that has begun has compounded."""

import datetime
import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError
from torchrisk.market.schedules import ACT_360, Doubles, business_days, money_market

_MOST_MISSING = 2


@dataclass(frozen=True, eq=False)
class Overnight:
    """`rates` on rising `days`, which are ordinals. `note` is a warning for whoever uses them."""

    source: str
    days: NDArray[np.int64]
    rates: Doubles
    note: str = ""

    @functools.lru_cache(4096)  # noqa: B019
    def growth(self, currency: str, start: datetime.date, end: datetime.date) -> tuple[float, bool]:
        """What 1 has grown to, and whether a business day had no rate and took the one before."""
        first, stop = np.searchsorted(self.days, [start.toordinal() + 1, end.toordinal()])
        days = np.array([*self.days[max(first - 1, 0) : stop], end.toordinal()])
        dates = np.array(list(map(datetime.date.fromordinal, days.tolist())), "M8[D]")
        missing = np.busday_count(dates[:-1] + 1, dates[1:], busdaycal=business_days(currency))
        if first == 0 or missing.max() > _MOST_MISSING:
            lacking = start if first == 0 else max(dates[missing.argmax()].item() + datetime.timedelta(1), start)
            raise InputError(f"{self.source} has no overnight rate of {currency} for {lacking}. Add its past fixings")
        lengths = np.diff(days.clip(min=start.toordinal())) / (360 if money_market(currency) == ACT_360 else 365)
        return float(np.prod(1 + self.rates[first - 1 : stop] * lengths)), bool(missing.any())

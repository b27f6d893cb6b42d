"""Fixed-rate bonds, and bills."""

import datetime
import math
from dataclasses import dataclass

import numpy as np

from torchrisk.errors import InputError
from torchrisk.instruments.flows import Flows, Leg, Periodic, Today
from torchrisk.market.schedules import ICMA
from torchrisk.times import INSTANT

_WIDE, _ABSURD = 0.005, 1.0


@dataclass(frozen=True, kw_only=True)
class Bond(Periodic):
    """Pays `coupon` a year on a face of 1, ACT/ACT by default, and the face at its `end`.

    Its value has accrued interest in it. A `price` is clean and for a face of 100. It sets a spread over the curve,
    which then stays as it is.
    """

    coupon: float
    start: float | datetime.date | None = None
    frequency: float = 2
    price: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_rate("coupon")
        self._require_times("start", "end")
        self._require_positive(*["price"] * (self.price is not None))

    def flows_from(self, today: Today) -> Flows:
        # With no start, the first period is a whole one.
        start = min(today.years(self.end), 0.0) - 2 if self.start is None else self.start
        stub = "front" if self.start is None else self.stub
        if (own := self._periods(today, start, day_count=self.day_count or ICMA, stub=stub, is_bond=True)) is None:
            return Flows()
        is_due = own.payments > INSTANT
        times, amounts = own.payments[is_due], self.coupon * own.accruals[is_due]
        amounts[-1] += 1
        if self.price is None:
            return Flows([Leg(self.symbol, times, amounts)])
        # A coupon whose date was a holiday is owed besides.
        owed = self.coupon * own.accruals[is_due & (own.times[1:] <= 0)].sum()
        dirty, spread = self.price / 100 + self.coupon * own.accrued + owed, 0.0
        present = amounts * np.exp(-today.curve(self.symbol).interest(times))
        for _ in range(20):
            values = present * np.exp(-spread * (times - times[0]))
            spread += (math.log(values.sum() / dirty) - spread * times[0]) * values.sum() / (values @ times)
        if abs(spread) * min(times[-1], 1.0) > _ABSURD or not math.isfinite(spread):
            raise InputError(f"a price of {self.price:g} gives a spread of {spread:.0%}. Give it for a face of 100")
        note = (
            "The price is far from the curve's, and sets a spread of over 50 bp, which is held still. So no figure "
            "has the risk of credit, in: {}."
        )
        today.notes.extend([note] * bool(abs(spread) > _WIDE))
        return Flows([Leg(self.symbol, times, amounts, spread)])


@dataclass(frozen=True, kw_only=True)
class Bill(Bond):
    """Pays its face at its `end`."""

    coupon: float = 0.0

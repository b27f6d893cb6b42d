"""Options to enter a swap."""

import datetime
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchrisk.errors import InputError
from torchrisk.instruments.flows import FlowOption, Flows, Periodic, Today
from torchrisk.times import INSTANT


@dataclass(frozen=True, kw_only=True)
class _Swaption(Periodic):
    """The swap runs from `expiry` to `end`. A Bermudan may be exercised on any reset, into the periods that remain."""

    fixed_rate: float
    expiry: float | datetime.date = None  # type: ignore[assignment]
    sign: ClassVar[int]
    is_bermudan: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.expiry is None:
            raise InputError("a swaption needs a value for expiry. Add it")
        self._require_rate("fixed_rate")
        self._require_times("expiry", "end")

    def flows_from(self, today: Today) -> Flows:
        if (own := self._periods(today, self.expiry)) is None:
            return Flows()
        first = int(np.searchsorted(own.times, -INSTANT))
        if first >= (len(own.accruals) if self.is_bermudan else 1):
            raise InputError("its last date of exercise is past. Remove it, or enter the swap that it became")
        coupons = np.append(0.0, -self.fixed_rate * own.accruals[first:])
        coupons[-1] -= 1
        exercises = len(coupons) - 1 if self.is_bermudan else 1
        amounts = np.triu(np.tile(coupons, (exercises, 1)), 1) + np.eye(exercises, len(coupons))
        return Flows((), [FlowOption(own.times[first:], self.sign * amounts)])


class PayerSwaption(_Swaption):
    """Into a swap that pays the fixed rate."""

    sign = 1


class ReceiverSwaption(_Swaption):
    """Into a swap that receives the fixed rate."""

    sign = -1


class BermudanPayerSwaption(PayerSwaption):
    """The same, on any reset from `expiry` on."""

    is_bermudan = True


class BermudanReceiverSwaption(ReceiverSwaption):
    """The same, on any reset from `expiry` on."""

    is_bermudan = True

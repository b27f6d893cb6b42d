"""Contracts on several symbols: basket options and the worst-of autocallable. None has a closed form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrisk.errors import InputError, number, whole_number
from torchrisk.instruments.asian import MAX_FIXINGS
from torchrisk.instruments.base import Instrument, Profile
from torchrisk.instruments.early import EndsEarly, first_hit, on_date
from torchrisk.instruments.views import EarlyPath, Path
from torchrisk.times import even_dates

PerSymbol = str | Sequence[float]
"""A number for each of a contract's symbols. In a table they are joined like the symbols: 0.6|0.4."""


@dataclass(frozen=True, kw_only=True)
class _Basket(Instrument):
    strike: float
    weights: PerSymbol = ()
    sign: ClassVar[int]
    batched = ("strike", "expiry")
    continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("strike", number("strike", self.strike))
        count = len(self.symbols)
        self._set("weights", _per_symbol("weights", self.weights, count) or (1 / count,) * count)

    def payoff(self, path: Path) -> Tensor:
        total = sum(path.leg(leg).final * weight for leg, weight in enumerate(map(float, self.weights)))
        return ((torch.as_tensor(total) - self.strike) * self.sign).relu_()

    def profile(self, time: float) -> Profile:
        return Profile(driver=tuple(map(float, self.weights)), levels=(self.strike,))


class BasketCall(_Basket):
    """On "A|B|...": pays (sum of `weights` x prices - strike)+. By default that sum is the mean."""

    sign = 1


class BasketPut(_Basket):
    """Pays (strike - the same sum)+."""

    sign = -1


@dataclass(frozen=True, kw_only=True)
class Autocallable(EndsEarly):
    """On "A|B|...": a note of 1 on the worst of the prices over their `initial` levels, by default today's.

    On the first of `fixings` evenly spaced dates with the worst at or above `trigger`, it repays 1 and ends. If it
    never does, it repays 1 at expiry, or the worst itself if that is below `barrier`. It pays `coupon` on each date
    that the worst is at or above `coupon_barrier`; or with none, once for each date so far when it is triggered.
    """

    fixings: int
    coupon: float
    barrier: float
    trigger: float = 1.0
    coupon_barrier: float | None = None
    initial: PerSymbol = ()
    batched = ("expiry", "coupon", "barrier", "trigger")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("fixings", whole_number("fixings", self.fixings, most=MAX_FIXINGS))
        self._set("initial", _per_symbol("initial", self.initial, len(self.symbols), positive=True))
        for name, most in (("coupon", 1), ("barrier", 1), ("trigger", 3), ("coupon_barrier", 3)):
            if name != "coupon_barrier" or self.coupon_barrier is not None:
                self._set(name, number(f"{name}, a share such as 70%,", getattr(self, name), least=0, most=most))

    def dates(self) -> tuple[float, ...]:
        return even_dates(self.expiry, self.fixings)

    def is_struck_today(self) -> bool:
        return not self.initial

    def date_count(self) -> int:
        return self.fixings

    def stretch(self, path: EarlyPath, first: int) -> tuple[Tensor, Tensor]:
        legs = [path.leg(index) for index in range(len(self.symbols))]
        levels: list[Any] = list(self.initial) or [leg.initial for leg in legs]
        worst = torch.stack([leg.prices / level for leg, level in zip(legs, levels, strict=True)]).amin(dim=0)
        hit = first_hit(worst >= self.trigger)
        date, alive = hit.clamp(max=len(worst) - 1), (hit[0] == len(worst)).to(worst.dtype)
        repaid = (1 - alive) * on_date(path.accruals, date)
        if self.coupon_barrier is None:
            paid = repaid * (1 + self.coupon * (date[0] + (first + 1)))
        else:
            paid = repaid + self.coupon * on_date(((worst >= self.coupon_barrier) * path.accruals).cumsum(dim=0), date)
        if first + len(worst) < self.fixings:
            return alive, paid
        return 0 * alive, paid + alive * torch.where(worst[-1] < self.barrier, worst[-1], 1.0)


def _per_symbol(name: str, value: Any, count: int, *, positive: bool = False) -> tuple[float, ...]:
    try:
        given = [float(part) for part in value.split("|")] if isinstance(value, str) else list(value)
    except (TypeError, ValueError):
        given = [value]
    if len(given) not in (0, count):
        raise InputError(f"{name} must be {count} numbers, one for each symbol, joined by |, not {value!r}")
    return tuple(number(name, item, positive=positive) for item in given)

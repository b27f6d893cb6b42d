"""Options on a weighted sum of prices. They have no closed form."""

from dataclasses import dataclass
from typing import ClassVar, cast

from torch import Tensor

from torchrisk.errors import number
from torchrisk.instruments.base import Profile
from torchrisk.instruments.contract import Contract, PerSymbol, per_symbol
from torchrisk.instruments.events import Event, State, Step
from torchrisk.instruments.exercise import MOST_DATES
from torchrisk.instruments.stepped import Stepped


@dataclass(frozen=True, kw_only=True)
class _Basket(Stepped):
    strike: float
    weights: PerSymbol = ()

    sign: ClassVar[int]
    batched = ("strike", "expiry")
    continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("strike", number("strike", self.strike))
        count = len(self.symbols)
        self._set("weights", per_symbol("weights", self.weights, count) or (1 / count,) * count)

    def step(self, event: Event, state: State) -> Step:
        return Step(cash=self._gain(event))

    def profile(self, time: float) -> Profile:
        weights = tuple(map(float, self.weights))
        return Profile(driver=None if self.state_names(time) else weights, levels=(self.strike,))

    def _gain(self, event: Event) -> Tensor:
        first, *rest = (
            price * float(cast(float, weight)) for price, weight in zip(event.prices, self.weights, strict=True)
        )
        return ((sum(rest, first) - self.strike) * self.sign).relu()


class BasketCall(_Basket):
    """On "A|B|...": pays (sum of `weights` x prices - strike)+. By default that sum is the mean."""

    sign = 1


class BasketPut(_Basket):
    """Pays (strike - the same sum)+."""

    sign = -1


@dataclass(frozen=True, kw_only=True)
class _BermudanBasket(Contract, _Basket):
    exercises: int | None = None

    counted_by, most_dates = "exercises", MOST_DATES
    continuous = pays_early = needs_dates = appends_expiry = True
    unread = ("start", "schedule", "exercises")

    def step(self, event: Event, state: State) -> Step:
        return Step(exercise=self._gain(event))


class BermudanBasketCall(_BermudanBasket):
    """A basket call that may be exercised, for cash, on each of its dates: by default `exercises` even ones."""

    sign = 1


class BermudanBasketPut(_BermudanBasket):
    """The same of a basket put."""

    sign = -1

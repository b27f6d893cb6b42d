"""European calls and puts, and what all options on one price share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchrisk.errors import one_of
from torchrisk.formulas import black
from torchrisk.instruments.base import DeliveryDate, GridTerms, Instrument, Profile
from torchrisk.instruments.events import Event, State, Step
from torchrisk.instruments.stepped import Stepped
from torchrisk.instruments.views import Market
from torchrisk.models import Model
from torchrisk.times import INSTANT

PHYSICAL, CASH = SETTLEMENTS = "physical", "cash"


@dataclass(frozen=True, kw_only=True)
class Option(Stepped):
    """A call (`sign` 1) or put (`sign` -1) on one symbol, priced at its `implied_vol` or else at the symbol's vol."""

    strike: float
    implied_vol: float | None = None
    sign: ClassVar[int]
    batched: ClassVar[tuple[str, ...]] = ("strike", "expiry")
    legs = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("strike")
        self._require_vol()

    def profile(self, time: float) -> Profile:
        return Profile(levels=(self.strike,))

    def stand_in(self) -> Instrument | None:
        return (Call if self.sign > 0 else Put)(self.symbol, strike=self.strike, expiry=self.expiry)

    def _moneyness(self, price: Tensor) -> Tensor:
        return price - self.strike if self.sign > 0 else self.strike - price

    def _vanilla_value(self, market: Market) -> Tensor:
        return market.expected_payoff(self.strike, self.expiry, self.sign) * market.discount(self.expiry)


@dataclass(frozen=True, kw_only=True)
class PlainOption(Option):
    """Exercise gains sign (price - strike): in cash, or if its `settlement` is physical, as a share for the strike."""

    settlement: str = CASH

    may_deliver = True

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("settlement", self.settlement, SETTLEMENTS)

    def grid_terms(self, model: Model) -> GridTerms | None:
        return None if any(model.dynamics_of(self.symbols)) else GridTerms(self.strike, self.sign, self.expiry)

    def state_names(self, time: float) -> tuple[str, ...]:
        """None if it is physical: its underlying's price on its `delivery_dates` tells all."""
        return super().state_names(time) if self.settlement == CASH else ()

    def delivery_dates(self, model: Model, horizon: float) -> Sequence[DeliveryDate]:
        if self.settlement == CASH or self.expiry > horizon + INSTANT:
            return ()
        low, high = (self.strike, math.inf) if self.sign > 0 else (0.0, self.strike)
        return (DeliveryDate(self.expiry, low, high, self.sign, -self.sign * self.strike),)


class _Vanilla(PlainOption):
    continuous = True
    grid_terms, delivery_dates = PlainOption.grid_terms, PlainOption.delivery_dates

    def step(self, event: Event, state: State) -> Step:
        return Step(cash=self._moneyness(event.price).relu())

    def closed_form(self, market: Market) -> Tensor:
        return self._vanilla_value(market)

    def _suits(self, model: Model, time: float) -> bool:
        return model.process(model.index(self.symbols[0])).has_formula(time)

    def payoff_variance(self, market: Market) -> Tensor:
        # The payoff squared is sign (S - strike) times the payoff, and a factor S tilts the forward by e^variance.
        forward, variance = market.forward(self.expiry), market.variance(self.expiry)
        mean, tilted = (black(level, self.strike, variance, self.sign) for level in (forward, forward * variance.exp()))
        return (self.sign * (forward * tilted - self.strike * mean) - mean**2) * market.discount(self.expiry) ** 2


class Call(_Vanilla):
    """Pays (price - strike)+."""

    sign = 1


class Put(_Vanilla):
    """Pays (strike - price)+."""

    sign = -1

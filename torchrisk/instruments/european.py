"""Options whose payoff depends only on prices at expiry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrisk.errors import InputError, number, one_of
from torchrisk.instruments.base import DeliveryDate, GridTerms, Instrument, Profile
from torchrisk.instruments.formulas import black
from torchrisk.instruments.smiles import expected_payoff, has_formula
from torchrisk.instruments.views import Market, Path
from torchrisk.models import Model
from torchrisk.times import INSTANT

MOST_VOL = 10.0
PHYSICAL, CASH = SETTLEMENTS = "physical", "cash"


@dataclass(frozen=True, kw_only=True)
class Option(Instrument):
    """A call (`sign` 1) or put (`sign` -1) on one symbol, priced at its `implied_vol` or else at the symbol's vol."""

    strike: float
    implied_vol: float | None = None
    sign: ClassVar[int]
    batched: ClassVar[tuple[str, ...]] = ("strike", "expiry")
    legs = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("strike", *["implied_vol"] * (self.implied_vol is not None))
        if (self.implied_vol or 0) > MOST_VOL:
            raise InputError(
                f"an implied_vol of {self.implied_vol:g} would be {self.implied_vol:.0%}. Write 25% as 0.25"
            )

    def profile(self, time: float) -> Profile:
        return Profile(levels=(self.strike,))

    def _moneyness(self, price: Tensor) -> Tensor:
        """sign (price - strike), in place: a fresh tensor for every block costs as much as the arithmetic."""
        if self.sign > 0 or price.requires_grad:
            return price.sub_(self.strike) if self.sign > 0 else self.strike - price
        return torch.sub(self.strike, price, out=price)

    def _vanilla_value(self, market: Market) -> Tensor:
        return expected_payoff(market, self.strike, self.expiry, self.sign) * market.discount(self.expiry)


@dataclass(frozen=True, kw_only=True)
class PlainOption(Option):
    """Exercise gains sign (price - strike): in cash, or if its `settlement` is physical, as a share for the strike."""

    settlement: str = CASH

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("settlement", self.settlement, SETTLEMENTS)

    def grid_terms(self, model: Model) -> GridTerms | None:
        return None if any(model.dynamics_of(self.symbols)) else GridTerms(self.strike, self.sign, self.expiry)

    def delivery_dates(self, model: Model, horizon: float) -> Sequence[DeliveryDate]:
        if self.settlement == CASH or self.expiry > horizon + INSTANT:
            return ()
        low, high = (self.strike, math.inf) if self.sign > 0 else (0.0, self.strike)
        return (DeliveryDate(self.expiry, low, high, self.sign, -self.sign * self.strike),)


class _Vanilla(PlainOption):
    continuous = True
    grid_terms, delivery_dates = PlainOption.grid_terms, PlainOption.delivery_dates

    def payoff(self, path: Path) -> Tensor:
        return self._moneyness(path.take_final()).relu_()

    def closed_form(self, market: Market) -> Tensor:
        return self._vanilla_value(market)

    def _suits(self, model: Model, time: float) -> bool:
        return has_formula(model.dynamics_of(self.symbols)[0], time)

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


@dataclass(frozen=True, kw_only=True)
class _Digital(Option):
    payout: float = 1.0
    batched = ("strike", "expiry", "payout")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("payout", number("payout", self.payout))

    def payoff(self, path: Path) -> Tensor:
        # Exactly at the strike it pays half, which is the closed form's limit.
        return self._moneyness(path.take_final()).sign_().add_(1).mul_(self.payout / 2)

    def closed_form(self, market: Market) -> Tensor:
        chance = expected_payoff(market, self.strike, self.expiry, self.sign, is_digital=True)
        return chance * (self.payout * market.discount(self.expiry))

    def _suits(self, model: Model, time: float) -> bool:
        return has_formula(model.dynamics_of(self.symbols)[0], time)

    def payoff_variance(self, market: Market) -> Tensor:
        value = self.closed_form(market)
        return value * (self.payout * market.discount(self.expiry) - value)


class DigitalCall(_Digital):
    """Pays `payout` if the price ends above the strike."""

    sign = 1


class DigitalPut(_Digital):
    """Pays `payout` if the price ends below the strike."""

    sign = -1


class Exchange(Instrument):
    """On "A|B": the right to receive one A and deliver one B."""

    batched = ("expiry",)
    legs = 2
    continuous = True

    def payoff(self, path: Path) -> Tensor:
        return (path.final - path.leg(1).final).relu_()

    def closed_form(self, market: Market) -> Tensor:
        """Margrabe's formula."""
        other = market.leg(1)
        variance_rate = (market.vol - other.vol) ** 2 + 2 * (1 - market.correlations[0, 1]) * market.vol * other.vol
        variance = variance_rate * market.until(self.expiry)
        return black(market.forward(self.expiry), other.forward(self.expiry), variance, 1) * market.discount(
            self.expiry
        )

    def profile(self, time: float) -> Profile:
        return Profile(driver=(1.0, -1.0), levels=(0.0,))

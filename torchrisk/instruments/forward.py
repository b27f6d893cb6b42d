"""Forwards and futures."""

import copy
import math
from collections.abc import Hashable, MutableMapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from torchrisk.errors import InputError, number
from torchrisk.instruments.events import Event, State, Step
from torchrisk.instruments.flows import Flows, Leg, OnCurves, Today
from torchrisk.instruments.stepped import Stepped
from torchrisk.instruments.views import Market
from torchrisk.market.currencies import pair_of
from torchrisk.models import Model


@dataclass(frozen=True, kw_only=True)
class _Linear(Stepped):
    legs = 1
    is_linear = True

    def _suits(self, model: Model, time: float) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class Forward(_Linear):
    """Pays the price less `strike`. On a pair of currencies it is an `FxForward`."""

    strike: float
    batched = ("strike", "expiry")
    continuous = True
    _suits = _Linear._suits

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("strike")

    def step(self, event: Event, state: State) -> Step:
        return Step(cash=event.price - self.strike)

    def closed_form(self, market: Market) -> Tensor:
        return (market.forward(self.expiry) - self.strike) * market.discount(self.expiry)

    def on_curves(self) -> "OnCurves | None":
        return FxForward(self.symbol, strike=self.strike, expiry=self.expiry) if pair_of(self.symbol) else None


@dataclass(frozen=True, kw_only=True)
class Future(_Linear):
    """Settled daily, so it is worth nothing today, and gains what its forward price does."""

    agreed: ClassVar[Any] = None
    tail: ClassVar[Any] = None
    """Today's forward price, and what makes up for the discount on a gain that is paid at expiry."""
    batched = ("expiry", "agreed", "tail")
    continuous = True
    _suits = _Linear._suits

    def prepared(self, model: Model, fitted: MutableMapping[Hashable, Any]) -> Self:
        if self.agreed is not None:
            return self
        result = copy.copy(self)
        result._set("agreed", model.forward(model.index(self.symbol), self.expiry))
        result._set("tail", math.exp(model.interest(0.0, self.expiry)))
        return result

    def is_struck_today(self) -> bool:
        return True

    def step(self, event: Event, state: State) -> Step:
        return Step(cash=(event.price - self.agreed) * self.tail)

    def closed_form(self, market: Market) -> Tensor:
        return (market.forward(self.expiry) - self.agreed) * self.tail * market.discount(self.expiry)


@dataclass(frozen=True, kw_only=True)
class FxForward(OnCurves):
    """Receives 1 of its pair's first currency, and pays `strike` of the second. Both are then held."""

    strike: float
    expiry: float = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if not isinstance(self.symbol, str) or pair_of(self.symbol) is None:
            raise InputError(f"an FX forward needs a pair such as EURUSD, not {self.symbol!r}")
        self._require_positive("strike")
        self._set("expiry", number("expiry", self.expiry, least=0))

    @property
    def currencies(self) -> tuple[str, ...]:
        return (pair_of(self.symbol) or ())[::-1]

    def flows_from(self, today: Today) -> Flows:
        amounts = zip(self.currencies, (-self.strike, 1.0), strict=True)
        return Flows([Leg(currency, np.array([self.expiry]), np.array([own])) for currency, own in amounts])

"""Cash-or-nothing options."""

from dataclasses import dataclass

from torch import Tensor

from torchrisk.errors import number
from torchrisk.instruments.european import Option
from torchrisk.instruments.events import Event, State, Step
from torchrisk.instruments.views import Market
from torchrisk.models import Model


@dataclass(frozen=True, kw_only=True)
class _Digital(Option):
    payout: float = 1.0
    batched = ("strike", "expiry", "payout")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("payout", number("payout", self.payout))

    def step(self, event: Event, state: State) -> Step:
        # Exactly at the strike it pays half, which is the closed form's limit.
        return Step(cash=(self._moneyness(event.price).sign() + 1) * (self.payout / 2))

    def closed_form(self, market: Market) -> Tensor:
        chance = market.expected_payoff(self.strike, self.expiry, self.sign, is_digital=True)
        return chance * (self.payout * market.discount(self.expiry))

    def _suits(self, model: Model, time: float) -> bool:
        return model.process(model.index(self.symbols[0])).has_formula(time)

    def payoff_variance(self, market: Market) -> Tensor:
        value = self.closed_form(market)
        return value * (self.payout * market.discount(self.expiry) - value)


class DigitalCall(_Digital):
    """Pays `payout` if the price ends above the strike."""

    sign = 1


class DigitalPut(_Digital):
    """Pays `payout` if the price ends below the strike."""

    sign = -1

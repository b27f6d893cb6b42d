"""The option to exchange one asset for another."""

from torch import Tensor

from torchrisk.formulas import black
from torchrisk.instruments.base import Profile
from torchrisk.instruments.events import Event, State, Step
from torchrisk.instruments.stepped import Stepped
from torchrisk.instruments.views import Market


class Exchange(Stepped):
    """On "A|B": the right to receive one A and deliver one B."""

    batched = ("expiry",)
    legs = 2
    continuous = True

    def step(self, event: Event, state: State) -> Step:
        return Step(cash=(event.price - event.prices[1]).relu())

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

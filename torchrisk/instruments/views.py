"""What a contract sees besides events: a market for its closed form, and a whole path if it defines `payoff`.

Both serve a batch of positions at once, and their tensors broadcast against batched terms, which
are [positions, 1, 1].
"""

from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from torchrisk.models.base import Dynamics
from torchrisk.models.process import LOGNORMAL, Payoff
from torchrisk.tensors import exp


class Path(Protocol):
    """Prices of a contract's first symbol. They are shared with other contracts: never change them in place."""

    @property
    def prices(self) -> Tensor:
        """Prices at the contract's dates [dates, positions, scenarios, samples].

        A contract that overrides `carry` sees only the dates that its state does not sum up.
        """
        ...

    @property
    def final(self) -> Tensor:
        """The last of `prices` [positions, scenarios, samples]."""
        ...

    @property
    def initial(self) -> Tensor:
        """The price today [positions, 1, 1]. Greeks hold it fixed, like a strike."""
        ...

    def take_final(self) -> Tensor:
        """`final`, as a tensor to overwrite."""
        ...

    @property
    def state(self) -> Tensor | None:
        """What `carry` kept from before the horizon [states, positions, scenarios, 1], if anything."""
        ...

    def leg(self, index: int) -> "Path":
        """The same path, for the contract's symbol number `index`."""
        ...

    def survival(self, barrier: Tensor | float, side: int, since: float, until: float | None) -> Tensor | float:
        """The chance that this stretch of the path does not touch `barrier` [positions, scenarios, samples].

        `side` is 1 for a barrier below and -1 for one above. It is watched from `since` to `until`,
        or to expiry if that is None, and those must be the contract's only dates besides expiry.
        """
        ...


@dataclass(frozen=True)
class Market:
    """The market for a contract's first symbol at `time`, in float64. Tuples have an entry a symbol."""

    time: float
    rate: Tensor
    """The mean rate from now to expiry, or for a share or cash, from today to now."""
    spots: tuple[Tensor, ...]
    """Prices now [positions, scenarios, 1]."""
    initial_spots: tuple[Tensor, ...]
    """Prices today [positions, 1, 1], the shape of the parameters below too."""
    vols: tuple[Tensor, ...]
    dividends: tuple[Tensor, ...]
    correlations: Tensor
    """[symbols, symbols, positions, 1, 1]"""
    state: Tensor | None = None
    """What `carry` kept [states, positions, scenarios, 1], if anything."""
    dynamics: Dynamics = None
    """How the first symbol departs from GBM. Only a contract whose `has_closed_form` allows it sees any."""
    longest: float = 0.0
    """The most years that any of the positions has left."""
    index: int = 0
    elapsed: Tensor | float = 0.0
    """Added to `time`, so that theta can differentiate by it."""
    dividends_earned: Tensor | float = 0.0
    """For a share, its cash dividends since today, with interest [positions, 1, 1]."""
    has_cash_dividends: bool = False
    """Whether one is still to come before expiry, so that `forward` is too high. No closed form sees this true."""

    @property
    def spot(self) -> Tensor:
        return self.spots[self.index]

    @property
    def vol(self) -> Tensor:
        return self.vols[self.index]

    @property
    def dividend(self) -> Tensor:
        return self.dividends[self.index]

    def leg(self, index: int) -> "Market":
        """The same market, for the contract's symbol number `index`."""
        return replace(self, index=index)

    def until(self, date: Tensor | float) -> Tensor:
        """Years from now to `date`."""
        return (self.rate.new_zeros(()) + (date - self.time) - self.elapsed).clamp(min=0)

    def forward(self, date: Tensor | float) -> Tensor:
        """The forward price for `date`."""
        return self.spot * exp((self.rate - self.dividend) * self.until(date))

    def variance(self, date: Tensor | float) -> Tensor:
        """The variance of the log price at `date`."""
        return self.vol**2 * self.until(date)

    def expected_payoff(
        self, strike: Tensor | float, date: Tensor | float, sign: int, *, is_digital: bool = False
    ) -> Tensor:
        """The risk-neutral mean of (sign (price - strike))+ at `date`, or the chance that it is above zero."""
        payoff = Payoff(strike, sign, self.until(date), self.longest, is_digital)
        return (self.dynamics or LOGNORMAL).expected_payoff(payoff, self.forward(date), self.vol)

    def discount(self, date: Tensor | float) -> Tensor:
        """The value now of 1 paid at `date`."""
        return exp(-self.rate * self.until(date))

"""What a contract sees: a path for its payoff, and a market for its closed form.

Both serve a batch of positions at once, and their tensors broadcast against batched terms, which
are [positions, 1, 1].
"""

from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from torchrisk.models.base import Dynamics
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
        """`final`, as a tensor to overwrite. It is a copy only if another contract needs it, so ask for it last."""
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


class EarlyPath(Path, Protocol):
    """What a contract that `pays_early` sees besides."""

    @property
    def accruals(self) -> Tensor:
        """What 1 on each date grows to by expiry [dates, positions, 1, 1]."""
        ...

    @property
    def market(self) -> "Market | None":
        """The market where a risk-neutral path starts. A real-world path has none."""
        ...

    @property
    def vol_scale(self) -> Tensor | None:
        """Implied vols on a risk-neutral path over today's [positions, scenarios, 1], if they move."""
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

    def discount(self, date: Tensor | float) -> Tensor:
        """The value now of 1 paid at `date`."""
        return exp(-self.rate * self.until(date))

"""The terms of a netting set: who may default, and what collateral is held."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchrisk.errors import InputError, flag, number
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.schedules import Doubles
from torchrisk.times import years

Term = float | Mapping[float, float] | None
"""One number, or the mean from today to each of some maturities in years."""

_MOST_HAZARD, _MOST_PERIOD = 1.0, 0.5


@dataclass(frozen=True, kw_only=True)
class Counterparty:
    """Rates are annual fractions, and amounts are in the book's currency. A term that begins with own_ is ours.

    A `credit_spread` stands for the hazard times what is lost. With no `threshold` there is no collateral.
    """

    hazard: Term = None
    credit_spread: Term = None
    recovery: float = 0.4
    own_hazard: Term = None
    own_credit_spread: Term = None
    own_recovery: float = 0.4
    funding_spread: float | None = None
    threshold: float | None = None
    own_threshold: float | None = None
    minimum_transfer: float = 0.0
    margin_period: float | str = "10d"
    initial_margin: bool = False

    def __post_init__(self) -> None:
        for whose in ("", "own_"):
            if number(f"{whose}recovery", getattr(self, f"{whose}recovery"), least=0) >= 1:
                raise InputError(f"{whose}recovery must be below 1, or nothing is lost. Write 40% as 0.4")
            if getattr(self, f"{whose}hazard") is not None and getattr(self, f"{whose}credit_spread") is not None:
                raise InputError(f"{whose}hazard and {whose}credit_spread both give the chance of default. Keep one")
            self._hazards(whose)
        for name in ("threshold", "own_threshold", "minimum_transfer"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, number(name, getattr(self, name), least=0))
        if self.funding_spread is not None:
            number("funding_spread, as a fraction,", self.funding_spread, least=-0.1, most=0.5)
        object.__setattr__(self, "initial_margin", flag("initial_margin", self.initial_margin))
        if not self.initial_margin * 1e-6 <= self.period <= _MOST_PERIOD:
            raise InputError(f"margin_period is {self.period:g} years. Give trading days, such as 10d")

    @property
    def period(self) -> float:
        """The margin period of risk, in years."""
        return float(years("margin_period", self.margin_period))

    @property
    def has_collateral(self) -> bool:
        return self.threshold is not None or self.own_threshold is not None

    @property
    def uncalled(self) -> tuple[float, float]:
        """What each may owe before it posts: they, and then we. Our threshold is by default theirs."""
        own = self.threshold if self.own_threshold is None else self.own_threshold
        first, second = (np.inf if level is None else level + self.minimum_transfer for level in (self.threshold, own))
        return first, second

    def survival(self, times: Doubles, whose: str = "") -> Doubles | None:
        """The chance of no default by each time, if it is known."""
        curve = self._hazards(whose)
        return None if curve is None else np.exp(-curve.interest(times))

    def _hazards(self, whose: str) -> ZeroCurve | None:
        name = f"{whose}hazard" if getattr(self, f"{whose}credit_spread") is None else f"{whose}credit_spread"
        if (given := getattr(self, name)) is None:
            return None
        lost = 1.0 if name.endswith("hazard") else 1 - getattr(self, f"{whose}recovery")
        rates = {
            time: number(name, own, least=0)
            for time, own in (given if isinstance(given, Mapping) else {1: given}).items()
        }
        if max(rates.values(), default=0) > _MOST_HAZARD:
            raise InputError(f"{name} is {max(rates.values()):g}, which is a fraction. Write 200 bp as 0.02")
        curve = ZeroCurve({time: own / lost for time, own in rates.items()})
        if (np.diff(curve.interest(list(curve.rates))) < 0).any():
            raise InputError(f"{name} falls so fast that the hazard between two of its maturities is negative")
        return curve

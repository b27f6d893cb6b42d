"""Hull and White's short rate: today's forward rate, plus a normal shift that reverts to zero."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from torchrisk.errors import InputError, number
from torchrisk.market.schedules import Doubles

_MOST_VOL = 0.1
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


@dataclass(frozen=True, kw_only=True)
class HullWhite:
    """`vol` is the annual deviation of the short rate itself, so 0.01 is 100 basis points."""

    mean_reversion: float
    vol: float
    warnings: tuple[str, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        reversion = number("the rates' mean_reversion", self.mean_reversion, least=-0.1, most=2)
        object.__setattr__(self, "mean_reversion", reversion)
        object.__setattr__(self, "vol", number("the rates' vol", self.vol, least=0))
        if self.vol > _MOST_VOL:
            raise InputError(f"the rates' vol is that of the rate itself, not {self.vol:g}. Write 100 bp as 0.01")

    def duration(self, years: ArrayLike) -> Doubles:
        """What the log of a zero bond with so many years to run loses for a rise of 1 in the short rate."""
        return _decayed(self.mean_reversion, years)

    def variance(self, years: ArrayLike) -> Doubles:
        """That of the short rate after so many years."""
        return self.vol**2 * _decayed(2 * self.mean_reversion, years)

    def integral_variance(self, years: ArrayLike) -> Doubles:
        """That of the interest over so many years. The closed form cancels as the reversion nears zero."""
        halves = np.asarray(years, float) / 2
        return self.vol**2 * halves * (self.duration(halves[..., None] * (1 + _NODES)) ** 2 @ _WEIGHTS)


def _decayed(rate: float, years: ArrayLike) -> Doubles:
    times = np.asarray(years, float)
    return -np.expm1(-rate * times) / rate if rate else times

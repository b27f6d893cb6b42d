"""Merton's lognormal jumps, drawn exactly for a step of any length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torchrisk.errors import number


@dataclass(frozen=True, kw_only=True)
class Merton:
    """Jumps at `intensity` a year, each of which adds a normal of this `mean` and `deviation` to the log price.

    The asset's vol is that between jumps, and its drift includes them. They are independent of everything else,
    and have the same law under both measures.
    """

    intensity: float
    mean: float
    deviation: float

    def __post_init__(self) -> None:
        for name, (least, most) in {"intensity": (0, 100), "mean": (-5, 2), "deviation": (0, 2)}.items():
            object.__setattr__(self, name, number(f"Merton's {name}", getattr(self, name), least=least, most=most))

    @property
    def mean_return(self) -> float:
        """What a jump adds to the price on average, as a share of it."""
        return math.expm1(self.mean + self.deviation**2 / 2)


def most_jumps(expected: float) -> int:
    """A count that a Poisson variable of this mean passes with a chance below 1e-12."""
    count = int(expected)
    while special.pdtrc(count, expected) > 1e-12:
        count += 1
    return max(count, 1)


class MertonStep:
    """The jumps within `length` years of several assets, which are the rows of every tensor [assets, paths]."""

    def __init__(self, assets: Sequence[Merton], length: float, dtype: torch.dtype, device: torch.device) -> None:
        terms = [(item.intensity * length, item.mean, item.deviation, item.mean_return) for item in assets]
        expected, mean, deviation, mean_return = torch.tensor(terms, dtype=torch.float64).T[..., None]
        beyond = special.pdtrc(range(most_jumps(float(expected.max()))), expected.numpy())
        self._bounds = torch.from_numpy(-special.ndtri(beyond)).to(device, dtype)
        self._mean, self._deviation = mean.to(device, dtype), deviation.to(device, dtype)
        self.compensation = -expected * mean_return
        """What the log price's drift gives up for the jumps [assets, 1]."""

    def __call__(self, arrivals: Tensor, sizes: Tensor) -> Tensor:
        """The jumps' sum, from two independent normals."""
        count = torch.searchsorted(self._bounds, arrivals).to(arrivals.dtype)
        return count.sqrt().mul_(self._deviation).mul_(sizes).addcmul_(count, self._mean)

"""Merton's lognormal jumps, drawn exactly for a step of any length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from scipy import special
from torch import Tensor

from torchrisk.errors import number
from torchrisk.market.surface import VolSurface
from torchrisk.models.process import Fit, Interval, Move, Payoff, Process
from torchrisk.models.transform_fit import fit_transform
from torchrisk.tensors import exp

# In a step, so that their count is found among few thresholds.
_MOST_EXPECTED_JUMPS = 2.0


@dataclass(frozen=True, kw_only=True)
class Merton(Process):
    """Jumps at `intensity` a year, each of which adds a normal of this `mean` and `deviation` to the log price.

    The asset's vol is that between jumps, and its drift includes them. They are independent of everything else,
    and have the same law under both measures.
    """

    intensity: float
    mean: float
    deviation: float

    normals = 3
    has_jumps = True

    def __post_init__(self) -> None:
        for name, (least, most) in {"intensity": (0, 100), "mean": (-5, 2), "deviation": (0, 2)}.items():
            object.__setattr__(self, name, number(f"Merton's {name}", getattr(self, name), least=least, most=most))

    @classmethod
    def fitted(cls, surface: VolSurface, spot: float, **given: float) -> Fit:
        """The error has several valleys, so the fit starts from rare large jumps and from frequent small ones."""
        cls(**{"intensity": 1.0, "mean": 0.0, "deviation": 0.1} | given)
        vol, fits = 0.7 * min(surface.smiles[-1].vols), []
        for intensity, size in (0.2, 0.25), (2.0, 0.07):
            ranges = {"vol": (1e-3, max(vol, 2e-3), 50.0), "intensity": (1e-4, intensity, 50.0)}
            ranges |= {"mean": (-2, -size, 1), "deviation": (1e-3, size, 1.5)}
            fits.append(fit_transform(_transform, surface, ranges, given))
        terms, errors = min(fits, key=lambda fit: fit[1] @ fit[1])
        vol = terms.pop("vol")
        return Fit(cls(**terms), vol, errors)

    @property
    def mean_return(self) -> float:
        """What a jump adds to the price on average, as a share of it."""
        return math.expm1(self.mean + self.deviation**2 / 2)

    def step(self, interval: Interval, factor: Any, normals: Sequence[Tensor]) -> Move:
        expected = self.intensity * interval.length
        # A Poisson count is at least k where the second normal is above the score of its chance of being so.
        mean, counts = expected.detach().double(), range(1, interval.most_jumps + 1)
        scores = (-torch.special.ndtri(torch.special.gammainc(mean * 0 + k, mean)) for k in counts)
        count: Any = sum((normals[1] > score.to(expected.dtype)).to(expected.dtype) for score in scores)
        compensation = expected * torch.expm1(0 * expected + self.mean + self.deviation**2 / 2)
        move = Process.step(self, interval._replace(growth=interval.growth - compensation), factor, normals)
        return move._replace(
            jump=count * self.mean + count.sqrt() * self.deviation * normals[2],
            log_chance=count * expected.clamp(min=1e-30).log() - expected,
        )

    def steps_a_year(self, usual: float, *, is_watched: bool) -> float:
        return max(usual * is_watched, self.intensity / _MOST_EXPECTED_JUMPS)

    def most_jumps(self, length: float) -> int:
        """A multiple of four, so that few kernels serve all."""
        return -(-_most_jumps(self.intensity * length) // 4) * 4

    def has_formula(self, time: float) -> bool:
        return True

    def expected_payoff(self, payoff: Payoff, forward: Tensor, vol: Tensor) -> Tensor:
        """The series of Black's formulas over the number of jumps."""
        growth, expected, variance = 1 + self.mean_return, self.intensity * payoff.left, vol**2 * payoff.left
        weight, forward, total = exp(-expected), forward * exp(-expected * self.mean_return), 0 * forward
        for count in range(_most_jumps(self.intensity * payoff.longest * max(growth, 1)) + 1):
            total = total + weight * payoff.lognormal(forward * growth**count, variance + count * self.deviation**2)
            weight = weight * expected / (count + 1)
        return total


def _transform(u: Tensor, left: Tensor, vol: Tensor, intensity: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    """The mean of (price / forward)^(1/2 + iu)."""
    power, half = 0.5 + 1j * u, deviation * deviation / 2
    jumps = torch.exp(power * (mean + power * half)) - 1 - power * (torch.exp(mean + half) - 1)
    return torch.exp(left * (intensity * jumps - vol * vol * (u**2 + 0.25) / 2))


def _most_jumps(expected: float) -> int:
    """A count that a Poisson variable of this mean passes with a chance below 1e-12."""
    count = int(expected)
    while special.pdtrc(count, expected) > 1e-12:
        count += 1
    return max(count, 1)

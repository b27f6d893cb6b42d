"""Heston's stochastic variance, stepped by Andersen's quadratic-exponential scheme with its martingale correction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import number
from torchrisk.market.surface import VolSurface
from torchrisk.models.process import Fit, Interval, Move, Payoff, Process
from torchrisk.models.transform_fit import fit_transform

_SWITCH, _TINY = 1.5, 1e-30
_PANELS, _ORDER = 192, 16


@dataclass(frozen=True, kw_only=True)
class Heston(Process):
    """A variance that follows dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW, from the square of the asset's vol.

    `rho` is the correlation of W with the asset's price. The variance has the same law under both measures.
    """

    kappa: float
    theta: float
    vol_of_vol: float
    rho: float = 0.0

    normals = 2
    has_variance = True

    def __post_init__(self) -> None:
        # The scheme divides by vol_of_vol, and below 0.01 float32 loses the price's move in rounding.
        bounds = {"kappa": (1e-6, 1e3), "theta": (1e-8, 100), "vol_of_vol": (0.01, 20), "rho": (-1, 1)}
        for name, (least, most) in bounds.items():
            object.__setattr__(self, name, number(f"Heston's {name}", getattr(self, name), least=least, most=most))

    @classmethod
    def fitted(cls, surface: VolSurface, spot: float, **given: float) -> Fit:
        first, last = (
            float(np.interp(0.0, own.strikes, own.vols)) ** 2 for own in (surface.smiles[0], surface.smiles[-1])
        )
        ranges = {"variance": (1e-5, first, 100.0), "kappa": (0.01, 2.0, 100.0), "theta": (1e-5, last, 100.0)}
        ranges |= {"vol_of_vol": (0.02, 0.7, 10), "rho": (-0.995, -0.5, 0.995)}
        cls(**{name: own[1] for name, own in ranges.items() if name != "variance"} | given)
        terms, errors = fit_transform(_transform, surface, ranges, given)
        vol = math.sqrt(terms.pop("variance"))
        return Fit(cls(**terms), vol, errors)

    def step(self, interval: Interval, factor: Tensor, normals: Sequence[Tensor]) -> Move:
        kappa, theta, eta, rho, length = self.kappa, self.theta, self.vol_of_vol, self.rho, interval.length
        fall, rest, own = -torch.expm1(-kappa * length), (1 - rho**2) ** 0.5, length * (0.5 * (1 - rho**2))
        tilt = length * (0.5 * (kappa * rho / eta - 0.5)) + rho / eta + 0.5 * own
        driving, apart = rho * normals[0] + rest * normals[1], rest * normals[0] - rho * normals[1]
        mean = ((1 - fall) * factor + theta * fall).clamp(min=_TINY)
        spread = eta**2 * (1 - fall) * fall / kappa * factor + theta * (eta * fall) ** 2 / (2 * kappa)
        ratio = spread / (mean * mean).clamp(min=_TINY)
        is_low = ratio > _SWITCH

        # A squared normal, (centre + width Z)^2, where the next variance is well above zero.
        half = 0.5 * ratio.clamp(max=_SWITCH)
        share = (1 - half).sqrt()
        centre, width = share * mean, half * mean / (1 + share)
        squared = (centre.sqrt() + width.clamp(min=_TINY).sqrt() * driving).square()
        # Elsewhere, zero or an exponential.
        odds = 0.5 * ratio.clamp(_SWITCH, 1e30) + 0.5
        scale = mean * odds
        tail = torch.erfc(driving * math.sqrt(0.5)) * 0.5 * odds
        exponential = -scale * tail.clamp(_TINY, 1).log()
        following = torch.where(is_low, exponential, squared)

        # The log of the mean of exp(tilt x following), which makes the price a martingale.
        pull, damping = (scale * tilt).clamp(max=0.99), 1 - 2 * tilt * width
        quotient = torch.where(is_low, pull, centre * tilt) / torch.where(is_low, odds * (1 - pull), damping)
        logarithm = torch.where(is_low, 1 + quotient, damping).log()
        correction = torch.where(is_low, logarithm, quotient - 0.5 * logarithm)
        total = following + factor
        noise = (total * own).clamp(min=_TINY).sqrt() * apart
        move = following * tilt - correction - total * (0.5 * own) + noise + interval.growth
        return Move(move, total * (0.5 * length), factor=following)

    def steps_a_year(self, usual: float, *, is_watched: bool) -> float:
        # The martingale correction exists only for steps that are short beside 1 / vol_of_vol.
        return max(usual, 4 * self.vol_of_vol)

    def factor_correlation(self) -> float:
        return self.rho

    def still_chance(self, steps: int) -> float:
        ratio = self.vol_of_vol**2 / (2 * self.kappa * self.theta)
        return 1.0 if abs(self.rho) > 0.999 else ((ratio - 1) / (ratio + 1)) ** steps * (ratio > _SWITCH)

    def has_formula(self, time: float) -> bool:
        """The integral serves today alone. In each of a million scenarios it would cost more than paths do."""
        return time == 0

    def expected_payoff(self, payoff: Payoff, forward: Tensor, vol: Tensor) -> Tensor:
        """Black's formula at the mean variance, plus the integral of what Lewis's formula adds to it."""
        left, strike = payoff.left.clamp(min=1e-12), payoff.strike
        variance = self.theta * left - (vol**2 - self.theta) * torch.expm1(-self.kappa * left) / self.kappa
        frequencies, gaps = _gaps(self, vol**2, left, variance)
        waves = gaps * torch.exp(1j * frequencies * torch.log(forward / strike))
        if payoff.is_digital:
            gap = (
                payoff.sign * (forward / strike).sqrt() * (waves * (0.5 - 1j * frequencies)).real.sum(-1, keepdim=True)
            )
        else:
            gap = -(forward * strike).sqrt() * waves.real.sum(dim=-1, keepdim=True)
        return payoff.lognormal(forward, variance) + gap


def _gaps(heston: Heston, start: Tensor, left: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Frequencies u [positions, 1, nodes], and there the terms of Lewis's integral less those of Black's formula."""
    kappa, theta, eta, rho = heston.kappa, heston.theta, heston.vol_of_vol, heston.rho
    # The transform falls like a normal's at first, and exponentially in the end.
    decay = math.sqrt(max(1 - rho**2, 0.01)) * (start + kappa * theta * left) / eta
    reach = (8 / variance.sqrt() + 25 / decay).detach()
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    shares = left.new_tensor((np.arange(_PANELS)[:, None] + (nodes + 1) / 2).ravel() / _PANELS)
    u, widths = reach * shares**3, reach * 3 * shares**2 * left.new_tensor(np.tile(weights, _PANELS) / (2 * _PANELS))

    square = u**2 + 0.25
    gaps = _transform(u, left, start, kappa, theta, eta, rho) - torch.exp(-square * variance / 2)
    return u, gaps * widths / (math.pi * square)


def _transform(u: Tensor, left: Tensor, variance: Tensor, kappa: Any, theta: Any, vol_of_vol: Any, rho: Any) -> Tensor:
    """The mean of (price / forward)^(1/2 + iu), in the form whose logarithm never leaves its main branch."""
    square, damping, eta_squared = u**2 + 0.25, kappa - rho * vol_of_vol * (0.5 + 1j * u), vol_of_vol * vol_of_vol
    root = torch.sqrt(damping * damping + eta_squared * square)
    limit, fall = -square / (damping + root), torch.exp(-root * left)
    ratio = eta_squared * limit / (damping + root)
    level = kappa * theta * (limit * left - 2 / eta_squared * torch.log((1 - ratio * fall) / (1 - ratio)))
    return torch.exp(level + variance * limit * (1 - fall) / (1 - ratio * fall))

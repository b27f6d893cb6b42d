"""Plain and digital options under each of the dynamics: Black's formula, Merton's series and Heston's integral."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrisk.instruments.formulas import black, exercise_probability
from torchrisk.instruments.views import Market
from torchrisk.models import Heston, Merton
from torchrisk.models.base import Dynamics
from torchrisk.models.merton import most_jumps
from torchrisk.tensors import exp

_PANELS, _ORDER = 192, 16


def has_formula(dynamics: Dynamics, time: float) -> bool:
    """Heston's integral serves today alone. In each of a million scenarios it would cost more than paths do."""
    return time == 0 or not isinstance(dynamics, Heston)


def expected_payoff(
    market: Market, strike: Tensor | float, expiry: Tensor | float, sign: int, *, is_digital: bool = False
) -> Tensor:
    """The risk-neutral mean of (sign (price - strike))+, or the chance that it is above zero."""
    formula = exercise_probability if is_digital else black
    forward, variance, left = market.forward(expiry), market.variance(expiry), market.until(expiry)
    if isinstance(jumps := market.dynamics, Merton):
        growth, expected = 1 + jumps.mean_return, jumps.intensity * left
        weight, forward, total = exp(-expected), forward * exp(-expected * jumps.mean_return), 0 * forward
        for count in range(most_jumps(jumps.intensity * market.longest * max(growth, 1)) + 1):
            total = total + weight * formula(
                forward * growth**count, strike, variance + count * jumps.deviation**2, sign
            )
            weight = weight * expected / (count + 1)
        return total
    if isinstance(heston := market.dynamics, Heston):
        left = left.clamp(min=1e-12)
        variance = (
            heston.theta * left - (market.vol**2 - heston.theta) * torch.expm1(-heston.kappa * left) / heston.kappa
        )
        frequencies, gaps = _heston_gaps(heston, market.vol**2, left, variance)
        waves = gaps * torch.exp(1j * frequencies * torch.log(forward / strike))
        if is_digital:
            gap = sign * (forward / strike).sqrt() * (waves * (0.5 - 1j * frequencies)).real.sum(dim=-1, keepdim=True)
        else:
            gap = -(forward * strike).sqrt() * waves.real.sum(dim=-1, keepdim=True)
        return formula(forward, strike, variance, sign) + gap
    return formula(forward, strike, variance, sign)


def _heston_gaps(heston: Heston, start: Tensor, left: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Frequencies u [positions, 1, nodes], and there the terms of Lewis's integral less those of Black's formula."""
    kappa, theta, eta, rho = heston.kappa, heston.theta, heston.vol_of_vol, heston.rho
    # The transform falls like a normal's at first, and exponentially in the end.
    decay = math.sqrt(max(1 - rho**2, 0.01)) * (start + kappa * theta * left) / eta
    reach = (8 / variance.sqrt() + 25 / decay).detach()
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    shares = left.new_tensor((np.arange(_PANELS)[:, None] + (nodes + 1) / 2).ravel() / _PANELS)
    u, widths = reach * shares**3, reach * 3 * shares**2 * left.new_tensor(np.tile(weights, _PANELS) / (2 * _PANELS))

    square, damping = u**2 + 0.25, kappa - rho * eta * (0.5 + 1j * u)
    root = torch.sqrt(damping**2 + eta**2 * square)
    limit, fall = -square / (damping + root), torch.exp(-root * left)
    ratio = eta**2 * limit / (damping + root)
    level = kappa * theta * (limit * left - 2 / eta**2 * torch.log((1 - ratio * fall) / (1 - ratio)))
    transform = torch.exp(level + start * limit * (1 - fall) / (1 - ratio * fall))
    return u, (transform - torch.exp(-square * variance / 2)) * widths / (math.pi * square)

"""Heston's stochastic variance, stepped by Andersen's quadratic-exponential scheme with its martingale correction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import number
from torchrisk.models import kernels
from torchrisk.noise.compiled import suits

_SWITCH = 1.5


@dataclass(frozen=True, kw_only=True)
class Heston:
    """A variance that follows dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW, from the square of the asset's vol.

    `rho` is the correlation of W with the asset's price. The variance has the same law under both measures.
    """

    kappa: float
    theta: float
    vol_of_vol: float
    rho: float = 0.0

    def __post_init__(self) -> None:
        # The scheme divides by vol_of_vol, and below 0.01 float32 loses the price's move in rounding.
        bounds = {"kappa": (1e-6, 1e3), "theta": (1e-8, 100), "vol_of_vol": (0.01, 20), "rho": (-1, 1)}
        for name, (least, most) in bounds.items():
            object.__setattr__(self, name, number(f"Heston's {name}", getattr(self, name), least=least, most=most))


class HestonStep:
    """One step of `length` years for several assets, which are the rows of every tensor [assets, paths]."""

    def __init__(self, assets: Sequence[Heston], length: float, dtype: torch.dtype, device: torch.device) -> None:
        terms = [(item.kappa, item.theta, item.vol_of_vol, item.rho) for item in assets]
        kappa, theta, eta, rho = torch.tensor(terms, dtype=torch.float64).T[..., None]
        fall = -torch.expm1(-kappa * length)
        later = length / 2 * (kappa * rho / eta - 0.5) + rho / eta
        own = length / 2 * (1 - rho**2)

        def held(*values: Tensor) -> tuple[Tensor, ...]:
            return tuple(value.to(device, dtype) for value in values)

        self._length = length
        self._mean = held(theta * fall, 1 - fall)
        self._spread = held(theta * (eta * fall) ** 2 / (2 * kappa), eta**2 * (1 - fall) * fall / kappa)
        self._rho, self._rest, self._own, self._tilt = held(rho, (1 - rho**2).sqrt(), own, later + own / 2)
        constants = *self._mean, *self._spread, self._rho, self._rest, self._own, self._tilt
        self._terms = torch.cat([*constants, torch.full_like(self._rho, length / 2)], dim=1)

    def __call__(self, variance: Tensor, shocks: Tensor, spare: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The move of the log price, whose exponential has mean 1; that move's variance; and the next variance.

        `shocks` are the prices' normals, and `spare` are independent ones.
        """
        if suits(variance, shocks, spare):
            out = np.empty((3, *variance.shape), np.float32)
            given = (tensor.contiguous().numpy() for tensor in (variance, shocks, spare, self._terms))
            kernels.heston_step(*given, np.float32(_SWITCH), out)
            return torch.from_numpy(out[0]), torch.from_numpy(out[1]), torch.from_numpy(out[2])
        driving = torch.addcmul(self._rho * shocks, self._rest, spare)
        apart = torch.addcmul(self._rest * shocks, self._rho, spare, value=-1)
        mean = torch.addcmul(self._mean[0], self._mean[1], variance)
        ratio = torch.addcmul(self._spread[0], self._spread[1], variance).div_(mean).div_(mean)

        # A squared normal, (centre + width Z)^2, where the next variance is well above zero.
        centre_squared = ratio.clamp(max=_SWITCH).mul_(-0.5).add_(1).sqrt_().mul_(mean)
        width_squared = (ratio.clamp(max=_SWITCH) * mean).mul_(mean).div_(mean + centre_squared).mul_(0.5)
        squared = torch.addcmul(centre_squared.sqrt(), width_squared.sqrt(), driving).square_()
        damping = width_squared.mul_(self._tilt * -2).add_(1)
        squared_growth = centre_squared.mul_(self._tilt).div_(damping).sub_(damping.log(), alpha=0.5)

        # Elsewhere, zero or an exponential.
        chance = ratio.clamp(_SWITCH, 1e30).add_(1).reciprocal_().mul_(2)
        scale = mean.div(chance).clamp_(max=1e30)
        tail = driving.mul_(math.sqrt(0.5)).erfc_().mul_(0.5).clamp_(min=1e-30)
        exponential = (chance / tail).clamp_(min=1).log_().mul_(scale)
        pull = scale.mul_(self._tilt).clamp_(max=0.99)
        exponential_growth = chance.mul_(pull).div_(1 - pull).add_(1).log_()

        is_low = (ratio - _SWITCH).sign_().clamp_(min=0)
        following = squared.lerp_(exponential, is_low)
        total = following + variance
        own = total * self._own
        move = (following * self._tilt).sub_(squared_growth.lerp_(exponential_growth, is_low)).sub_(own, alpha=0.5)
        return move.addcmul_(own.sqrt_(), apart), total.mul_(self._length / 2), following

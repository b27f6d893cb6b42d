"""Implied vols as risk factors: each is today's times a power of its asset's scale, which is that of a month's vol."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.market.surface import MONTH
from torchrisk.models.base import Model
from torchrisk.models.correlation import root_among
from torchrisk.noise import Noise
from torchrisk.tensors import Rows, exp, polyline

# Under a fat-tailed law a price can move by more deviations than this, and its vol would then grow without sense.
MOST_DEVIATIONS = 6.0
SMILE_SCORES = np.array([-4, -2, -1, -0.5, -0.25, -0.1, 0, 0.1, 0.25, 0.5, 1, 2, 4])
"""Returns in deviations of an option's life, between which its smile is taken to be straight."""
_SHORTEST = 7 / 365


class Mark(NamedTuple):
    """The vol that prices a contract on one of its symbols today, and how that moves."""

    vol: float
    response: tuple[float, ...] = ()


def term_power(expiry: float, decay: float) -> float:
    return (max(expiry, _SHORTEST) / MONTH) ** -decay


def moved_scale(scale: Tensor, growth: Tensor, response: Sequence[Tensor]) -> Tensor:
    """What an option's vol is multiplied by, where a month's is by `scale` and the price by `growth`.

    Its `response` is the power of the scale, and then any `polyline` from the log return to a change of its log.
    """
    logs, knots = response[0] * scale.clamp(min=1e-30).log(), len(SMILE_SCORES)
    if len(response) > 1:
        logs = logs + polyline(growth.clamp(min=1e-30).log(), response[1 : 1 + knots], response[1 + knots :])
    return exp(logs)


class VolMoves:
    """The lognormal step of the scales over `horizon`. Their mean is 1, and they are correlated as the prices are."""

    def __init__(self, model: Model, horizon: float, device: torch.device) -> None:
        assets = list(model.vol_columns)
        vol, tie = model.vol[assets, None], model.vol_correlation[assets, None]
        self._assets, self._root = Rows(assets, device), root_among(model.correlation, assets, device)
        self._mean = ((model.drift[assets, None] - vol**2 / 2) * horizon).to(device)
        self._deviation = (vol * math.sqrt(horizon)).clamp(min=1e-12).to(device)
        self._tie, self._rest = tie.to(device), (1 - tie**2).sqrt().to(device)
        self._spread = (model.vol_of_vol[assets, None] * math.sqrt(horizon)).to(device)

    def __call__(self, returns: Tensor, noise: Noise) -> Tensor:
        """What each scale is multiplied by [scales, scenarios], given log `returns` [assets, scenarios]."""
        prices = ((self._assets(returns) - self._mean) / self._deviation).clamp_(-MOST_DEVIATIONS, MOST_DEVIATIONS)
        own = noise.normals(*prices.shape).double()
        shocks = prices * self._tie + self._rest * (own if self._root is None else self._root @ own)
        return exp((shocks - self._spread / 2) * self._spread)


def joint_correlation(model: Model, scaled: Sequence[int]) -> Tensor:
    """That of the log prices, and then of the log scales of these assets, as `VolMoves` ties them together."""
    ties, among = model.vol_correlation[list(scaled)], model.correlation[:, list(scaled)]
    rests = (1 - ties**2).sqrt()
    own = among[list(scaled)] * (ties[:, None] * ties + rests[:, None] * rests)
    return torch.cat([torch.cat([model.correlation, among * ties], 1), torch.cat([(among * ties).T, own], 1)])

"""Implied vols as risk factors: each is today's times a lognormal scale."""

import math

import torch
from torch import Tensor

from torchrisk.models.base import Model
from torchrisk.models.correlation import root_among
from torchrisk.noise import Noise
from torchrisk.tensors import Rows, exp

# Under a fat-tailed law a price can move by more deviations than this, and its vol would then grow without sense.
MOST_DEVIATIONS = 6.0


class VolMoves:
    """The real-world step of the scales over `horizon`. Their mean is 1, and they are correlated as the prices are."""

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

"""Fat-tailed scenarios: a multivariate Student t."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrisk.errors import number
from torchrisk.models.base import Model
from torchrisk.models.correlation import root_among
from torchrisk.noise import Noise

_REACH, _NODES = 7.0, 2800
# The exponential of a t has no mean, so without a ceiling a short position's ES would be infinite.
_CEILING, _CEILING_DEVIATIONS = math.log(10), 6


@dataclass(frozen=True)
class StudentT:
    """Log returns to the horizon with the model's means and covariance, and `dof` degrees of freedom.

    All assets share one random scale, so that their extremes come together. No price rises more than tenfold,
    or by six deviations if that is more.
    """

    dof: float = 4.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "dof", number("the degrees of freedom", self.dof, least=2.1, most=1e6))

    def __str__(self) -> str:
        return f"Student t with {self.dof:g} degrees of freedom"

    def sampler(self, model: Model, horizon: float, device: torch.device) -> Callable[[int, Noise], Tensor]:
        root = root_among(model.correlation, range(len(model.symbols)), device)
        deviations = (model.vol * math.sqrt(horizon))[:, None].to(device)
        means = ((model.drift - model.vol**2 / 2) * horizon)[:, None].to(device)
        ceilings = (_CEILING_DEVIATIONS * deviations).clamp(min=_CEILING)
        logs = _log_scales(self.dof).to(device)

        def sample(count: int, noise: Noise) -> Tensor:
            normals = noise.normals(1 + len(means), count).double()
            place = (normals[0] * (_NODES / 2 / _REACH) + _NODES / 2).clamp_(0, _NODES - 1e-9)
            below = place.long()
            scales = logs.index_select(0, below).lerp_(logs.index_select(0, below + 1), place - below).exp_()
            shocks = normals[1:] if root is None else root @ normals[1:]
            return (shocks * scales).mul_(deviations).minimum(ceilings).add_(means)

        return sample


@functools.cache
def _log_scales(dof: float) -> Tensor:
    """log sqrt((dof - 2) / chi-squared) at evenly spaced normal scores: torch has no inverse of the gamma law."""
    chances = special.ndtr(-np.linspace(-_REACH, _REACH, _NODES + 1))
    return torch.from_numpy(np.log((dof - 2) / (2 * special.gammaincinv(dof / 2, chances))) / 2)

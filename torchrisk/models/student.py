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
        ceilings, logs = self.ceilings(deviations), _log_scales(self.dof).to(device)

        def sample(count: int, noise: Noise) -> Tensor:
            normals = noise.normals(1 + len(means), count).double()
            shocks = normals[1:] if root is None else root @ normals[1:]
            return (shocks * _scales(logs, normals[0])).mul_(deviations).minimum(ceilings).add_(means)

        return sample

    def scores(self, assets: int, count: int, noise: Noise) -> Tensor:
        """Uncorrelated, and with a variance of 1 [assets, scenarios]."""
        normals = noise.normals(1 + assets, count).double()
        return normals[1:] * _scales(_log_scales(self.dof).to(normals.device), normals[0])

    @staticmethod
    def ceilings(deviations: Tensor) -> Tensor:
        """The most by which log returns with these deviations pass their means."""
        return (_CEILING_DEVIATIONS * deviations).clamp(min=_CEILING)


def _scales(logs: Tensor, normals: Tensor) -> Tensor:
    place = (normals * (_NODES / 2 / _REACH) + _NODES / 2).clamp_(0, _NODES - 1e-9)
    below = place.long()
    return logs.index_select(0, below).lerp_(logs.index_select(0, below + 1), place - below).exp_()


@functools.cache
def _log_scales(dof: float) -> Tensor:
    """log sqrt((dof - 2) / chi-squared) at evenly spaced normal scores: torch has no inverse of the gamma law."""
    chances = special.ndtr(-np.linspace(-_REACH, _REACH, _NODES + 1))
    return torch.from_numpy(np.log((dof - 2) / (2 * special.gammaincinv(dof / 2, chances))) / 2)

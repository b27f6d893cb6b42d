"""Standardised inputs for the bases."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchrisk.proxies.parts import Part


class Features(nn.Module):
    """Picks each part's factors from a scenario, and maps them to unit scale.

    `columns` is [parts, features], `weights` [parts, features, features] and `centres` [parts, features, 1].
    """

    columns: Tensor
    weights: Tensor
    centres: Tensor

    def __init__(self, columns: Tensor, weights: Tensor, centres: Tensor) -> None:
        super().__init__()
        self.register_buffer("columns", columns)
        self.register_buffer("weights", weights)
        self.register_buffer("centres", centres)

    def forward(self, scenarios: Tensor) -> Tensor:
        """Features [parts, features, scenarios] of `scenarios` [scenarios, factors]."""
        picked = scenarios.T.index_select(0, self.columns.flatten()).unflatten(0, self.columns.shape)
        centred = picked.to(self.centres.dtype) - self.centres
        return centred * self.weights if self.columns.shape[1] == 1 else self.weights @ centred

    @classmethod
    def standardising(cls, parts: Sequence[Part], pilot: Tensor) -> "Features":
        """Each factor with mean 0 and deviation 1 over `pilot` [scenarios, factors]."""
        columns, picked, centres = _picked(parts, pilot)
        return cls(columns, torch.diag_embed(_inverse_deviation(picked - centres, picked)), centres)

    @classmethod
    def driven(cls, parts: Sequence[Part], pilot: Tensor, *, flag: bool) -> "Features":
        """For two factors: the standardised driver, then what it leaves of the second factor.

        If the second factor is a `flag`, it stays 0 or 1.
        """
        columns, picked, centres = _picked(parts, pilot)
        driver = pilot.new_tensor([part.driver for part in parts]).unsqueeze(1)
        driver = driver * _inverse_deviation(driver @ (picked - centres), picked[:, :1]).unsqueeze(-1)
        other = pilot.new_tensor([0.0, 1.0]).expand_as(driver)
        if flag:
            centres[:, 1] = 0
        else:
            centred = picked - centres
            other = other - driver * ((driver @ centred) * centred[:, 1:]).mean(dim=2, keepdim=True)
            other = other * _inverse_deviation(other @ centred, picked[:, 1:]).unsqueeze(-1)
        return cls(columns, torch.cat([driver, other], dim=1), centres)

    def first_feature(self, parts: Sequence[Part], levels: Tensor) -> Tensor:
        """`levels` [parts, levels] of each part's driver, or of its first factor, as values of the first feature."""
        first_factor = (1.0,) + (0.0,) * (self.columns.shape[1] - 1)
        driver = levels.new_tensor([part.driver or first_factor for part in parts])
        scale = (self.weights[:, 0] * driver).sum(dim=1) / driver.square().sum(dim=1)
        return (levels - (driver * self.centres[..., 0]).sum(dim=1, keepdim=True)) * scale[:, None]


def _picked(parts: Sequence[Part], pilot: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    columns = torch.tensor([part.factors for part in parts], device=pilot.device)
    picked = pilot.T[columns]
    return columns, picked, picked.mean(dim=2, keepdim=True)


def _inverse_deviation(centred: Tensor, original: Tensor) -> Tensor:
    """[parts, features]; zero for a feature that varies only by the rounding of `original`."""
    deviation = centred.square().mean(dim=2).sqrt()
    return torch.where(deviation > 1e-12 * original.abs().mean(dim=2), 1 / deviation, 0)

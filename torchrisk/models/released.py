"""Release 0.1's names for risk-neutral paths, as views of `RiskNeutralPaths`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.models.base import Model
from torchrisk.models.paths import RiskNeutralPaths, Strand
from torchrisk.noise import Noise, Stream
from torchrisk.noise.tilted import GivenNormals


class Futures:
    def __init__(
        self,
        model: Model,
        start: float,
        strands: Sequence[Strand],
        dtype: torch.dtype,
        device: torch.device,
        *,
        smooth_first: bool = False,
        elapsed: float = 0.0,
    ) -> None:
        self._paths = RiskNeutralPaths(model, start + elapsed, strands, dtype, device, smooth_first=smooth_first)
        self._today = model.today[:, None].to(device)
        self.rows = self.width = self.dimensions = self._paths.dimensions

    def row(self, strand: int, asset: int, date: float) -> int:
        return self._paths.rows(strand, asset)[self._paths.step(strand, date)]

    def sample(self, factors: Tensor, samples: int, noise: Noise) -> Tensor:
        """Prices [rows, scenarios, samples], given `factors` [factors, scenarios, 1]."""
        return self._paths.sample(factors[..., 0], samples, noise)["price"]


class RiskNeutral(Futures):
    """For GBM with no cash dividend, whose paths are in proportion to their medians."""

    def medians(self, spots: Tensor, scales: Tensor | None = None) -> Tensor:
        """[rows, scenarios, 1], at `spots` [assets, scenarios, 1]. `scales` [rows, scenarios, 1] multiply vols."""
        factors = torch.cat([spots, self._today[len(spots) :, :, None].expand(-1, spots.shape[1], 1)])
        still = self._still(factors)
        if scales is None:
            return still
        # A path for each normal shows each row's variance.
        shocks = torch.eye(self.rows, dtype=torch.float64, device=spots.device)
        moved = super().sample(self._today[..., None], self.rows, GivenNormals(shocks, Stream(0)))
        variances = (moved / self._still(self._today[..., None])).log().square().sum(dim=-1, keepdim=True)
        return still * torch.exp(variances * (1 - scales**2) / 2)

    def sample(self, medians: Tensor, samples: int, noise: Noise, scales: Tensor | None = None) -> Tensor:
        factors = self._today[..., None].expand(-1, medians.shape[1], 1)
        growth = super().sample(factors, samples, noise) / self._still(factors)
        return medians * (growth if scales is None else growth**scales)

    def _still(self, factors: Tensor) -> Tensor:
        return super().sample(factors, 1, GivenNormals(factors.new_zeros(self.rows, factors.shape[1]), Stream(0)))

"""Exact real-world paths of GBM from today to the horizon."""

import bisect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.models.base import Model
from torchrisk.models.correlation import square_root
from torchrisk.noise import Noise
from torchrisk.tensors import exp
from torchrisk.times import INSTANT


@dataclass(frozen=True)
class History:
    """What happened up to the horizon. The extremes have the noise's dtype, and the rest is float64."""

    final: Tensor
    """Prices at the horizon [assets, scenarios]."""
    returns: Tensor
    """Log returns since today [times, traced, scenarios]."""
    lows: Tensor
    """The least log return within each step [times - 1, watched, scenarios]."""
    highs: Tensor
    """The greatest, likewise."""


class RealWorld:
    """Draws every asset's price at the horizon first, then bridges back for those whose path matters.

    `traced` assets get prices at `dates`. `watched` assets are traced too, and get each step's extremes.
    """

    def __init__(
        self,
        model: Model,
        horizon: float,
        dates: Iterable[float],
        traced: Sequence[int],
        watched: Sequence[int],
        device: torch.device,
    ) -> None:
        self.times = _grid(horizon, dates)
        self.traced = list(dict.fromkeys([*watched, *traced]))
        self._watched = len(watched)
        self._device = device
        self._spot = model.spot[:, None].to(device)
        self._vol = model.vol[:, None].to(device)
        self._growth = (model.drift - model.vol**2 / 2)[:, None].to(device)
        self._traced = torch.tensor(self.traced, dtype=torch.long, device=device)
        self._root = self._root_among(model, range(len(model.symbols)))
        self._traced_root = self._root_among(model, self.traced)
        self._watched_root = self._root_among(model, watched)
        steps = torch.tensor(self.times, dtype=torch.float64).diff()
        self._spreads = (-0.5 * steps[:, None] * model.vol[list(watched)] ** 2).unsqueeze(-1).to(device)

    @property
    def width(self) -> int:
        """Numbers held for each scenario."""
        return len(self._spot) + len(self.times) * (len(self.traced) + 2 * self._watched)

    def time_index(self, time: float) -> int:
        """The place in `times` of one of the dates."""
        return bisect.bisect_left(self.times, time - INSTANT)

    def sample(self, count: int, noise: Noise) -> History:
        horizon = self.times[-1]
        shocks = _normals(noise, len(self._spot), count, self._root)
        final = shocks.mul_(self._vol * math.sqrt(horizon)).add_(self._growth * horizon)
        returns = self._bridge(final.index_select(0, self._traced), noise)
        return History(exp(final).mul_(self._spot), returns, *self._extremes(returns, noise))

    def _bridge(self, final: Tensor, noise: Noise) -> Tensor:
        """Log returns [times, traced, scenarios] that end at `final` [traced, scenarios]."""
        horizon, vol = self.times[-1], self._vol.index_select(0, self._traced)
        path = [torch.zeros_like(final)]
        for before, now in zip(self.times[:-2], self.times[1:-1], strict=True):
            share = (now - before) / (horizon - before)
            shocks = _normals(noise, len(final), final.shape[1], self._traced_root)
            path.append(shocks.mul_(vol * math.sqrt(share * (horizon - now))).add_(path[-1].lerp(final, share)))
        return torch.stack([*path, final])

    def _extremes(self, returns: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        """Each step's least and greatest log return, each from its exact law given the step's ends.

        One normal drives both, and the assets' normals have their correlation. That ties them together
        only roughly, which is why several barriers call for several steps.
        """
        if not self._watched:
            return returns[1:, :0], returns[1:, :0]
        shocks = noise.normals((len(self.times) - 1) * self._watched, returns.shape[2]).unflatten(
            0, (-1, self._watched)
        )
        if self._watched_root is not None:
            shocks = self._watched_root.to(shocks.dtype) @ shocks
        uniform = shocks.mul_(-math.sqrt(0.5)).erfc_().mul_(0.5).clamp_(1e-7, 1 - 1e-7)
        returns = returns[:, : self._watched].to(shocks.dtype)
        middle = (returns[:-1] + returns[1:]).mul_(0.5)
        gap, spread = (returns[1:] - middle).square_(), self._spreads.to(shocks.dtype)
        lows = middle - uniform.log().mul_(spread).add_(gap).sqrt_()
        return lows, (1 - uniform).log_().mul_(spread).add_(gap).sqrt_().add_(middle)

    def _root_among(self, model: Model, assets: Sequence[int]) -> Tensor | None:
        """The square root of the assets' correlation, or None where they are independent."""
        matrix = model.correlation[list(assets)][:, list(assets)]
        return None if int(matrix.count_nonzero()) == len(matrix) else square_root(matrix).to(self._device)


def _normals(noise: Noise, assets: int, count: int, root: Tensor | None) -> Tensor:
    normals = noise.normals(assets, count).double()
    return normals if root is None else root @ normals


def _grid(horizon: float, dates: Iterable[float]) -> list[float]:
    """Today, the distinct `dates` strictly inside, and the horizon."""
    times = [0.0]
    for date in sorted(dates):
        if times[-1] + INSTANT < date < horizon - INSTANT:
            times.append(date)
    return [*times, horizon]

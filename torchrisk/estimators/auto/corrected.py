"""The distribution of the loss: the pool's, plus the chosen scenarios' means, less their proxies."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.estimators.auto.correction import Correction
from torchrisk.estimators.auto.pool import Pool
from torchrisk.tensors import sorting_order

# Four equally likely points of variance one.
_BLUR = (-1.342, -0.447, 0.447, 1.342)
_GRID, _ZOOMS = 256, 6


class Corrected:
    """A signed distribution, in two versions: from the means, and from their halves, with twice the noise's variance.

    The proxies are given `trust` times the means' own noise, so that its bias cancels where the proxy is right. Both
    are also spread by `blur`, which turns a few jumps of an indicator into many small steps. The variance of all that
    is added doubles with the noise's, so that what removes the bias of one removes that of the other.
    """

    def __init__(self, pool: Pool, correction: Correction, trust: float, blur: float) -> None:
        self._pool, self._selection = pool, correction.selection
        proxies, halves = correction.proxies, correction.halves
        means = halves.mean(dim=0)
        noise = halves - means
        # A scenario with no noise is left sharp: it may be part of an atom.
        offsets = (8 * noise[0].abs()).clamp(max=blur) * halves.new_tensor(_BLUR)[:, None, None]
        fine = torch.stack([means.expand(2, -1), proxies + trust * noise])[:, None] + offsets
        coarse = torch.stack([halves, proxies + math.sqrt(2) * trust * noise])[:, None] + math.sqrt(2) * offsets
        # Each is [2, points, chosen]: what is added, then what is taken away.
        self._versions = [points.view(2, -1, len(proxies)) for points in (fine, coarse)]

    def changes(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """What each version adds to each scramble's mean of `function(loss)` [scrambles]."""
        values = (function(points.flatten()).view_as(points).mean(dim=1) for points in self._versions)
        fine, coarse = (self._selection.sums(added - removed) for added, removed in values)
        return fine, coarse

    def quantile(self, level: float, noise: int = 0) -> float:
        """Where the tail crosses `level`. It need not fall steadily, so of several crossings, that of the least ES.

        `noise` is 1 or 2 for the two versions, and 0 for the line through them, taken to no noise.
        """
        low, high = self._range
        for _ in range(_ZOOMS):
            grid = torch.linspace(low, high, _GRID, dtype=torch.float64, device=self._versions[0].device)
            fine, coarse = (beyond[torch.searchsorted(losses, grid, right=True)] for losses, beyond in self._tails)
            tail = self._pool.distribution.exceedance(grid) + fine + (noise - 1) * (coarse - fine)
            # These are the slopes of c + E(loss - c)+ / (1 - level), times 1 - level.
            slopes = 1 - level + 1e-12 - tail
            best = int((slopes.cumsum(0) - slopes).argmin())
            low, high = float(grid[max(best - 1, 0)]), float(grid[best])
        return high

    @cached_property
    def _range(self) -> tuple[float, float]:
        ends = [*self._pool.range, *(float(losses[at]) for losses, _ in self._tails for at in (0, -1))]
        return min(ends), max(ends)

    @cached_property
    def _tails(self) -> list[tuple[Tensor, Tensor]]:
        """For each version, its points in order, and the signed weight from each on."""
        weights, result = self._selection.weights / len(self._pool.losses), []
        for points in self._versions:
            signed = torch.stack([weights, -weights])[:, None].expand_as(points) / points.shape[1]
            order = sorting_order(points.flatten())
            beyond = signed.flatten()[order].flip(0).cumsum(0).flip(0)
            result.append((points.flatten()[order], torch.cat([beyond, beyond.new_zeros(1)])))
        return result

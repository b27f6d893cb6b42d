"""Exact risk-neutral paths of GBM, at just the dates that contracts look at."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.models import kernels
from torchrisk.models.base import Model
from torchrisk.models.correlation import square_root
from torchrisk.models.dividends import amounts_on, share_kept, with_ex_dates
from torchrisk.models.moving_vols import VolScales
from torchrisk.noise import Noise
from torchrisk.noise.compiled import suits, suits_as_is
from torchrisk.tensors import LOG2_E, Rows
from torchrisk.times import INSTANT

# The transform is a dense matrix, whose cost grows with the square of the dates.
_MOST_SMOOTHED_DATES = 400


class Window(NamedTuple):
    """A time in which an asset's lowest (`side` 1) or highest (`side` -1) price is watched."""

    asset: int
    side: int
    since: float
    until: float


@dataclass(frozen=True)
class Strand:
    """Assets that are simulated together, with their correlation, at `dates`. Both are in rising order."""

    assets: tuple[int, ...]
    dates: tuple[float, ...]
    windows: tuple[Window, ...] = ()
    """Only for assets that are not GBM, since a bridge between two dates then says too little."""
    vol: float | None = None
    """In place of the model's, for a strand of one asset."""

    def with_ex_dates(self, model: Model, start: float) -> "Strand":
        """With the dates added on which its assets go ex after `start`."""
        paying = [asset for asset in self.assets if model.schedules[asset] and self.dates]
        paid = [item for asset in paying for item in model.cash_dividends(asset, start, self.dates[-1])]
        return replace(self, dates=tuple(with_ex_dates(self.dates, paid))) if paid else self

    def amounts(self, model: Model, start: float) -> Tensor | None:
        """The cash dividends on its dates [dates, assets], if there are any."""
        paid = [model.cash_dividends(asset, start, self.dates[-1]) for asset in self.assets if self.dates]
        return torch.tensor([amounts_on(self.dates, own) for own in paid], dtype=torch.float64).T if any(paid) else None


class RiskNeutral:
    """Simulates independent strands, each on its own dates, as the rows of one tensor.

    A strand's dates must hold its assets' ex-dates.

    A row is one asset of one strand at one date. Rows are ordered by the date's rank within its
    strand, and longer strands come first. The rows of one rank then continue the first rows of the
    rank before, so a single addition advances every strand by a step.

    With `smooth_first`, a strand's first normals shape its whole path and later ones add detail. The law
    is the same, and Sobol points, which are best in their first dimensions, gain much from it.
    """

    def __init__(
        self,
        model: Model,
        start: float,
        strands: Sequence[Strand],
        dtype: torch.dtype,
        device: torch.device,
        *,
        smooth_first: bool = False,
    ) -> None:
        self._strands = strands
        self._first_row: dict[tuple[int, int], int] = {}
        self._steps: list[tuple[slice, slice]] = []
        nodes: list[tuple[int, float, float, float]] = []
        order = sorted(range(len(strands)), key=lambda strand: -len(strands[strand].dates))
        rank = previous = 0
        vols = model.vol.tolist()
        while order := [strand for strand in order if len(strands[strand].dates) > rank]:
            first = len(nodes)
            for strand in order:
                dates = strands[strand].dates
                self._first_row[strand, rank] = len(nodes)
                step = dates[rank] - (dates[rank - 1] if rank else start)
                own = strands[strand].vol
                nodes += [(at, dates[rank], step, vols[at] if own is None else own) for at in strands[strand].assets]
            if rank:
                self._steps.append((slice(first, len(nodes)), slice(previous, previous + len(nodes) - first)))
            rank, previous = rank + 1, first

        assets = [node[0] for node in nodes]
        times, steps, vol = torch.tensor([node[1:] for node in nodes], dtype=torch.float64).reshape(-1, 3).T
        growth = model.interest(start, times) - (model.dividend[assets] + vol**2 / 2) * (times - start)
        self.vol_scales = VolScales(model, assets, device)
        self._convexity = (vol**2 / 2 * (times - start)).view(-1, 1, 1).to(device)
        self.rows = len(nodes)
        self._firsts, self._following = self._steps[0][0].start if self._steps else self.rows, np.full(self.rows, -1)
        for later, earlier in self._steps:
            self._following[earlier] = range(later.start, later.stop)
        self._dtype = dtype
        self._assets = Rows(assets, device)
        self._growth = growth.exp().view(-1, 1, 1).to(device)
        self._scale = (vol * steps.sqrt() * LOG2_E).view(-1, 1, 1).to(device, dtype)
        mixes = [*(self._smoothed_rows() if smooth_first else ()), *self._correlated_rows(model)]
        self._mixes = [(torch.tensor(rows, device=device), roots.to(device, dtype)) for rows, roots in mixes]
        amounts = torch.zeros(self.rows, dtype=torch.float64)
        for number, paying in enumerate(strands if any(model.schedules) else ()):
            if (own_amounts := paying.amounts(model, start)) is not None:
                firsts = torch.tensor([self._first_row[number, rank] for rank in range(len(paying.dates))])
                amounts[firsts[:, None] + torch.arange(len(paying.assets))] = own_amounts
        self._amounts = amounts.view(-1, 1, 1).to(device, dtype) if amounts.any() else None

    def row(self, strand: int, asset: int, date: float) -> int:
        """Where `sample` puts the price of `asset` at one of the strand's dates."""
        rank = bisect.bisect_left(self._strands[strand].dates, date - INSTANT)
        return self._first_row[strand, rank] + bisect.bisect_left(self._strands[strand].assets, asset)

    def medians(self, spots: Tensor, scales: Tensor | None = None) -> Tensor:
        """Each row's median price [rows, scenarios, 1], given `spots` [assets, scenarios, 1] at the start."""
        growth = self._growth if scales is None else self._growth * torch.exp(self._convexity * (1 - scales**2))
        return (self._assets(spots) * growth).to(self._dtype)

    def sample(self, medians: Tensor, samples: int, noise: Noise, scales: Tensor | None = None) -> Tensor:
        """Prices [rows, scenarios, samples]. `scales` [rows, scenarios, 1] multiply the vols."""
        prices = self._without_dividends(medians, samples, noise, scales)
        if self._amounts is None:
            return prices
        paid = self._amounts / prices.clamp(min=1e-30)
        for later, earlier in self._steps:
            paid[later].add_(paid[earlier])
        return prices * share_kept(paid)

    def _without_dividends(self, medians: Tensor, samples: int, noise: Noise, scales: Tensor | None) -> Tensor:
        shocks = noise.normals(self.rows, medians.shape[1], samples).to(self._dtype)
        for rows, roots in self._mixes:
            independent = shocks.index_select(0, rows).view(len(rows) // roots.shape[1], roots.shape[1], -1)
            shocks.index_copy_(0, rows, (roots @ independent).view(-1, *shocks.shape[1:]))
        if scales is None and suits_as_is(shocks) and suits(medians):
            flat, levels = shocks.numpy().reshape(self.rows, -1), np.ascontiguousarray(medians.numpy()[..., 0])
            kernels.grow(flat, self._scale.numpy().ravel(), levels, self._following, self._firsts)
            return shocks
        shocks.mul_(self._scale if scales is None else self._scale * scales.to(self._dtype))
        for later, earlier in self._steps:
            shocks[later].add_(shocks[earlier])
        shocks.exp2_()
        # Autograd keeps the result of exp2 for the backward pass, so it must not be overwritten.
        return shocks * medians if shocks.requires_grad else shocks.mul_(medians)

    def _smoothed_rows(self) -> list[tuple[list[int], Tensor]]:
        """For each length of strand: the rows to mix [assets * dates], and their matrix [1, dates, dates]."""
        by_length: dict[int, list[int]] = {}
        for index, strand in enumerate(self._strands):
            firsts = [self._first_row[index, rank] for rank in range(len(strand.dates))]
            by_length.setdefault(len(firsts), []).extend(
                row + leg for leg in range(len(strand.assets)) for row in firsts
            )
        matrices = ((rows, smoothing_matrix(length)) for length, rows in by_length.items())
        return [(rows, matrix[None]) for rows, matrix in matrices if matrix is not None]

    def _correlated_rows(self, model: Model) -> list[tuple[list[int], Tensor]]:
        """For each size of strand: the rows to mix [dates * size], and roots [dates, size, size]."""
        by_size: dict[int, tuple[list[int], list[Tensor]]] = {}
        for index, strand in enumerate(self._strands):
            size = len(strand.assets)
            if size == 1:
                continue
            matrix = model.correlation[list(strand.assets)][:, list(strand.assets)]
            if int(matrix.count_nonzero()) > size:
                rows, roots = by_size.setdefault(size, ([], []))
                for rank in range(len(strand.dates)):
                    rows += range(self._first_row[index, rank], self._first_row[index, rank] + size)
                roots += [square_root(matrix)] * len(strand.dates)
        # The dates of a lone strand share one root, which broadcasts.
        return [
            (rows, roots[0][None] if roots[0] is roots[-1] else torch.stack(roots)) for rows, roots in by_size.values()
        ]


def smoothing_matrix(dates: int) -> Tensor | None:
    """An orthogonal matrix [dates, dates] of the increments of a Brownian motion's principal components."""
    if not 1 < dates <= _MOST_SMOOTHED_DATES:
        return None
    odd = 2 * torch.arange(dates, dtype=torch.float64) + 1
    return torch.cos(odd[:, None] * odd * (math.pi / (4 * dates + 2))) * math.sqrt(4 / (2 * dates + 1))

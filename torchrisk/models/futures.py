"""Risk-neutral paths under any model: exact where the assets are GBM, and walked elsewhere."""

import bisect
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.models.base import Model
from torchrisk.models.dividends import after_dividends
from torchrisk.models.risk_neutral import RiskNeutral, Strand, Window
from torchrisk.models.walk import Stride, Walk
from torchrisk.noise import Noise
from torchrisk.noise.bridged import Bridged
from torchrisk.tensors import Rows, exp
from torchrisk.times import INSTANT

# About so many tensors are alive for each asset in a step, and a block should keep them in the cache.
_STEP_WIDTH = 8


class Futures:
    """Independent strands as the rows of one tensor: the exact ones first, then each walked one."""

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
        strands = [strand.with_ex_dates(model, start) for strand in strands]
        is_walked = [any(model.dynamics[asset] for asset in strand.assets) for strand in strands]
        exact = [Strand((), ()) if walked else strand for strand, walked in zip(strands, is_walked, strict=True)]
        self._exact = RiskNeutral(model, start + elapsed, exact, dtype, device, smooth_first=smooth_first)
        self._smooth_first = smooth_first
        self._walked: dict[int, _WalkedStrand] = {}
        rows = self._exact.rows
        for number in (number for number, walked in enumerate(is_walked) if walked):
            self._walked[number] = _WalkedStrand(model, start, strands[number], rows, dtype, device, elapsed)
            rows += self._walked[number].rows
        self.width = max([1, rows, *(_STEP_WIDTH * len(item.strand.assets) for item in self._walked.values())])
        self.dimensions = self._exact.rows + sum(item.walk.dimensions for item in self._walked.values())
        """The normals that one sample takes."""

    def row(self, strand: int, asset: int, date: float) -> int:
        """Where `sample` puts the price of `asset` at one of the strand's dates."""
        return self._walked[strand].row(asset, date) if strand in self._walked else self._exact.row(strand, asset, date)

    def extreme_row(self, strand: int, window: Window) -> int:
        """Where it puts the extreme price in one of the strand's windows."""
        return self._walked[strand].extreme_row(window)

    def sample(self, factors: Tensor, samples: int, noise: Noise) -> Tensor:
        """Prices [rows, scenarios, samples], given `factors` [factors, scenarios, 1] at the start."""
        pieces = [
            item.sample(factors, samples, Bridged(noise, item.walk.dimensions) if self._smooth_first else noise)
            for item in self._walked.values()
        ]
        if self._exact.rows or not pieces:
            scales = self._exact.vol_scales(factors)
            pieces.insert(0, self._exact.sample(self._exact.medians(factors, scales), samples, noise, scales))
        return torch.cat(pieces) if len(pieces) > 1 else pieces[0]


class _WalkedStrand:
    """Its rows, from number `first` on, are the prices [dates x assets] and then the windows' extremes."""

    def __init__(
        self,
        model: Model,
        start: float,
        strand: Strand,
        first: int,
        dtype: torch.dtype,
        device: torch.device,
        elapsed: float,
    ) -> None:
        self.strand, self._first, self._dtype = strand, first, dtype
        self._watched = sorted({window.asset for window in strand.windows})
        times = [start, *strand.dates]
        growth = model.forward_rates(times[:-1], times[1:])[:, None] - model.dividend
        self.walk = Walk(model, strand.assets, self._watched, times, growth, dtype, device, elapsed)
        self._start = start
        columns = model.variance_columns
        self._variances = Rows([columns[asset] for asset in strand.assets if asset in columns], device)
        self._spots = Rows([*strand.assets * len(strand.dates), *(window.asset for window in strand.windows)], device)
        self.rows = len(strand.assets) * len(strand.dates) + len(strand.windows)
        amounts = strand.amounts(model, start)
        self._amounts = None if amounts is None else amounts[..., None].to(device, dtype)
        self._assets = Rows(strand.assets, device)
        self._watched_rows = torch.tensor(
            list(map(strand.assets.index, self._watched)), dtype=torch.long, device=device
        )

    def row(self, asset: int, date: float) -> int:
        assets, dates = self.strand.assets, self.strand.dates
        return self._first + bisect.bisect_left(dates, date - INSTANT) * len(assets) + bisect.bisect_left(assets, asset)

    def extreme_row(self, window: Window) -> int:
        return self._first + self.rows - len(self.strand.windows) + self.strand.windows.index(window)

    def sample(self, factors: Tensor, samples: int, noise: Noise) -> Tensor:
        shape, dates = (factors.shape[1], samples), self.strand.dates
        variances = self._variances(factors).detach().clamp(min=0).to(self._dtype).expand(-1, *shape).flatten(1)
        strides = self.walk.sample(variances, shape, noise)
        if self._amounts is not None:
            shares = self._amounts / self._assets(factors).to(self._dtype).expand(-1, *shape).flatten(1)
            returns, lows, highs = (torch.stack([stride[field] for stride in strides]) for field in range(3))
            paid = zip(strides, *after_dividends(returns, lows, highs, shares, self._watched_rows), strict=True)
            strides = [Stride(own, low, high, stride.variances) for stride, own, low, high in paid]
        rows = [stride.returns for stride in strides]
        for asset, side, since, until in self.strand.windows:
            first = 0 if since == self._start else bisect.bisect_right(dates, since)
            inside, place = strides[first : bisect.bisect_right(dates, until)], self._watched.index(asset)
            extremes = torch.stack([(stride.lows if side > 0 else stride.highs)[place] for stride in inside])
            rows.append(extremes.amin(dim=0, keepdim=True) if side > 0 else extremes.amax(dim=0, keepdim=True))
        return exp(torch.cat(rows)).unflatten(1, shape) * self._spots(factors).to(self._dtype)

"""Paths of any mix of GBM, Heston and Merton assets, step by step."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.models.base import Model
from torchrisk.models.correlation import square_root
from torchrisk.models.heston import Heston, HestonStep
from torchrisk.models.merton import Merton, MertonStep
from torchrisk.noise import Noise
from torchrisk.tensors import Rows


class Stride(NamedTuple):
    """The walk from one of its times to the next. Returns are log returns since the first time."""

    returns: Tensor
    """[assets, paths]"""
    lows: Tensor
    """The least return on the way [watched, paths]."""
    highs: Tensor
    variances: Tensor
    """Those of the Heston assets [hestons, paths]."""


class _Steps(NamedTuple):
    number: int
    drift: Tensor
    deviation: Tensor
    variance: Tensor
    heston: HestonStep | None
    merton: MertonStep | None


class Walk:
    """Correlated `assets` whose prices grow at `growth` [strides or none, model's assets], through `times`.

    GBM and jumps are exact in one step. Heston assets, and the extremes of `watched` ones, take the model's
    `steps_per_year`. Within a step an extreme is that of a Brownian bridge, and the jumps come at the end.
    `elapsed` shortens the first stride without changing its number of steps, for theta.
    """

    def __init__(
        self,
        model: Model,
        assets: Sequence[int],
        watched: Sequence[int],
        times: Sequence[float],
        growth: Tensor,
        dtype: torch.dtype,
        device: torch.device,
        elapsed: float = 0.0,
    ) -> None:
        hestons = {asset: item for asset in assets if isinstance(item := model.dynamics[asset], Heston)}
        mertons = {asset: item for asset in assets if isinstance(item := model.dynamics[asset], Merton)}
        order = [*hestons, *mertons, *(asset for asset in assets if model.dynamics[asset] is None)]
        self._hestons, self._mertons = slice(len(hestons)), slice(len(hestons), len(hestons) + len(mertons))
        self._assets, self._watched = (Rows(list(map(order.index, rows)), device) for rows in (assets, watched))
        self._counts = [len(order), len(hestons), len(mertons), len(mertons), len(watched)]
        self._dtype = dtype
        self._root, self._watched_root = (root_among(model, rows, dtype, device) for rows in (order, watched))

        rate = 0.0
        if hestons or set(watched) & set(mertons):
            # The martingale correction exists only for steps that are short beside 1 / vol_of_vol.
            rate = max([model.steps_per_year, *(4 * item.vol_of_vol for item in hestons.values())])
        vol = model.vol[order, None]
        vol[self._hestons] = 0
        self._strides = []
        for index, (before, after) in enumerate(pairwise(times)):
            number = max(math.ceil((after - before) * rate - 1e-6), 1)
            length = max(after - before - (0 if index else elapsed), 1e-16) / number
            heston = HestonStep(list(hestons.values()), length, dtype, device) if hestons else None
            merton = MertonStep(list(mertons.values()), length, dtype, device) if mertons else None
            drift = (growth.expand(len(times) - 1, -1)[index, order, None] - vol**2 / 2) * length
            if merton is not None:
                drift[self._mertons] += merton.compensation
            deviation = vol * math.sqrt(length)
            drift, deviation = drift.to(device, dtype), deviation.to(device, dtype)
            self._strides.append(_Steps(number, drift, deviation, deviation**2, heston, merton))
        self.dimensions = sum(self._counts) * sum(steps.number for steps in self._strides)
        """The normals that one path takes."""

    def sample(self, variances: Tensor, shape: Sequence[int], noise: Noise) -> list[Stride]:
        """Paths that start with `variances` [hestons, paths], on noise of `shape`, whose product is the paths."""
        variances = variances.to(self._dtype)
        returns = variances.new_zeros(self._counts[0], math.prod(shape))
        strides = []
        for steps in self._strides:
            lows = highs = self._watched(returns)
            for _ in range(steps.number):
                normals = noise.normals(sum(self._counts), *shape).to(self._dtype).flatten(1)
                shocks, spare, arrivals, sizes, reaches = normals.split(self._counts)
                shocks = shocks if self._root is None else self._root @ shocks
                before, returns = returns, returns + steps.drift
                if self._counts[1] < len(returns):
                    returns.addcmul_(steps.deviation, shocks)
                spread = steps.variance
                if steps.heston is not None:
                    move, integral, variances = steps.heston(variances, shocks[self._hestons], spare)
                    returns[self._hestons].add_(move)
                    if len(reaches):
                        spread = torch.cat([integral, spread[len(integral) :].expand(-1, integral.shape[1])])
                if len(reaches):
                    reaches = reaches if self._watched_root is None else self._watched_root @ reaches
                    ends = self._watched(before), self._watched(returns)
                    low, high = bridge_extremes(*ends, self._watched(spread), reaches)
                    lows, highs = lows.minimum(low), highs.maximum(high)
                if steps.merton is not None:
                    returns[self._mertons] += steps.merton(arrivals, sizes)
            last = self._watched(returns)
            strides.append(Stride(self._assets(returns), lows.minimum(last), highs.maximum(last), variances))
        return strides


def bridge_extremes(first: Tensor, last: Tensor, variance: Tensor, shocks: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest values of a Brownian bridge, each from its exact law. One normal drives both."""
    uniform = (shocks * -math.sqrt(0.5)).erfc_().mul_(0.5).clamp_(1e-7, 1 - 1e-7)
    middle = (first + last).mul_(0.5)
    gap, spread = (last - middle).square_(), -0.5 * variance
    lows = middle - uniform.log().mul_(spread).add_(gap).sqrt_()
    return lows, (1 - uniform).log_().mul_(spread).add_(gap).sqrt_().add_(middle)


def root_among(model: Model, assets: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor | None:
    """The square root of the assets' correlation, or None where they are independent."""
    matrix = model.correlation[list(assets)][:, list(assets)]
    return None if int(matrix.count_nonzero()) == len(matrix) else square_root(matrix).to(device, dtype)

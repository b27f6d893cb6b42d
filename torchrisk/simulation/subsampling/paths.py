"""Paths of positions that each have their own: exact ones, Milstein's, and the view that a contract takes of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.times import INSTANT

_LN_2 = math.log(2)


@dataclass(frozen=True)
class Steps:
    """Each step's log return in base 2 is `drifts` + `scales` z. Both are [steps, symbols, picks, 1, 1]."""

    drifts: Tensor
    scales: Tensor

    def exact(self, normals: Tensor, sign: int = 1) -> Tensor:
        """The price after each step over that before the first, from `normals` [steps, symbols, ...] times `sign`."""
        return _accumulated(torch.addcmul(self.drifts, self.scales, normals, value=sign).exp2_())

    def milstein(self, normals: Tensor, sign: int = 1) -> Tensor:
        """The same by Milstein's scheme, from `normals` [substeps, steps, symbols, ...]."""
        count, scales = len(normals), self.scales.to(normals.dtype)
        shocks = normals * (scales * (sign * _LN_2 / math.sqrt(count)))
        # 1 + mu h + x + (x^2 - vol^2 h) / 2, where the drift of the log is (mu - vol^2 / 2) h.
        factors = torch.addcmul(shocks, shocks, shocks, value=0.5).add_(self.drifts.to(normals.dtype) * (_LN_2 / count))
        factors += 1
        return _accumulated(factors[0] if count == 1 else factors.prod(dim=0))


def _accumulated(factors: Tensor) -> Tensor:
    for step in range(1, len(factors)):
        factors[step] *= factors[step - 1]
    return factors


@dataclass(frozen=True)
class DrawnPath:
    """A `Path` from `time` on."""

    time: float
    starts: Sequence[Tensor]
    """Each symbol's price at `time`."""
    growth: Tensor
    """The prices at the dates that follow, over the start [dates, symbols, picks, ...]."""
    initials: Sequence[Tensor]
    """Each symbol's price today."""
    variances: Callable[[], Tensor]
    """Of the log return up to each of the dates, in base 2."""
    state: Tensor | None = None
    carries_prices: bool = False
    index: int = 0

    @cached_property
    def prices(self) -> Tensor:
        future = self.growth[:, self.index] * self.starts[self.index]
        if self.state is None or not self.carries_prices:
            return future
        past = self.state.unflatten(0, (len(self.starts), -1))[self.index]
        return torch.cat([past.expand(-1, *future.shape[1:]), future])

    @cached_property
    def final(self) -> Tensor:
        return self.take_final()

    @property
    def initial(self) -> Tensor:
        return self.initials[self.index]

    def take_final(self) -> Tensor:
        return self.growth[-1, self.index] * self.starts[self.index]

    def leg(self, index: int) -> "DrawnPath":
        return replace(self, index=index)

    def survival(self, barrier: Tensor | float, side: int, since: float, until: float | None) -> Tensor | float:
        """The Brownian bridge's chance of not touching, given the prices at the window's two ends."""
        if until is not None and until <= self.time + INSTANT:
            return 1.0
        opens_later, variances = since > self.time + INSTANT, self.variances()[:, self.index]
        close = -1 if until is None else int(opens_later)
        ends = self.prices[0] if opens_later else self.starts[self.index], self.prices[close]
        first, last = ((price / barrier).clamp(1e-30, 1e30).log2().mul(side).clamp(min=0) for price in ends)
        variance = variances[close] - variances[0] if opens_later else variances[close]
        return 1 - (first * last * (-2 / _LN_2 / variance.clamp(min=1e-24))).clamp(min=-64).exp2()

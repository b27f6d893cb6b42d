"""An empirical, possibly weighted, distribution of losses."""

import copy
import math
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.tensors import sorted_rows, sorting_order

# 0.9 * 10 must count as 9 losses, however the product rounds.
_ROUNDING = 1e-12


class LossDistribution:
    """Losses [scenarios] in float64, sorted once, with weights that sum to one or none."""

    def __init__(self, losses: Tensor | ArrayLike, weights: Tensor | ArrayLike | None = None) -> None:
        values = _vector("losses", losses)
        self.weights: Tensor | None = None
        if weights is None:
            self.losses = sorted_rows(values)
            return
        mass = _vector("weights", weights).to(values.device)
        if len(mass) != len(values):
            raise InputError(f"there are {len(values)} losses but {len(mass)} weights")
        if (least := float(mass.min())) < 0 or (total := float(mass.sum())) == 0:
            raise InputError("weights must not be negative, and at least one must be positive")
        if least == 0:
            values, mass = values[mass > 0], mass[mass > 0]
        order = sorting_order(values)
        self.losses, self.weights = values.index_select(0, order), mass.index_select(0, order).div_(total)

    def __len__(self) -> int:
        return len(self.losses)

    def shifted(self, offset: float) -> "LossDistribution":
        """The distribution of the losses plus `offset`."""
        result = copy.copy(self)
        result.losses = self.losses + offset
        return result

    def mean(self, values: Tensor) -> float:
        """The weighted mean of `values` [scenarios], which are in the order of `losses`."""
        return float(values.mean() if self.weights is None else values @ self.weights)

    def standard_error(self, values: Tensor) -> float:
        """The standard error of `mean(values)` over independent scenarios."""
        deviations = (values - self.mean(values)) * (1 / len(self) if self.weights is None else self.weights)
        return math.sqrt(float(deviations.square().sum()) * len(self) / max(len(self) - 1, 1))

    def quantile(self, level: float) -> float:
        """The least loss with at least `level` of the weight at or below it."""
        if self.weights is None:
            index = math.ceil((level - _ROUNDING) * len(self)) - 1
        else:
            index = int(torch.searchsorted(self._at_or_below, level - _ROUNDING))
        return float(self.losses[min(max(index, 0), len(self) - 1)])

    def count_above(self, threshold: float) -> int:
        """How many scenarios lose more than `threshold`."""
        return len(self) - int(torch.searchsorted(self.losses, threshold, right=True))

    def exceedance(self, thresholds: Tensor) -> Tensor:
        """P(loss > threshold) for each of `thresholds`, on their device."""
        first = torch.searchsorted(self.losses, thresholds.to(self.losses.device), right=True)
        found = (len(self) - first).double() / len(self) if self.weights is None else self._from_each_on[first]
        return found.to(thresholds.device)

    @cached_property
    def _at_or_below(self) -> Tensor:
        assert self.weights is not None
        return self.weights.cumsum(0)

    @cached_property
    def _from_each_on(self) -> Tensor:
        """The weight of each loss and those above it, and then 0. Summed from the top, it is accurate in the tail."""
        assert self.weights is not None
        return torch.cat([self.weights.new_zeros(1), self.weights.flip(0).cumsum_(0)]).flip(0)


def _vector(name: str, values: Tensor | ArrayLike) -> Tensor:
    vector = values.detach().double() if isinstance(values, Tensor) else torch.tensor(np.array(values, float))
    if vector.ndim != 1 or len(vector) == 0:
        raise InputError(f"{name} must have shape [scenarios] and not be empty, not {list(vector.shape)}")
    if not math.isfinite(vector.sum()) and (bad := int((~vector.isfinite()).sum())):
        raise InputError(f"{bad:,} of the {len(vector):,} {name} are NaN or infinite")
    return vector

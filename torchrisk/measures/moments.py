"""Running moments that can be merged in any grouping."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrisk.noise.compiled import Floats, kernel, suits_as_is


@dataclass(frozen=True)
class Moments:
    """For each scenario: a count of samples, their mean and their squared deviations' sum.

    All three are float64 [scenarios].
    """

    count: Tensor
    mean: Tensor
    squares: Tensor

    @classmethod
    def of(cls, samples: Tensor, *, overwrite: bool = False) -> "Moments":
        """The moments of `samples` [scenarios, samples], which it may `overwrite` to save memory traffic.

        torch sums a row in its own dtype, but pairwise, so the error stays that of one rounding.
        """
        if suits_as_is(samples):
            columns = np.empty((3, len(samples)))
            _fill(columns, samples.numpy())
            return cls(*map(torch.from_numpy, columns))
        mean = samples.mean(dim=1, keepdim=True)
        norm = torch.linalg.vector_norm(samples.sub_(mean) if overwrite else samples - mean, dim=1).double()
        return cls(torch.full_like(norm, samples.shape[1]), mean[:, 0].double(), norm * norm)

    @classmethod
    def empty(cls, scenarios: int, device: torch.device) -> "Moments":
        """Moments of no samples yet."""
        return cls(*torch.zeros(3, scenarios, dtype=torch.float64, device=device))

    @classmethod
    def concatenate(cls, blocks: Sequence["Moments"]) -> "Moments":
        """The moments of several blocks of scenarios, end to end."""
        if len(blocks) == 1:
            return blocks[0]
        return cls(*(torch.cat(column) for column in zip(*map(_columns, blocks), strict=True)))

    @property
    def variance(self) -> Tensor:
        """The unbiased variance of one sample [scenarios]; zero where there are fewer than two."""
        return self.squares / (self.count - 1).clamp(min=1)

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples of the same scenarios."""
        count = self.count + other.count
        gap, share = other.mean - self.mean, other.count / count.clamp(min=1)
        return Moments(count, self.mean + gap * share, self.squares + other.squares + gap * gap * self.count * share)

    def merge_at(self, rows: Tensor, other: "Moments") -> None:
        """Merge `other` into the distinct scenarios `rows`, in place."""
        merged = Moments(*(column.index_select(0, rows) for column in _columns(self))).merge(other)
        for old, new in zip(_columns(self), _columns(merged), strict=True):
            old.index_copy_(0, rows, new)

    def pooled(self, owners: Tensor, scenarios: int) -> "Moments":
        """The moments of so many `scenarios`, when each row here is a piece of the one that `owners` [rows] names."""
        zeros = self.count.new_zeros(scenarios)
        count = zeros.index_add(0, owners, self.count)
        mean = zeros.index_add(0, owners, self.count * self.mean) / count.clamp(min=1)
        gaps = self.mean - mean.index_select(0, owners)
        return Moments(count, mean, zeros.index_add(0, owners, self.squares + self.count * gaps * gaps))

    def shifted(self, offsets: Tensor) -> "Moments":
        """The moments of the samples plus `offsets` [scenarios]."""
        return Moments(self.count, self.mean + offsets, self.squares)


@partial(kernel, reorders_sums=True)
def _fill(columns: NDArray[np.float64], samples: Floats) -> None:
    """The three columns in one pass: in float64, and about each row's first sample."""
    count = samples.shape[1]
    for scenario in range(len(samples)):
        origin, total, squares = np.float64(samples[scenario, 0]), 0.0, 0.0
        for sample in range(count):
            gap = samples[scenario, sample] - origin
            total, squares = total + gap, squares + gap * gap
        columns[0, scenario], columns[1, scenario] = count, origin + total / count
        columns[2, scenario] = abs(squares - total * total / count)


def _columns(moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
    return moments.count, moments.mean, moments.squares

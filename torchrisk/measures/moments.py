"""Running moments that can be merged in any grouping."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy import float64, int64, uint64
from torch import Tensor

from torchrisk.noise.compiled import kernel, suits_as_is
from torchrisk.noise.stages import Buffer, Stage, array_at, rows_at, run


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
            moments, stage = cls.by_tile(Buffer(samples.numpy().reshape(1, -1)), *samples.shape)
            run([stage], samples.numel())
            return moments
        mean = samples.mean(dim=1, keepdim=True)
        norm = torch.linalg.vector_norm(samples.sub_(mean) if overwrite else samples - mean, dim=1).double()
        return cls(torch.full_like(norm, samples.shape[1]), mean[:, 0].double(), norm * norm)

    @classmethod
    def by_tile(cls, values: Buffer, scenarios: int, samples: int) -> tuple["Moments", Stage]:
        """The moments of one row of `values`, and the stage that fills them in."""
        columns = np.empty((3, scenarios))
        return cls(*map(torch.from_numpy, columns)), Stage(_add, (*values.numbers, *columns, samples))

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
def _add(given: Any, start: Any, size: Any) -> None:
    """One pass in float64. Until a scenario's last sample, its columns hold its first and the sums about that."""
    numbers = array_at(given, int64)
    values, samples = rows_at(numbers, 0, start)[0], uint64(numbers[6])
    counts, means, sums = array_at(numbers[3], float64), array_at(numbers[4], float64), array_at(numbers[5], float64)
    at, scenario, before = uint64(0), start // samples, start % samples
    while at < size:
        origin, total, squares = float64(values[at]), 0.0, 0.0
        if before:
            origin, total, squares = counts[scenario], means[scenario], sums[scenario]
        count = min(samples - before, size - at)
        for sample in range(count):
            gap = values[at + sample] - origin
            total, squares = total + gap, squares + gap * gap
        if before + count < samples:
            counts[scenario], means[scenario], sums[scenario] = origin, total, squares
        else:
            counts[scenario], means[scenario] = samples, origin + total / samples
            sums[scenario] = abs(squares - total * total / samples)
        at, scenario, before = at + count, scenario + uint64(1), uint64(0)


def _columns(moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
    return moments.count, moments.mean, moments.squares

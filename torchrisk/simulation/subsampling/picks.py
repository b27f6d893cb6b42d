"""Which positions a block prices, in which scenarios.

Contracts are written for tensors [positions, scenarios, samples]. Listed positions use that shape as it is. Random
ones differ from sample to sample, so each draw is presented as a position with one scenario and one sample.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.noise import Noise


class Picks(ABC):
    """`positions` [picks] are numbers within a family, and `scenarios` is [scenarios, factors], contiguous."""

    def __init__(self, positions: Tensor, scenarios: Tensor, grid: tuple[int, int, int]) -> None:
        self.positions, self.scenarios = positions, scenarios
        self.grid = grid
        """Draws in a sample, scenarios and samples."""
        self.fetched: list[tuple[Tensor, Tensor]] = []
        """Tables whose entries for these picks are at hand."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """Of what contracts see."""

    @abstractmethod
    def factors(self, columns: Tensor) -> Tensor:
        """The scenarios' values in each position's own column, given `columns` [positions]."""

    @abstractmethod
    def positions_at(self, draws: Tensor) -> Tensor:
        """The positions [draws] at these places in the flattened grid."""

    def terms(self, table: Tensor) -> Tensor:
        """From [..., positions] to [..., picks, 1, 1]. A table with one column holds for every position."""
        if table.shape[-1] == 1:
            return table[..., None, None]
        found = next((entries for known, entries in self.fetched if known is table), None)
        return table.index_select(-1, self.positions)[..., None, None] if found is None else found

    def normals(self, noise: Noise, *dimensions: int) -> Tensor:
        """[*dimensions, *shape]"""
        count = torch.Size(dimensions).numel() * self.grid[0]
        return noise.normals(count, *self.grid[1:]).view(*dimensions, *self.shape)

    def some(self, draws: Tensor) -> "Scattered":
        """Just the draws at these places in the flattened grid."""
        rows = draws // self.grid[2] % self.grid[1]
        return Scattered(self.positions_at(draws), self.scenarios, (len(draws), 1, 1), rows.view(-1, 1, 1))


class Listed(Picks):
    """The same positions in every scenario and sample."""

    def __init__(self, positions: Tensor, scenarios: Tensor, samples: int) -> None:
        super().__init__(positions, scenarios, (len(positions), len(scenarios), samples))

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.grid

    def factors(self, columns: Tensor) -> Tensor:
        return self.scenarios.T.index_select(0, columns.index_select(0, self.positions)).unsqueeze(-1)

    def positions_at(self, draws: Tensor) -> Tensor:
        return self.positions.index_select(0, draws // (self.grid[1] * self.grid[2]))


class Scattered(Picks):
    """A position of its own at each place of the `grid`. `rows`, which broadcasts to it, are the scenarios' numbers."""

    def __init__(self, positions: Tensor, scenarios: Tensor, grid: tuple[int, int, int], rows: Tensor) -> None:
        super().__init__(positions, scenarios, grid)
        self._rows = rows

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.positions), 1, 1

    def factors(self, columns: Tensor) -> Tensor:
        places = columns.index_select(0, self.positions).view(self.grid).add_(self._starts)
        return self.scenarios.view(-1).index_select(0, places.view(-1)).view(self.shape)

    def positions_at(self, draws: Tensor) -> Tensor:
        return self.positions.index_select(0, draws)

    @cached_property
    def _starts(self) -> Tensor:
        return self._rows * self.scenarios.shape[1]
